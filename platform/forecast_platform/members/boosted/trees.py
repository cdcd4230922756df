"""LightGBM's trees as arrays, and their forecast.

A backtest forecasts millions of rows, and most columns are the same for all the steps of a window. So the
trees are read by column, as in QuickScorer (Lucchese et al., 2015): a value rules out some leaves of each
tree, and a row ends in the leftmost leaf that none of its values rules out.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from forecast_platform.data.panel import Floats

MOST_LEAVES = 64
_CHUNK_CELLS = 2**16
"""Rows times trees in one pass: few enough to stay in the cache."""

Singles = NDArray[np.float32]


@dataclass(frozen=True)
class Trees:
    splits: NDArray[np.int32]
    """[splits, 4] The tree, the column, and the range of the leaves to the left."""
    thresholds: Floats
    """[splits] A greater value goes to the right."""
    leaves: Singles
    """[trees, leaves], left to right."""

    @classmethod
    def of(cls, dumped: list[Mapping[str, Any]]) -> Self:
        """From the `tree_info` of `Booster.dump_model`, trained with no missing or categorical values."""
        splits, thresholds, leaves = [], [], np.zeros((len(dumped), MOST_LEAVES), np.float32)

        def walk(tree: int, node: Mapping[str, Any], first: int) -> int:
            if "leaf_value" in node:
                leaves[tree, first] = node["leaf_value"]
                return first + 1
            middle = walk(tree, node["left_child"], first)
            splits.append((tree, node["split_feature"], first, middle))
            thresholds.append(node["threshold"])
            return walk(tree, node["right_child"], middle)

        width = max((walk(i, tree["tree_structure"], 0) for i, tree in enumerate(dumped)), default=1)
        table = np.array(splits, np.int32).reshape(-1, 4)
        return cls(table, np.array(thresholds, np.float64), leaves[:, :width].copy())

    def predict(self, by_window: Singles, by_step: Singles) -> Singles:
        """[windows, K] from the first columns, [C, windows], and the others, [C, windows, K]."""
        (windows, steps), (count, width) = by_step.shape[1:], self.leaves.shape
        shared, own = [], []
        for column, (thresholds, masks) in self._masks.items():
            if column < len(by_window):
                shared.append((masks, thresholds.searchsorted(by_window[column])))
            else:
                own.append((masks, thresholds.searchsorted(by_step[column - len(by_window)])))
        forecast = np.zeros((windows, steps), np.float32)
        before = np.arange(count) * width - 1
        size = max(1, _CHUNK_CELLS // max(1, count * steps))
        for start in range(0, windows if count else 0, size):
            rows = slice(start, start + size)
            left = np.full((len(forecast[rows]), count), np.iinfo(self._mask_type).max, self._mask_type)
            for masks, bins in shared:
                left &= masks.take(bins[rows], 0)
            left = np.repeat(left[:, None], steps, 1)
            for masks, bins in own:
                left &= masks.take(bins[rows], 0)
            forecast[rows] = self.leaves.take(before + np.bitwise_count(left ^ (left - 1))).sum(-1)
        return forecast

    @property
    def _mask_type(self) -> Any:
        width = self.leaves.shape[1]
        return np.uint16 if width <= 16 else np.uint32 if width <= 32 else np.uint64

    @cached_property
    def _masks(self) -> dict[int, tuple[Floats, np.ndarray]]:
        """For each column, its thresholds, and [thresholds + 1, trees]: the leaves left above so many."""
        tree, column, first, middle = self.splits.T.astype(np.uint64)
        kept = (~((1 << middle) - (1 << first))).astype(self._mask_type)
        tables = {}
        for one in np.unique(column).tolist():
            here = column == one
            thresholds, place = np.unique(self.thresholds[here], return_inverse=True)
            masks = np.full((len(thresholds) + 1, len(self.leaves)), np.iinfo(kept.dtype).max, kept.dtype)
            np.bitwise_and.at(masks, (place + 1, tree[here]), kept[here])
            tables[one] = thresholds, np.bitwise_and.accumulate(masks)
        return tables
