"""The commands of docs/launch.md, run as they are written against moto."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import boto3
import pytest
import yaml
from botocore.exceptions import ClientError
from ray.autoscaler._private.aws.node_provider import AWSNodeProvider
from ray.autoscaler.sdk import bootstrap_config

from faults.test_doctor import mlflow_check
from forecast_platform.diagnosis import storage
from forecast_platform.folder import Folder
from mlflow_server import Service

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/launch.md").read_text()
BUCKET, REGION = "my-forecasts", "eu-west-1"
STAND_INS = """
ray() { :; }
aws() { case $1 in ssm) echo ami-12c6146b;; service-quotas) ;; *) command aws "$@";; esac; }
"""


def commands(*headings):
    sections = [PAGE.partition(f"\n## {heading}\n")[2].partition("\n## ")[0] for heading in headings]
    assert all(sections)
    return "".join(re.findall(r"^```sh\n(.*?)^```", "".join(sections), re.MULTILINE | re.DOTALL))


def shell(script, folder):
    """One shell, as the reader's is: its variables last from call to call."""
    script = f"{STAND_INS}\n[ ! -f variables ] || . ./variables\n{script}\ndeclare -p BUCKET GROUP >variables"
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        ["bash", "-ec", script], cwd=folder, env=os.environ | path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def ssh_ranges():
    groups = boto3.client("ec2", REGION).describe_security_groups()["SecurityGroups"]
    return {one["CidrIp"] for group in groups for rule in group["IpPermissions"] for one in rule["IpRanges"]}


@contextmanager
def as_the_head(monkeypatch):
    """moto now refuses what the role's policy does not allow."""

    def enforce(after):
        address = f"{os.environ['AWS_ENDPOINT_URL']}/moto-api/reset-auth"
        urllib.request.urlopen(urllib.request.Request(address, after, {"Content-Type": "text/plain"})).close()

    (role,) = boto3.client("iam").get_instance_profile(InstanceProfileName="forecast-platform-head")[
        "InstanceProfile"
    ]["Roles"]
    keys = boto3.client("sts").assume_role(RoleArn=role["Arn"], RoleSessionName="head")["Credentials"]
    names = {
        "aws_access_key_id": "AccessKeyId",
        "aws_secret_access_key": "SecretAccessKey",
        "aws_session_token": "SessionToken",
    }
    enforce(b"0")
    try:
        with monkeypatch.context() as patch:
            for name, key in names.items():
                patch.setenv(name.upper(), keys[key])
            yield {name: keys[key] for name, key in names.items()}
    finally:
        enforce(b"inf")


def test_from_an_empty_account_and_back(bucket, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("AWS_DEFAULT_REGION", REGION)
    monkeypatch.setattr(boto3, "DEFAULT_SESSION", None)
    shutil.copy(ROOT / "cluster.yaml", tmp_path)
    (tmp_path / "data.csv").write_text("y\n1\n")
    set_up = commands(
        "The account", "The bucket", "The head's role", "The security group", "The cluster's file"
    )
    shell(set_up.replace("REGION=us-east-1", f"REGION={REGION}"), tmp_path)

    config = yaml.safe_load((tmp_path / "cluster.yaml").read_text())
    assert "CHANGE-ME" not in str(config) and config["provider"]["region"] == REGION
    launched = bootstrap_config(config, no_config_cache=True)
    assert ssh_ranges() == {"203.0.113.7/32"}

    with as_the_head(monkeypatch) as keys:
        provider = AWSNodeProvider(launched["provider"] | {"aws_credentials": keys}, config["cluster_name"])
        provider.create_node(launched["available_node_types"]["gpu"]["node_config"], {}, 1)
        (worker,) = provider.non_terminated_nodes({})
        provider.set_node_tags(worker, {"ray-node-status": "up-to-date"})
        provider.terminate_nodes([worker])
        assert not provider.non_terminated_nodes({})
        assert Folder.at(f"s3://{BUCKET}").read("data.csv") == b"y\n1\n"
        assert [check.ok for check in storage.checks({"storage": f"s3://{BUCKET}/experiments"})] == [
            True,
            True,
        ]
        with pytest.raises(ClientError, match="AccessDenied"):
            boto3.Session().client("s3").put_object(Bucket="bucket", Key="not-its-own", Body=b"")

    flags = re.search(r"mlflow (server .*?)\\\n", commands("MLflow"))[1].replace("$BUCKET", BUCKET)
    server = Service(tmp_path / "mlflow", *shlex.split(flags))
    try:
        server.start()
        check = mlflow_check(tmp_path, server.uri)
    finally:
        server.stop()
    assert check.ok, check.detail
    assert Folder.at(f"s3://{BUCKET}").names() == ["data.csv"]

    # What Ray makes of a file with a `security_group` section.
    config["provider"]["security_group"] = {"GroupName": "forecast-platform"}
    for node_type in config["available_node_types"].values():
        del node_type["node_config"]["SecurityGroupIds"]
    bootstrap_config(config, no_config_cache=True)
    assert "0.0.0.0/0" in ssh_ranges()
    shell(commands("Closing an open SSH rule", "Taking it down"), tmp_path)
    assert not ssh_ranges() and not boto3.client("ec2").describe_key_pairs()["KeyPairs"]
    assert [one["Name"] for one in boto3.client("s3").list_buckets()["Buckets"]] == ["bucket"]
    assert not boto3.client("iam").list_instance_profiles()["InstanceProfiles"]
