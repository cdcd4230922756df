"""A LoRA fit of Chronos-2, by the model's own fitting code and `peft`."""

import contextlib
import os
import random
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from forecast_platform.data.selection import sample_series
from forecast_platform.data.windows import WindowIndex
from forecast_platform.errors import InputError
from forecast_platform.members.base import State
from forecast_platform.members.pretrained import sources
from forecast_platform.members.pretrained.checkpoints import quiet
from forecast_platform.members.pretrained.families import Chronos2, Group
from forecast_platform.members.pretrained.inputs import View
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.training.devices import has_bf16

_LORA: dict[str, Any] = {
    "r": 8,
    "lora_alpha": 16,
    "target_modules": [*(f"self_attention.{name}" for name in "qkvo"), "output_patch_embedding.output_layer"],
}
"""The library's defaults, stated here because a stored adapter must go on meaning the same."""
_MOST_VALUES = 2**24
_GROUP_ROWS = 8
_COPIES = 4
"""Of a group of the mean weight."""
_RANK_VARIABLES = ("RANK", "LOCAL_RANK", "WORLD_SIZE", "LOCAL_WORLD_SIZE")


@dataclass(frozen=True)
class Finetuned:
    adapter: State
    steps: int
    loss: float
    """The mean over the steps."""


def training_groups(dataset: WindowDataset, view: View, seed: int) -> list[Group]:
    """The latest training rows of each series, or of a sample: a few times what a forecast reads.

    A model that forecasts series jointly is trained on a few at a time, or it would unlearn that.
    """
    problem, (starts, ends) = dataset.problem, dataset.problem.active
    steps = 4 * (view.shape.lookback + problem.horizon)
    most = max(1, _MOST_VALUES // (view.rows * min(steps, int(ends.max()))))
    series = sample_series(problem, np.flatnonzero(ends > starts), most, seed)
    # A group is cut at one step for all its series, which would leave a much shorter one no history.
    series = series[np.argsort((ends - starts)[series], kind="stable")]
    together = np.arange(len(series)) // (max(1, _GROUP_ROWS // view.rows) if view.joint else 1)
    view, sizes = replace(view, shape=replace(view.shape, lookback=steps)), np.bincount(together)
    groups = list(view.groups(dataset, WindowIndex(series, ends[series]), sizes))
    if (weights := problem.panel.weights) is None:
        return groups
    # The library draws evenly from its list, so a group is in it as often as its weight says.
    own = [weights[problem.panel.offsets[one] :][: ends[one]].mean() for one in series]
    means = np.bincount(together, own) / sizes
    copies = np.round(_COPIES * means / max(means.mean(), 1e-30)).astype(int)
    return [group for group, count in zip(groups, copies, strict=True) for _ in range(count)] or groups


def finetuned(
    network: Any,
    groups: Sequence[Group],
    horizon: int,
    settings: dict[str, Any],
    seed: int,
    must_stop: Callable[[], bool],
) -> Finetuned:
    """It trains a copy, on the network's device, on windows that it cuts from the `groups`."""
    sources.require("peft", "accelerate")
    from chronos import Chronos2Pipeline
    from peft import get_peft_model_state_dict
    from transformers import TrainerCallback

    lengths = [one.length for one in groups]
    if max(lengths) <= horizon:
        raise InputError(
            f"Fine-tuning needs a series with more than a horizon ({horizon:,} steps) in its training part. "
            "Shorten --horizon, or leave out finetune=true."
        )
    losses: list[float] = []

    class Watch(TrainerCallback):
        def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
            control.should_training_stop |= must_stop()

        def on_log(self, args: Any, state: Any, control: Any, logs: Any = None, **_: Any) -> None:
            losses.extend([logs["loss"]] if "loss" in logs else [])

    with tempfile.TemporaryDirectory() as scratch, quiet(), _isolated():
        torch.manual_seed(seed)
        tuned = Chronos2Pipeline(network).fit(
            [Chronos2.prepared(one) for one in groups],
            horizon,
            finetune_mode="lora",
            lora_config=dict(_LORA),
            context_length=settings["history"],
            learning_rate=settings["learning_rate"],
            num_steps=settings["max_steps"],
            batch_size=settings["batch_size"],
            # The later half of a typical series, where the history is about as long as in a forecast.
            min_past=int(np.clip((np.median(lengths) - horizon) // 2, 1, settings["history"])),
            output_dir=scratch,
            callbacks=[Watch()],
            remove_printer_callback=True,
            disable_tqdm=True,
            dataloader_pin_memory=False,
            bf16=has_bf16(network.device),
            # Either answer would change the precision of every later product in this process.
            tf32=None,
            logging_steps=1,
            seed=seed % 2**32,
        )
    adapter = get_peft_model_state_dict(tuned.model, save_embedding_layers=False)
    state = {name: weight.detach().float().cpu() for name, weight in adapter.items()}
    return Finetuned(state, len(losses), float(np.mean(losses)))


def with_adapter(network: Any, adapter: State) -> Any:
    """The same network, with the adapter added into its weights."""
    sources.require("peft")
    from peft import LoraConfig, get_peft_model, set_peft_model_state_dict

    with torch.random.fork_rng([]):
        adapted = get_peft_model(network, LoraConfig(**_LORA))
    set_peft_model_state_dict(adapted, dict(adapter))
    return adapted.merge_and_unload().eval()


@contextlib.contextmanager
def _isolated() -> Iterator[None]:
    """The library's trainer seeds the process's generators, and would join any group of Ray Train's."""
    states = random.getstate(), np.random.get_state()
    hidden = {name: os.environ.pop(name) for name in _RANK_VARIABLES if name in os.environ}
    try:
        yield
    finally:
        os.environ.update(hidden)
        random.setstate(states[0])
        np.random.set_state(states[1])
