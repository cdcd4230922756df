"""The four ways in which the papers corrupt training inputs, to test robustness."""

import torch
from torch import Tensor

# TreeDRNet's Appendix Q gives these.
_WHITE_DEVIATION = 0.4
_SPIKE_SIZES = (5.0, 20.0)


def corrupt(history: Tensor, kind: str, level: float, generator: torch.Generator | None = None) -> Tensor:
    """Standardised look-backs [B, N, L], corrupted afresh.

    multiplicative  each value times 1 + level × Gaussian noise (WEITS, Table S3)
    swap            one stretch, up to a share `level` of the look-back, comes from another example
    spikes          a share `level` of the examples get one spike, of 5 to 20 times their largest magnitude
    white           a share `level` of the steps get Gaussian noise of deviation 0.4

    The last three are from TreeDRNet's Appendix Q, and strike all the series of an example at the same steps.
    """
    if kind == "multiplicative":
        return history * (1 + level * torch.randn_like(history, generator=generator))
    if kind == "swap":
        longest = max(1, round(level * history.shape[-1]))
        # Examples are drawn at random, so a neighbour in the batch is as good a donor as any.
        return history.roll(1, 0).where(_stretch(history, longest, generator), history)
    if kind == "spikes":
        struck = _stretch(history, 1, generator) & (
            torch.rand_like(history[:, :1, :1], generator=generator) < level
        )
        peak = history.abs().amax(-1, keepdim=True)
        size = (
            torch.empty_like(peak).uniform_(*_SPIKE_SIZES, generator=generator)
            * torch.randn_like(peak, generator=generator).sign()
        )
        return history + struck * size * peak
    if kind == "white":
        struck = torch.rand_like(history[:, :1], generator=generator) < level
        return history + struck * _WHITE_DEVIATION * torch.randn_like(history, generator=generator)
    return history


def _stretch(history: Tensor, longest: int, generator: torch.Generator | None) -> Tensor:
    """[B, 1, L] For each example, a mask of 1 to `longest` consecutive steps, anywhere in the look-back."""
    length, device = history.shape[-1], history.device
    width = torch.randint(1, longest + 1, (len(history), 1, 1), device=device, generator=generator)
    start = (torch.rand(width.shape, device=device, generator=generator) * (length - width + 1)).long()
    steps = torch.arange(length, device=device)
    return (steps >= start) & (steps < start + width)
