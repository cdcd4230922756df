"""The checkpoints that a later round, or a resume, may go on from."""

from collections.abc import Iterator, MutableMapping

from forecast_platform.folder import Folder


class TrialCheckpoints(MutableMapping[int, bytes]):
    """Safetensors by the trials' numbers, in an experiment's folder. It can do without any of them."""

    def __init__(self, experiment: Folder) -> None:
        self._folder = experiment / "checkpoints"
        stems = (name.removesuffix(".safetensors") for name in self._folder.names())
        self._numbers = {int(stem) for stem in stems if stem.isdecimal()}

    def __contains__(self, number: object) -> bool:
        return number in self._numbers

    def __getitem__(self, number: int) -> bytes:
        if number not in self:
            raise KeyError(number)
        return self._folder.read(_name(number))

    def __setitem__(self, number: int, checkpoint: bytes) -> None:
        self._folder.write(_name(number), checkpoint)
        self._numbers.add(number)

    def __delitem__(self, number: int) -> None:
        self._numbers.remove(number)
        self._folder.remove(_name(number))

    def __iter__(self) -> Iterator[int]:
        return iter(sorted(self._numbers))

    def __len__(self) -> int:
        return len(self._numbers)


def _name(number: int) -> str:
    return f"{number:04}.safetensors"
