"""Reports of real experiments, read as text and in a real browser. None of them needs Ray."""

import json
import re
import shutil
from dataclasses import replace
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

import forecast_platform as fp
from forecast_platform.data.store import fingerprint
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.experiment.plan import Plan, Source
from forecast_platform.experiment.progress import Listener, listening
from forecast_platform.folder import Folder
from forecast_platform.reporting import explanations, segments
from forecast_platform.training.records import Job
from forecast_platform.workflow import allocation, reporting
from forecast_platform.workflow.results import stored_result
from forecast_platform.workflow.session import Session, bag_of
from forecast_platform.workflow.steps import bagging, blending, delivery, members
from forecast_platform.workflow.workers import Workers
from made_up import COVARIATES, problem_of, ragged, shops, waves

SCRIPT = "<script>alert(1)</script>"
MARKUP = '<b>b</b><a href="x">%{x}&lt;'
TINY = {"lookback": 24, "max_steps": 4, "check_every": 4}


class Heard(Listener):
    def __init__(self):
        super().__init__()
        self.notes = []

    def note(self, text):
        self.notes.append(text)


class Unwatched(Session):
    def started(self, job):
        pass

    def checked(self, job, check):
        pass

    def ended(self, outcome):
        self.experiment.record(outcome)


def concluded(folder, problem, command="run", trials=(), **plan):
    """An experiment whose trials and replicas were trained in this process, with its result and backtests."""
    source = Source(label="made-up.csv", location=None, fingerprint=fingerprint(problem.panel), spec={})
    fields = dict.fromkeys(("budget", "register_as", "tracking_uri", "workers", "gpus_per_worker"))
    fields |= {"key": "k", "created": 0, "notes": (), "seed": 0, "levels": (80.0, 95.0)}
    space = {"settings": {"learning_rate": {"low": 1e-4, "high": 0.01}}, "start": {"learning_rate": 1e-4}}
    fields["spaces"] = [{"model": model, "fixed": {}} | space for model in dict(trials)]
    plan = Plan(command=command, source=source, task=problem.task, **fields | plan)
    experiment = Experiment.create(Folder.at(folder), plan, problem)
    session = Unwatched(experiment, None, Listener(), Workers({}, Listener()), notes=list(plan.notes))
    members.start_baselines(session)
    for number, (model, settings) in enumerate(trials):
        searched = {"learning_rate": 1e-4 * 2**number}
        job = Job(
            kind="trial", number=number, model=model, settings=settings | searched, searched=searched, seed=0
        )
        session.ended(session.trainer.run(job))
    if plan.replicas:
        seats = bagging.allocation_of(session)
        for seat in seats.seats:
            session.ended(session.trainer.run(allocation.job_of(plan, seats, seat, seat.numbers[0])))
    (blending.blend_members if command == "run" else blending.take_best)(session)
    delivery.score(session)
    delivery.deliver(session)
    return experiment, session.result, session.assessment.backtests, session.forecast


def content_of(made):
    with pytest.MonkeyPatch.context() as patch:
        seen = []
        patch.setattr(reporting, "render", lambda content: seen.append(content) or b"")
        patch.setattr(Folder, "write", lambda *_: None)
        reporting.write_report(*made)
    return seen[0]


def written(made):
    result = reporting.write_report(*made)
    assert result.report_file, result.notes
    return Path(result.report_file)


def text_of(page):
    body = page.partition("<body>")[2].partition("<script")[0]
    return " ".join(unescape(re.sub("<[^>]*>", " ", body)).split())


def data_of(page):
    return json.loads(re.search('id="report-data">(.*?)</script>', page)[1])


@pytest.fixture(scope="module")
def table():
    """It crosses a change of the clocks, and has gaps."""
    table = waves(300).rename(columns={"s0": SCRIPT, "s1": MARKUP})
    table["time"] = pd.date_range("2024-03-20", periods=300, freq="h", tz="Europe/Berlin")
    table.loc[[280, 281, 283], SCRIPT] = np.nan
    return table


@pytest.fixture(scope="module")
def bagged(tmp_path_factory, table):
    configuration = {"model": "weits", "settings": TINY}
    notes = (f"Warning: {SCRIPT} looks odd.", f"The separator is {MARKUP}.")
    folder = tmp_path_factory.mktemp("runs") / "bagged"
    return concluded(
        folder,
        problem_of(table),
        "ensemble",
        configuration=configuration,
        replicas=2,
        refit=True,
        notes=notes,
    )


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "searched"
    return concluded(folder, problem_of(waves(300)), "search", [("dlinear", TINY)] * 6)


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("There is no chromium on the PATH.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def visit(browser):
    """Opens a report, and at the end holds that it raised no error or dialog and asked for nothing."""
    page, events = browser.new_page(timezone_id="America/Chicago"), []
    page.on("console", lambda message: message.type in ("error", "warning") and events.append(message.text))
    page.on("pageerror", lambda error: events.append(str(error)))
    page.on("dialog", lambda dialog: (events.append("dialog"), dialog.dismiss()))
    page.on("request", lambda request: request.is_navigation_request() or events.append(request.url))

    def go(path):
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-drawn]")
        charts = page.locator(".chart")
        assert charts.count() == page.locator(".chart:has(.trace)").count() >= 2
        return page

    yield go
    page.close()
    assert events == []


def trace(page, chart, name):
    traces = page.evaluate(f"document.getElementById('chart-{chart}').data")
    return next(one for one in traces if one["name"] == name)


def test_a_browser_draws_the_numbers_and_the_stamps_of_the_chosen_series(visit, bagged, table):
    page = visit(written(bagged))
    forecast = bagged[1].forecast
    expect(page.locator("#viewer-latest .name")).to_have_text(SCRIPT)
    expect(page.locator(".warnings")).to_contain_text(SCRIPT)
    history = trace(page, "latest", "History")
    np.testing.assert_allclose(np.array(history["y"], float), table[SCRIPT], atol=1e-3)
    assert list(pd.to_datetime(history["x"])) == list(table["time"].dt.tz_localize(None))

    page.fill("#viewer-latest input", "HREF")
    expect(page.locator("#viewer-latest .name")).to_have_text(MARKUP)
    expect(page.locator("#viewer-latest option")).to_have_text([MARKUP])
    rows = forecast[forecast["unique_id"] == MARKUP]
    for name, column in (("Forecast", "forecast"), ("Low 95&#37;", "lo-95"), ("80&#37; interval", "hi-80")):
        np.testing.assert_allclose(trace(page, "latest", name)["y"], rows[column], atol=1e-3)

    inner, outer = (np.array(trace(page, "latest", f"{level}&#37; interval")["y"]) for level in (50, 80))
    assert (rows["forecast"] < inner).all() and (inner < outer).all()
    observed = trace(page, "coverage", "Observed")
    assert observed["y"][observed["x"].index(0.8)] == pytest.approx(bagged[1].test["coverage_80"])

    page.fill("#viewer-latest input", "nothing")
    expect(page.locator("#viewer-latest .matches")).to_have_text("No series here matches")
    page.locator("#worst a", has_text="s2").click()
    expect(page.locator("#viewer-past .name")).to_have_text("s2")
    page.click("#viewer-latest [data-move='-1']")
    expect(page.locator("#viewer-latest .name")).to_have_text(MARKUP)


def test_a_tree_of_rows_with_no_dates_shows_names_as_text(visit, table, tmp_path):
    configuration = {"model": "catn", "settings": TINY}
    problem = problem_of(table.drop(columns="time").dropna(), horizon=1)
    page = visit(written(concluded(tmp_path, problem, "fit", configuration=configuration, replicas=1)))
    assert set(page.locator("#chart-tree .xtick text").all_text_contents()) == {SCRIPT, MARKUP, "s2"}
    assert page.locator("#chart-tree a[href='x'], #chart-tree tspan[style*=bold], #chart-steps").count() == 0
    assert trace(page, "latest", "Forecast")["x"] == [297]


def test_a_search_shows_its_trials_and_nothing_of_the_test_part(visit, searched):
    page = visit(written(searched))
    assert len(trace(page, "latest", "History")["y"]) == len(trace(page, "latest", "History")["x"]) == 240
    assert trace(page, "latest", "Forecast")["y"] == []
    assert pd.Timestamp(trace(page, "past", "Actual")["x"][-1]) == waves(300)["time"][239]
    ends = sorted(row["elapsed"] for row in searched[1].ranking if row["trial"] is not None)
    assert trace(page, "progress", "dlinear")["x"] == ends and len(ends) == 6
    expect(page.locator("#chart-importance-0")).to_contain_text("learning_rate")
    expect(page.locator(".warnings")).to_contain_text("leaves the test part unscored")


def test_the_verdict_compares_and_keeps_the_refit_and_the_routine_notes_apart(bagged):
    page, result = written(bagged).read_text(), bagged[1]
    verdict, _, rest = text_of(page).partition("The next 6 steps")
    ratio = result.test["scaled_mse"] / min(b["test"]["scaled_mse"] for b in result.baselines.values())
    assert f"{abs(1 - ratio):.1%} {'less' if ratio < 1 else 'more'} error than the best baseline" in verdict
    assert f"80% interval held {result.test['coverage_80']:.1%}" in rest
    opening = verdict.partition("scores")[0]
    assert f"WAPE {result.test['wape']:.1%}" in opening
    assert f"baseline {1 - ratio:+.1%}".replace("-", "−") in opening
    shown = float(re.search(r"Bias (\S+)%", opening)[1].replace("−", "-"))
    assert shown == pytest.approx(100 * result.test["bias"], abs=0.051)
    assert "165 past forecasts of 6 steps, for 3 series" in verdict and "comes from a refit" in verdict
    assert "looks odd" in verdict and "separator" not in verdict and "separator" in rest
    assert set(data_of(page)["figures"]) == {"coverage", "steps", "replicas", "components-0"}
    assert SCRIPT not in page and page.count("plotly.js v") == 1 and "default-src 'none'" in page


def test_it_opens_on_the_total_and_shows_each_grouping_and_the_dearest_errors(tmp_path):
    table = shops(120)[["unique_id", "ds", "y", "region"]]
    table["worth"] = np.where(table["unique_id"] == "shop1", 100, 1)
    problem = problem_of(table, data={"group": ("region",), "weight": "worth"})
    made = concluded(tmp_path, problem, "fit", configuration={"model": "ridge", "settings": {}}, replicas=1)
    text, result = text_of(written(made).read_text()), made[1]
    total, low, high = map(float, re.search(r"next 6 steps (\S+) 80% range: (\S+) to (\S+)", text).groups())
    means = result.forecaster.predict().query("group == 'total'")["mean"]
    assert total == pytest.approx(means.sum(), rel=1e-3) and low < total < high
    assert f"region {result.groups['region']['test']['wape']:.1%}" in text
    assert re.search(r"weighted by worth: .* Bias shop1 9\d\.\d%", text)


def test_it_says_when_the_baselines_win_alone(searched):
    content = content_of(searched)
    scored = replace(content.scored, blend=replace(content.scored.blend, bags=(baseline_bag(searched[0]),)))
    alone = [replace(content.members[0], model="ridge", trial=None)]
    page = reporting.render(replace(content, scored=scored, members=alone)).decode()
    assert "No network improved the blend: the forecast is ridge alone" in text_of(page)


def baseline_bag(experiment):
    return bag_of(experiment, [a for a in experiment.attempts("baseline") if a.job.model == "ridge"])


def test_past_forecasts_are_those_that_evaluate_writes(bagged, tmp_path):
    experiment, result, *_ = bagged
    experiment.record_result(result)
    fp.evaluate(result, out=tmp_path / "past.parquet")
    past, content = pd.read_parquet(tmp_path / "past.parquet"), content_of(bagged)
    for segment in segments.past(content):
        rows = past[past["unique_id"] == content.problem.panel.ids[segment.series]].tail(6)
        np.testing.assert_allclose(segment.forecast[[0, 3], -6:].T, rows[["forecast", "lo-80"]], atol=1e-3)
        np.testing.assert_array_equal(segment.actual[-6:], rows["actual"])


def test_bands_add_up_to_the_history_and_components_to_the_bags_forecast(bagged, table):
    content = content_of(bagged)
    (split,) = explanations.splits_of(content)
    segment = next(s for s in segments.past(content) if content.problem.panel.ids[s.series] == split.series)
    wholes = {"Look-back": table[split.series].ffill()[-30:-6], "Forecast": segment.forecast[0, -6:]}
    for name, whole in wholes.items():
        total, *parts = (one["y"] for one in split.figure["data"] if one["name"] == name)
        assert len(parts) == 1 + 4
        np.testing.assert_allclose([total, np.sum(parts, 0)], [whole, whole], atol=1e-3)


def test_it_draws_the_tables_that_explain_gives(tmp_path):
    table = shops(120, ahead=6).rename(columns={"price": MARKUP})
    problem = problem_of(table, data=COVARIATES | {"known": (MARKUP, "event")})
    configuration = {"model": "treedrnet", "settings": TINY}
    made = concluded(tmp_path, problem, "fit", configuration=configuration, replicas=1)
    made[0].record_result(made[1])
    figures, explanation = data_of(written(made).read_text())["figures"], fp.explain(tmp_path)
    tables = {"covariates": explanation.importance, "covariate-weights": explanation.covariate_weights}
    for chart, rows in tables.items():
        names = figures[chart]["layout"]["yaxis"]["ticktext"]
        drawn = dict(zip(map(unescape, names), figures[chart]["data"][0]["x"], strict=True))
        assert drawn == pytest.approx(dict(rows.iloc[:, -2:].to_numpy()), rel=1e-5)
        assert MARKUP in drawn and not re.search("[<%]", "".join(names))
    assert figures["components-0"]["layout"]["yaxis4"]["title"]["text"] == "Level 2"


def test_past_the_cap_the_worst_and_a_spread_are_kept_and_it_says_so(tmp_path, monkeypatch):
    made = concluded(tmp_path, problem_of(ragged([3, *range(60, 119)]), horizon=3), replicas=1)
    monkeypatch.setattr(segments, "MOST_SERIES", 10)
    monkeypatch.setattr(segments, "MOST_VALUES", 700)
    page = written(made).read_text()
    latest, ranked = data_of(page)["viewers"]["latest"], np.argsort(-made[2]["test"].by_series["share"])
    assert len(latest["series"]) == 10 and set(ranked[:5]) <= set(latest["series"])
    assert sum(seen + 7 * ahead for _, seen, ahead, *_ in latest["index"]) <= 700
    assert "it holds 10 of the 60 series" in text_of(page)


def test_with_no_known_covariates_ahead_it_says_how_to_get_the_forecast(tmp_path):
    problem = problem_of(shops(120), data=COVARIATES)
    made = concluded(tmp_path, problem, "fit", configuration={"model": "tide", "settings": TINY}, replicas=1)
    made[0].record_result(made[1])
    with listening(heard := Heard()):
        page = Path(fp.report(tmp_path)).read_text()
    assert "There is no forecast yet" in text_of(page) and "no MLflow run" in heard.notes[0]
    assert [trace.name for trace in made[1].plot().data if len(trace.y)] == ["History"]


def test_a_series_that_lacks_known_covariates_is_drawn_with_no_forecast(tmp_path):
    table = shops(120, ahead=6)
    problem = problem_of(table[table["y"].notna() | (table["unique_id"] != "shop0")], data=COVARIATES)
    made = concluded(tmp_path, problem, "fit", configuration={"model": "tide", "settings": TINY}, replicas=1)
    drawn = [np.isfinite(segment.forecast).all() for segment in segments.latest(content_of(made))]
    assert drawn == [False, True, True]


def test_a_fault_in_drawing_is_a_warning_until_the_report_is_drawn_again(searched, monkeypatch):
    stale = written(searched)
    with monkeypatch.context() as patch:
        patch.setattr(reporting, "render", lambda _: 1 / 0)
        result = reporting.write_report(*searched)
    assert result.report_file is None and not stale.exists() and "ZeroDivisionError" in result.notes[-1]
    searched[0].record_result(result)
    fp.report(result)
    assert stored_result(searched[0]).notes == searched[1].notes and stale.exists()


def test_a_result_plots_any_series_by_its_name(bagged):
    result = bagged[1]
    figure, forecast = result.plot(MARKUP), result.forecast
    np.testing.assert_array_equal(figure.data[-1].y, forecast["forecast"][forecast["unique_id"] == MARKUP])
    assert "<" not in figure.layout.title.text and figure.layout.xaxis.title.text == "Time (Europe/Berlin)"
    with pytest.raises(fp.InputError, match="Did you mean 's2'"):
        result.plot("S2")


def test_report_attaches_to_the_run_in_the_store_that_tracked_it(tmp_path):
    result = fp.fit(waves(200), horizon=6, model="ridge", workspace=tmp_path / "runs")
    with pytest.raises(fp.InputError, match=r"ends in \.html"):
        fp.report(result, out=tmp_path / "copy.csv")
    with listening(heard := Heard()):
        location = fp.report(result.directory, workspace=tmp_path / "elsewhere", out=tmp_path / "copy.html")
    (attached,) = (tmp_path / "runs/.mlflow").rglob("report.html")
    assert heard.notes == [] and result.mlflow_run_id in attached.parts
    stored = stored_result(Experiment(Folder(result.directory))).report_file
    assert attached.read_bytes() == Path(location).read_bytes() == Path(stored).read_bytes()
    assert "The forecast comes from ridge alone" in attached.read_text()
