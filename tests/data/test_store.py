import json
from dataclasses import replace

import numpy as np
import pandas as pd

from forecast_platform.data.spec import DataSpec
from forecast_platform.data.store import dump_panel, fingerprint, load_panel
from forecast_platform.reading import read_panel

FRAME = pd.DataFrame(
    {
        "shop": np.repeat(["007", "NA"], 4),
        "item": "tea",
        "day": np.tile(pd.date_range("2024-01-01", periods=4, tz="Asia/Tokyo"), 2),
        "sold": [1, np.nan, 3, np.nan, 0, 6, 7, 8],
        "offer": list("abababab"),
        "size": np.repeat([1.5, 2.5], 4),
    }
)
SPEC = DataSpec(id_col=("shop,item",), target=("sold",), known=("offer",), static=("size",))


def test_a_panel_survives_json_and_safetensors():
    panel = read_panel(FRAME, SPEC).panel
    description, content = dump_panel(panel)
    loaded = load_panel(json.loads(json.dumps(description, sort_keys=True)), content)
    assert (loaded.ids, loaded.calendar, list(loaded.keys.items())) == (
        panel.ids,
        panel.calendar,
        list(panel.keys.items()),
    )
    assert loaded.known.categories == {"offer": ("a", "b")}
    assert loaded.past.values.shape == (7, 0)
    np.testing.assert_array_equal(loaded.values, panel.values)
    np.testing.assert_array_equal(loaded.ahead, [1, 0])
    assert fingerprint(loaded) == fingerprint(panel)


def test_the_fingerprint_follows_content_alone():
    panel = read_panel(FRAME, SPEC).panel
    assert fingerprint(read_panel(FRAME[::-1], SPEC).panel) == fingerprint(panel)
    respelt = np.where(np.isnan(panel.values) | (panel.values == 0), -panel.values, panel.values)
    assert fingerprint(replace(panel, values=respelt)) == fingerprint(panel)
    changes = ({"values": panel.values + 1e-9}, {"starts": panel.starts + 1}, {"ids": ("a", "b")})
    assert all(fingerprint(replace(panel, **change)) != fingerprint(panel) for change in changes)


def test_only_what_loses_nothing_is_stored_in_single_precision():
    counts = pd.DataFrame({"y": np.append([1.0, np.nan], np.arange(9998.0))})
    sizes = []
    for table in (counts, counts + 0.1, counts * 1e300):
        panel = read_panel(table, DataSpec()).panel
        description, content = dump_panel(panel)
        np.testing.assert_array_equal(load_panel(description, content).values, panel.values, strict=True)
        sizes.append(len(content) // 10_000)
    assert sizes == [4, 8, 8]
