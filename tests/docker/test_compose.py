"""The compose files on a real engine: one with Debian's docker-compose, the other with Compose v2."""

import json
import random
import re
from typing import Any
from urllib.request import Request, urlopen

import boto3
import pytest

from commands import ROOT, run, until
from conftest import COMPOSE_V1, COMPOSE_V2, Build, Project

WITH_ETCD = "compose.yaml:deploy/compose.etcd.yaml"
WITH_POSTGRES = "compose.yaml:deploy/compose.postgres.yaml"
OBJECTS = {f"files/{size}": random.randbytes(size) for size in (0, 1000, 100_000, 30_000_000)}


def put_all(project: Project) -> None:
    for name, data in OBJECTS.items():
        project.cli("put", "-", name, stdin=data)


def changed(project: Project) -> list[str]:
    return [name for name, data in OBJECTS.items() if project.cli("get", name, "-") != data]


def lose(project: Project, name: str, up: int) -> None:
    """Waits until a node that was taken away counts as lost, and its shards have regrown."""

    def state(status: Any) -> Any:
        return next(node["state"] for node in status["nodes"] if node["name"] == name)

    until(f"{name} is lost", project.status, lambda status: state(status) == "lost")
    project.until_healthy(up)


def test_a_cluster_outlives_a_kill_a_partition_and_its_containers(build: Build) -> None:
    with Project(build, COMPOSE_V1, "compose.yaml", [0]) as project:
        project.up()
        first = project.containers()
        assert len(first) == 10
        for container in first.values():
            assert container["Config"]["User"] == "65532:65532"
            published = [each for port in container["NetworkSettings"]["Ports"].values() for each in port or []]
            assert {each["HostIp"] for each in published} == {"127.0.0.1"}
        with pytest.raises(RuntimeError, match="needs a token"):
            run(build.binary, "ls", "--coordinator", project.url(0))

        put_all(project)
        keys = {"aws_access_key_id": "regrow", "aws_secret_access_key": project.secret("s3_secret_key")}
        s3 = boto3.client("s3", endpoint_url=project.url(80), region_name="us-east-1", **keys)
        assert s3.get_object(Bucket="files", Key="100000")["Body"].read() == OBJECTS["files/100000"]
        s3.put_object(Bucket="files", Key="by-s3", Body=b"through the gateway")
        assert (
            project.compose("exec", "-T", "coordinator", "regrow", "get", "files/by-s3", "-") == "through the gateway"
        )
        project.until_healthy(up=8)

        project.compose("kill", "node3")
        lose(project, "node3", up=7)
        rebuilt = project.status()["repair"]["shards_rebuilt"]
        assert rebuilt > 0
        assert not project.containers()["node3"]["State"]["Running"]

        run("docker", "network", "disconnect", f"{project.name}_default", first["node6"]["Id"])
        lose(project, "node6", up=6)
        assert project.status()["repair"]["shards_rebuilt"] > rebuilt
        assert changed(project) == []

        nodes = {node["id"] for node in project.status()["nodes"]}
        project.compose("down")
        project.up()
        assert not {each["Id"] for each in first.values()} & {each["Id"] for each in project.containers().values()}
        assert {node["id"] for node in project.status()["nodes"]} == nodes
        assert changed(project) == []


@pytest.mark.parametrize(
    ("files", "fault"),
    [(WITH_ETCD, "kill etcd1"), (WITH_POSTGRES, "restart --timeout=0 postgres")],
    ids=["etcd", "postgres"],
)
def test_the_standby_takes_over_through_a_fault_of_the_database(build: Build, files: str, fault: str) -> None:
    with Project(build, COMPOSE_V2, files, [0, 10]) as project:

        def standing_by() -> dict[str, str]:
            """What each coordinator that does not lead tells its dashboard."""
            headers = {"Authorization": f"Bearer {project.settings['REGROW_TOKEN']}"}
            requests = {name: Request(f"{url}/api/status", headers=headers) for name, url in urls.items()}
            answers = {name: json.load(urlopen(request, timeout=60)) for name, request in requests.items()}
            return {name: answer["standby"] for name, answer in answers.items() if "standby" in answer}

        urls = {"coordinator": project.url(0), "coordinator2": project.url(10)}
        project.up()
        put_all(project)
        [(standby, reason)] = until("one stands by", standing_by, lambda found: len(found) == 1).items()
        [leader] = urls.keys() - {standby}
        assert urls[leader] in reason
        project.compose("kill", leader)
        project.compose(*fault.split())
        project.cli("status", "--wait-healthy=3m")
        project.cli("put", "-", "files/later", stdin=b"after the fail-over")
        assert project.cli("get", "files/later", "-") == b"after the fail-over"
        assert changed(project) == []


@pytest.mark.parametrize("tool", [COMPOSE_V1, COMPOSE_V2], ids=["debian", "v2"])
@pytest.mark.parametrize(("files", "services"), [("compose.yaml", 11), (WITH_ETCD, 15), (WITH_POSTGRES, 13)])
def test_both_tools_read_every_file(tool: str, files: str, services: int) -> None:
    assert len(run(tool, "config", "--services", env={"COMPOSE_FILE": files}).split()) == services
    # The other tests override these, and a fresh clone does not.
    config = run(tool, "config", env={"COMPOSE_FILE": files}).decode()
    defaults = re.findall(r"^ARG (\w+)=(\w.*)", (ROOT / "deploy/Dockerfile").read_text(), re.MULTILINE)
    assert defaults
    assert [name for name, value in defaults if f"{name}: {value}" not in config] == []


def test_the_alerts_fire_when_they_should() -> None:
    assert b"SUCCESS" in run("promtool", "test", "rules", "tests/docker/alerts.test.yaml")
