"""Polars frames and Arrow tables."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from forecast_platform.data.spec import DataSpec
from forecast_platform.data.store import fingerprint
from forecast_platform.reading import read_panel
from one_column import DAYS


@pytest.mark.parametrize("times", [DAYS[:4].date, DAYS[:4].tz_localize("Asia/Tokyo"), range(4)])
def test_polars_frames_and_arrow_tables_read_as_their_pandas_twin(times):
    twin = pd.DataFrame(
        {
            "unique_id": ["007"] * 4 + ["b"] * 4,
            "ds": [*times] * 2,
            "y": [1, None, 3, 4, 5, 6, 7, 8],
            "kind": pd.Categorical(["2", "1"] * 4),
            "open": [True, False] * 4,
        }
    )
    spec, polars = DataSpec(known=("kind", "open")), pl.from_pandas(twin)
    enum = polars.with_columns(
        pl.col("kind").cast(pl.String).cast(pl.Enum(["1", "2"])), pl.col("y").cast(pl.Int32)
    )
    for frame in (polars, enum, polars.lazy(), pa.table(twin), pa.table(twin).to_batches()[0]):
        assert fingerprint(read_panel(frame, spec).panel) == fingerprint(read_panel(twin, spec).panel)
    assert read_panel(pl.Series("sold", [1.5, 2.5]), DataSpec()).panel.ids == ("sold",)
