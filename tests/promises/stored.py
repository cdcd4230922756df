"""Writes the fixtures of a new format, once: python tests/promises/stored.py"""

import json
import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import forecast_platform as fp
from forecast_platform.members.registry import config_of
from forecast_platform.models.recipe import fields_of
from forecast_platform.version import FORMAT
from made_up import COVARIATES, fitted_of, problem_of, shops
from tiny_chronos import tiny_chronos

_TINY = {"lookback": 14, "max_steps": 20, "hidden_size": 4, "informer_size": 4, "hcan.hidden_size": 4}
_TINY |= {"heads": 2, "patch": 4, "stride": 2, "temporal_hidden": 4, "projection_hidden": 4, "stacks": 2}
_MODELS = {name: (name, {}) for name in fp.list_models()["model"] if "hcan" not in name} | {
    "pretrained": ("pretrained", {"source": Path(tiny_chronos()).name}),
    "weits-not-local": ("weits", {"local": False}),
    "hcan": ("hcan+dlinear", {}),
    "weits-informer": ("weits", {"variant": 3, "batch_norm": True, "wavelet": "db2"}),
    "tide-quantiles": ("tide", {"loss": "quantile", "decompose": True, "layer_norm": True}),
    "treedrnet-quantiles": ("treedrnet", {"loss": "quantile"}),
}
_SPACE = (
    f"format: {FORMAT}"
    + """
model: weits
settings:
  alpha: {low: 0.0, high: 1.0, source: ours}
  learning_rate: {low: 1e-3, high: 1e-2, log: true}
  revin: {choices: [true, false]}
  normalisation: {choices: [standard, last], when: {revin: true}}
  lookback: {choices: [7, 14]}
  hidden_size: 4
  stacks: 2
"""
)


def write(folder):
    folder.mkdir()
    table = shops(steps=100, ahead=3).round({"y": 3, "price": 3, "visits": 3})
    table.to_csv(folder / "shops.csv", index=False)
    (folder / "space.yaml").write_text(_SPACE)
    (folder / "forecasts").mkdir()
    problem = problem_of(table, 3, COVARIATES)
    for name, (model, settings) in _MODELS.items():
        tiny = {key: value for key, value in _TINY.items() if key in fields_of(config_of(model))}
        with chdir(Path(tiny_chronos()).parent):
            forecaster = fp.Forecaster(fitted_of(problem, model, **tiny | settings))
        forecaster.save(folder / "bundles" / name)
        forecaster.predict().to_csv(folder / f"forecasts/{name}.csv", index=False)

    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        planned = table.assign(margin=2.5, stockout=table.index == 7)
        marks = {"group": "region", "weight": "margin", "exclude": "stockout"}
        grouped = fp.fit(planned, horizon=3, model="ridge", **COVARIATES, **marks, name="grouped").forecaster
        grouped.save(folder / "bundles/grouped")
        grouped.predict().to_csv(folder / "forecasts/grouped.csv", index=False)

        options = {"horizon": 3, "space": folder / "space.yaml", "trials": 1, "n": 2, "max_steps": 200}
        # With the known covariates, the Gaussian process would take all of the blend's weight.
        rows = table.dropna(subset="y")[["unique_id", "ds", "y", "visits"]]
        result = fp.run(rows, **options, target="y", past="visits", name="experiment")
        assert any(member.replicas == 2 for member in result.members), result.members
        experiment = Path(result.directory)
        kept = shutil.ignore_patterns("logs", "report.html", ".*")
        for file in shutil.copytree(experiment, folder / "experiment", ignore=kept).rglob("*.json"):
            # The folder and the machine that wrote it are no part of the promise.
            text = file.read_text().replace(scratch, "")
            node = json.loads(text).get("node")
            file.write_text(text.replace(f'"{node}"', '"node"') if node else text)


if __name__ == "__main__":
    write(Path(__file__).absolute().with_name(f"format-{FORMAT}"))
