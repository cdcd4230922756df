"""CATN's tree: series clustered bottom-up under the paper's median linkage.

As in SciPy, N series are the nodes 0 to N − 1, and merge i makes node N + i.
"""

from collections import defaultdict, deque
from collections.abc import Sequence

import numpy as np

Merge = tuple[int, int, float]
"""Two children, and the linkage between them."""

_STEPS_AT_ONCE = 2048


def distances(series: Sequence[np.ndarray]) -> np.ndarray:
    """[N, N] weighted mean squared differences between series that end together, with NaN in gaps.

    A step weighs as much as the series' mean magnitude there. Each pair is compared on the steps that both
    observe, and a pair with none is as far apart as any.
    """
    length = max(len(values) for values in series)
    table = np.full((len(series), length), np.nan, dtype=np.float32)
    for row, values in zip(table, series, strict=True):
        row[length - len(values) :] = values
    total, weight = np.zeros((2, len(series), len(series)))
    for start in range(0, length, _STEPS_AT_ONCE):
        part = table[:, start : start + _STEPS_AT_ONCE].astype(np.float64)
        seen = np.isfinite(part).astype(np.float64)
        part[seen == 0] = 0
        magnitude = np.abs(part).sum(0) / np.maximum(seen.sum(0), 1)
        one_way = (magnitude * part**2) @ seen.T - (magnitude * part) @ part.T
        total += one_way + one_way.T
        weight += (magnitude * seen) @ seen.T
    weight = np.maximum(weight, weight.T)  # Rounding must not make the two directions differ.
    compared = weight > 0
    result = np.maximum(total, 0) / np.where(compared, weight, 1)
    result[~compared] = result.max()
    np.fill_diagonal(result, 0)
    return result


def cluster(distance: np.ndarray) -> list[Merge]:
    """Merge the two closest clusters until one is left."""
    count = len(distance)
    members = {slot: [slot] for slot in range(count)}
    node = list(range(count))
    linkage = distance.astype(np.float64)
    np.fill_diagonal(linkage, np.inf)
    merges: list[Merge] = []
    while len(members) > 1:
        kept, gone = divmod(int(linkage.argmin()), count)
        merges.append((min(node[kept], node[gone]), max(node[kept], node[gone]), float(linkage[kept, gone])))
        node[kept] = count + len(merges) - 1
        merged = members.pop(kept) + members.pop(gone)
        linkage[gone] = linkage[:, gone] = np.inf
        # No recurrence gives this linkage from the children's. Clusters of one size share a pass.
        by_size = defaultdict(list)
        for slot, leaves in members.items():
            by_size[len(leaves)].append(slot)
        for slots in by_size.values():
            pairs = distance[np.ix_([leaf for slot in slots for leaf in members[slot]], merged)]
            linkage[kept, slots] = linkage[slots, kept] = _mean_of_smaller_half(pairs.reshape(len(slots), -1))
        members[kept] = merged
    return merges


def _mean_of_smaller_half(rows: np.ndarray) -> np.ndarray:
    """Equations 2 and 3, for each row of at least two distances. Ties with the median count."""
    rank = rows.shape[1] // 2 - 1
    chosen = rows <= np.partition(rows, rank, axis=1)[:, rank, None]
    return (rows * chosen).sum(1) / chosen.sum(1)


def top_nodes(merges: Sequence[Merge], count: int) -> list[int]:
    """`count` nodes that hold every series once, found by splitting nodes level by level from the root."""
    series = len(merges) + 1
    leaves: list[int] = []
    queue = deque([2 * series - 2])
    while len(leaves) + len(queue) < count:
        node = queue.popleft()
        if node < series:
            leaves.append(node)
        else:
            queue.extend(merges[node - series][:2])
    return [*leaves, *queue]
