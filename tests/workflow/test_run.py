"""`run` with no search or a short one, with a search that starts from another, and with trials as members."""

import pandas as pd
import pytest

import forecast_platform as fp
from made_up import waves


def trials_of(result):
    return sorted((row for row in result.ranking if row["trial"] is not None), key=lambda row: row["trial"])


def test_a_search_of_no_trials_is_refused(tmp_path):
    with pytest.raises(fp.InputError, match="run --trials 0"):
        fp.search(waves(), horizon=6, trials=0, workspace=tmp_path)


@pytest.mark.slow
def test_the_defaults_are_bagged_then_searched_and_a_search_on_more_rows_starts_from_their_best(tmp_path):
    table, quick = waves(520, noise=0.5), {"max_steps": 60, "workspace": tmp_path}
    plain = fp.run(
        table[:400], horizon=6, metric="mae", models="weits,tide", trials=0, n=4, name="a", **quick
    )
    assert (sum(plain.trials.values()), plain.replicas, plain.search_gain) == (0, 4, None)
    networks = [member for member in plain.members if member.model in ("weits", "tide")]
    assert networks and all((member.trial, member.replicas) == (None, 2) for member in networks)

    searched = fp.resume("a", trials=8, workspace=tmp_path)
    assert searched.search_gain.sentence in searched.verdict
    assert any(member.trial is not None and member.replicas == 1 for member in searched.members)
    again = fp.refit("a", workspace=tmp_path)
    pd.testing.assert_frame_equal(again.forecast, searched.forecast, rtol=0.02)

    grown = fp.search(table, from_="a", trials=1, **quick)
    best, (first,) = next(row for row in searched.ranking if row["trial"] is not None), trials_of(grown)
    assert (first["model"], grown.metric) == (best["model"], "mae")
    assert best["settings"].items() <= first["settings"].items()
    assert grown.refit and grown.bundle != grown.scored_bundle
    assert grown.windows["validation"] > searched.windows["validation"]
