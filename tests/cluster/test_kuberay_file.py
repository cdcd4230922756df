"""KubeRay's own schema is in no Python package. What it embeds, and what reads the file, are."""

from pathlib import Path

import kubernetes_validate
import pytest
import yaml
from ray.autoscaler._private.kuberay.autoscaling_config import _derive_autoscaling_config_from_ray_cr

from forecast_platform.cluster.capacity import AUTOSCALE, autoscaled_machines, launcher_machines

ROOT = Path(__file__).parents[2]
ACCOUNT, CLUSTER = yaml.safe_load_all((ROOT / "kuberay.yaml").read_text())
SPEC = CLUSTER["spec"]
TEMPLATES = [group["template"] for group in (SPEC["headGroupSpec"], *SPEC["workerGroupSpecs"])]


def validate(template):
    pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "pod"}} | template
    kubernetes_validate.validate(pod, "1.37", strict=True)


def variables(container):
    return {one["name"]: one.get("value", one.get("valueFrom")) for one in container["env"]}


def test_its_pods_meet_kubernetes_schema():
    kubernetes_validate.validate(ACCOUNT, "1.37", strict=True)
    for template in TEMPLATES:
        validate(template)
    with pytest.raises(kubernetes_validate.ValidationError):
        validate({"spec": TEMPLATES[0]["spec"] | {"toleration": []}})


def test_every_container_has_the_token_and_the_launchers_ray():
    for container in (SPEC["autoscalerOptions"], *(t["spec"]["containers"][0] for t in TEMPLATES)):
        assert variables(container)["RAY_AUTH_MODE"] == "token"
        assert "secretKeyRef" in variables(container)["RAY_AUTH_TOKEN"]
    image = yaml.safe_load((ROOT / "cluster.yaml").read_text())["docker"]["image"]
    assert f":{SPEC['rayVersion']}-" in image and f"FROM {image}" in (ROOT / "docs/launch.md").read_text()


def test_no_pod_restarts_under_the_second_autoscaler():
    assert SPEC["autoscalerOptions"]["version"] == "v2"
    assert [template["spec"]["restartPolicy"] for template in TEMPLATES] == ["Never", "Never"]


def test_commands_count_the_workers_that_rays_autoscaler_would_start(tmp_path, monkeypatch):
    applied = CLUSTER | {"metadata": CLUSTER["metadata"] | {"namespace": "default"}}
    (tmp_path / "derived.yaml").write_text(yaml.safe_dump(_derive_autoscaling_config_from_ray_cr(applied)))
    head, *workers = launcher_machines(tmp_path / "derived.yaml")
    monkeypatch.setenv(AUTOSCALE, variables(TEMPLATES[0]["spec"]["containers"][0])[AUTOSCALE])
    assert head.cpus == 0 and workers == autoscaled_machines()
