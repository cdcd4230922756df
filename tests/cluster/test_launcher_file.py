import json
import re
import subprocess
from importlib.resources import files
from pathlib import Path

import boto3
import jsonschema
import moto
import ray
import yaml
from ray.autoscaler.sdk import bootstrap_config

from forecast_platform.cluster.capacity import Capacity, Machine, capacity_of, launcher_machines

FILE = Path(__file__).parents[2] / "cluster.yaml"
CONFIG = yaml.safe_load(FILE.read_text())


def test_it_meets_rays_schema():
    """`make test-oldest-ray` runs this too."""
    jsonschema.validate(CONFIG, json.loads((files("ray.autoscaler") / "ray-schema.json").read_text()))


def test_it_names_the_installed_ray():
    assert CONFIG["docker"]["image"].startswith(f"rayproject/ray:{ray.__version__.rpartition('.')[0]}.")


def test_the_launchers_own_set_up_opens_nothing_to_every_address(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("MOTO_EC2_LOAD_DEFAULT_AMIS", "false")
    with moto.mock_aws():
        ec2 = boto3.client("ec2", CONFIG["provider"]["region"])
        group = ec2.create_security_group(GroupName="nodes", Description="Ray nodes")["GroupId"]
        filled = yaml.safe_load(FILE.read_text().replace("CHANGE-ME-GROUP", group))
        launched = bootstrap_config(filled, no_config_cache=True)
        rules = [
            rule for one in ec2.describe_security_groups()["SecurityGroups"] for rule in one["IpPermissions"]
        ]
    assert not re.search(r"0\.0\.0\.0/0|::/0", json.dumps(rules))
    for node_type in launched["available_node_types"].values():
        assert node_type["node_config"]["SecurityGroupIds"] == [group]
        assert node_type["node_config"]["ImageId"] == "CHANGE-ME-IMAGE"


def test_it_installs_the_tested_torch_and_names_its_region_once():
    (torch,) = re.findall(r"^torch==.*", FILE.with_name("constraints.txt").read_text(), re.MULTILINE)
    assert f"pip install {torch}" in CONFIG["setup_commands"]
    (line,) = re.findall(r".*\b[a-z]{2}-[a-z]+-\d\b.*", FILE.read_text())
    assert "region:" in line and "CHANGE-ME" in line


def test_the_nodes_and_the_image_get_the_pretrained_extra(tmp_path):
    (wheel := tmp_path / "wheels/forecast_platform-1.0-py3-none-any.whl").parent.mkdir()
    wheel.touch()
    (on_nodes,) = (command for command in CONFIG["setup_commands"] if "--constraint" in command)
    (in_image,) = re.findall(r"^RUN (.*)", (FILE.parent / "docs/launch.md").read_text(), re.MULTILINE)
    for command in (on_nodes, in_image.replace(" /wheels", " ~/wheels")):
        shown = subprocess.check_output(
            ["/bin/sh", "-c", f"echo {command}"], env={"HOME": tmp_path}, text=True
        )
        assert shown.endswith(f" {wheel}[pretrained]\n")


def test_it_holds_no_secret():
    assert "--env RAY_AUTH_MODE=token" in CONFIG["docker"]["run_options"]
    assert CONFIG["file_mounts"]["~/.ray/auth_token"] == "~/.ray/auth_token"
    assert not re.search(r"0\.0\.0\.0|AKIA|secret|password|://\S+@", json.dumps(CONFIG), re.IGNORECASE)


def test_its_gpu_workers_count_before_any_has_started():
    assert CONFIG["available_node_types"]["gpu"]["min_workers"] == 0
    assert capacity_of([Machine(0)], launcher_machines(FILE), None, None, 1) == Capacity(32, 0, 0.25)
