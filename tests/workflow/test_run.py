"""`run` with no search or a short one, with a search that starts from another, and with trials as members."""

import pandas as pd
import pytest

import forecast_platform as fp
from forecast_platform.workflow.options import RunOptions
from forecast_platform.workflow.request import Request
from forecast_platform.workflow.search_plan import plan_search
from forecast_platform.workflow.validation import checked
from made_up import waves


def trials_of(result):
    return sorted((row for row in result.ranking if row["trial"] is not None), key=lambda row: row["trial"])


def test_a_search_of_no_trials_is_refused(tmp_path):
    with pytest.raises(fp.InputError, match="run --trials 0"):
        fp.search(waves(), horizon=6, trials=0, workspace=tmp_path)


@pytest.mark.parametrize(
    ("command", "series", "options", "opening"),
    [
        ("run", 100, {}, 6),
        ("run", 99, {}, None),
        ("search", 100, {}, None),
        ("run", 100, {"trials": 30}, None),
        ("run", 100, {"models": "weits"}, None),
        ("run", 100, {"sampler": "random"}, None),
    ],
)
def test_only_a_run_on_many_series_with_nothing_said_of_its_search_may_end_it_early(
    command, series, options, opening, tmp_path
):
    options = {"horizon": 6, "time_budget": "2m", "workspace": tmp_path, **options}
    request = Request(command, checked(RunOptions, options))
    request.read(waves(120, series))
    assert plan_search(request, [], then_bags=command == "run")["opening_trials"] == opening


@pytest.mark.slow
def test_a_small_budget_on_many_series_goes_to_replicas_and_a_resume_searches_further(tmp_path):
    result = fp.run(
        waves(200, 100, noise=0.5),
        horizon=6,
        time_budget="6m",
        workers=2,
        gpus_per_worker=0,
        max_steps=20,
        n=4,
        workspace=tmp_path,
    )
    assert sorted(row["model"] for row in trials_of(result)) == sorted(2 * ["weits", "tide", "treedrnet"])
    assert result.replicas == 4 and any("ends after 6 trials" in note for note in result.notes)

    extended = fp.resume(result.name, trials=8, workspace=tmp_path)
    assert len(trials_of(extended)) == 8 and not any("ends after" in note for note in extended.notes)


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
