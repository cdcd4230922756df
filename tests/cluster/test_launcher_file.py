import ipaddress
import json
import re
from importlib.resources import files
from pathlib import Path

import jsonschema
import ray
import yaml

from forecast_platform.cluster.capacity import Capacity, Machine, capacity_of, launcher_machines

FILE = Path(__file__).parents[2] / "cluster.yaml"
CONFIG = yaml.safe_load(FILE.read_text())


def test_it_meets_rays_schema_and_names_the_installed_ray():
    jsonschema.validate(CONFIG, json.loads((files("ray.autoscaler") / "ray-schema.json").read_text()))
    assert CONFIG["docker"]["image"].startswith(f"rayproject/ray:{ray.__version__.rpartition('.')[0]}.")


def test_it_opens_nothing_to_the_world_and_holds_no_secret():
    rules = CONFIG["provider"]["security_group"]["IpPermissions"]
    assert [(rule["FromPort"], rule["ToPort"]) for rule in rules] == [(22, 22)]
    assert all(ipaddress.ip_network(r["CidrIp"]).is_private for rule in rules for r in rule["IpRanges"])
    assert CONFIG["auth_mode"] == "token"
    assert not re.search(r"0\.0\.0\.0|AKIA|secret|password|://\S+@", json.dumps(CONFIG), re.IGNORECASE)


def test_its_gpu_workers_count_before_any_has_started():
    assert CONFIG["available_node_types"]["gpu"]["min_workers"] == 0
    assert capacity_of([Machine(0)], launcher_machines(FILE), None, None, 1) == Capacity(32, 0, 0.25)
