"""Ray Data reads a large table's pieces, and brings together the rows of each shard."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import pyarrow as pa
import ray

from forecast_platform.cluster.connection import Cluster
from forecast_platform.cluster.process_state import handlers_kept
from forecast_platform.cluster.worker import WorkerConfig
from forecast_platform.errors import InputError, WorkError
from forecast_platform.reading.table import Table
from forecast_platform.shards.pieces import Header, LargeTable
from forecast_platform.shards.routing import Routed

_SHUFFLED_AT_ONCE = 2**26
"""Bytes, by one task."""
_MOST_TASKS = 1024
"""On each side of the shuffle. The driver keeps track of an object for each pair of them."""
_PACKED_ROW_BYTES = 4


def shuffled(table: LargeTable, count: int, cluster: Cluster) -> Routed:
    """The rows stay compressed in Ray's object store, which spills them to disk and rebuilds lost ones."""
    with handlers_kept():
        from ray import data

    pieces: Any = data.range(len(table.pieces), override_num_blocks=len(table.pieces))
    pieces.context.enable_progress_bars = pieces.context.print_on_execution_start = False
    pieces.context.shuffle_input_batch_bytes = max(
        _SHUFFLED_AT_ONCE, _PACKED_ROW_BYTES * table.rows // _MOST_TASKS
    )
    packed = pieces.map_batches(
        _packed, batch_size=1, batch_format="pyarrow", fn_args=(cluster.worker_config(None, []), table, count)
    )
    try:
        blocks = packed.repartition(min(count, _MOST_TASKS), keys=["shard"]).materialize().to_arrow_refs()
        listed = ray.get(list(map(ray.remote(_shards_in).remote, blocks)))
    except ray.exceptions.RayError as error:
        raise _cause_of(error) from None
    if cluster.job_folder:
        # Nodes on the driver's own machine have by now replaced that folder with a copy of their own.
        os.chdir(cluster.job_folder)
    by_shard = defaultdict(list)
    for block, shards in zip(blocks, listed, strict=True):
        for shard in shards:
            by_shard[shard].append(block)
    rows = {shard: partial(_unpacked, table.header, by_shard[shard], shard) for shard in sorted(by_shard)}
    return Routed(rows, notes=table.notes)


def _packed(batch: pa.Table, config: WorkerConfig, table: LargeTable, count: int) -> Iterator[pa.Table]:
    config.arrive()
    for place in batch["id"].to_pylist():
        yield table.header.packed(table.pieces[place], table.id_col, count)


def _shards_in(block: pa.Table) -> list[int]:
    return list(block["shard"].unique().to_pylist()) if len(block) else []


def _unpacked(header: Header, blocks: Sequence[Any], shard: int) -> Table:
    return header.unpacked(ray.get(list(blocks)), shard)


def _cause_of(error: BaseException) -> BaseException:
    """Ray Data wraps an error of ours in several of its own."""
    cause: BaseException | None = error
    while cause is not None:
        if type(cause) in (InputError, WorkError):
            return cause
        if isinstance(cause, ray.exceptions.OutOfDiskError):
            return WorkError(
                "A node's disk is full where Ray spills the rows that it groups by series. Free some space "
                "in its temporary folder, then try again."
            )
        cause = getattr(cause, "cause", None) or cause.__cause__
    return error
