"""The images, and compose projects that are removed afterwards."""

import contextlib
import importlib.resources
import json
import random
import signal
import socket
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytest

import bases
from commands import run, until

COMPOSE_V1 = "docker-compose"
COMPOSE_V2 = str(importlib.resources.files("compose") / "docker-compose")
PORT_ENDINGS = [*range(9), 10, 80]

# Being told to stop is then an interruption like Ctrl-C, which removes the containers.
signal.signal(signal.SIGTERM, signal.default_int_handler)


@dataclass
class Build:
    """The program for the host, and the variables that make the compose files use local images."""

    binary: Path
    variables: dict[str, str]


@pytest.fixture(scope="session")
def build() -> Iterator[Build]:
    names = ("CLUSTER_IMAGE", "ETCD_IMAGE", "POSTGRES_IMAGE", "RUNTIME_BASE", "BUILD_BASE")
    images = {name: f"{bases.LABEL}:{name.lower()}" for name in names}
    try:
        binary, dependencies = bases.compiled_dependencies()
        bases.make_builder(images["BUILD_BASE"], dependencies)
        bases.make_runtime(images["RUNTIME_BASE"])
        bases.make_runtime(images["ETCD_IMAGE"], ["etcd", "etcdctl"])
        bases.make_postgres(images["POSTGRES_IMAGE"])
        # The classic builder needs no plug-in, and leaves its stages as images that can be removed.
        cargo = {"CARGO_PROFILE": "dev", "CARGO_FLAGS": bases.CARGO_FLAGS, "DOCKER_BUILDKIT": "0"}
        yield Build(binary, images | cargo)
    finally:
        run("docker", "container", "prune", "--force", f"--filter=label={bases.LABEL}")
        run("docker", "image", "prune", "--all", "--force", f"--filter=label={bases.LABEL}")


@pytest.fixture(scope="session")
def image(build: Build) -> str:
    """The name of the program's image, which is built unless an earlier test has done that."""
    name = build.variables["CLUSTER_IMAGE"]
    if not run("docker", "images", "--quiet", name).strip():
        run(COMPOSE_V1, "build", env=build.variables)
    return name


def free_port_prefix() -> int:
    """A number that, with each of the compose files' two-digit endings, makes a free port."""
    for prefix in random.sample(range(200, 320), 120):
        with contextlib.suppress(OSError):
            for ending in PORT_ENDINGS:
                socket.create_server(("127.0.0.1", 100 * prefix + ending)).close()
            return prefix
    raise RuntimeError("no free ports")


class Project:
    """A compose project, and the command line on the host."""

    def __init__(self, build: Build, tool: str, files: str, coordinators: list[int]) -> None:
        self.binary, self.tool, self.ports = build.binary, tool, free_port_prefix()
        self.name = f"{bases.LABEL}-{self.ports}"
        self.variables = build.variables | {
            "COMPOSE_FILE": files,
            "COMPOSE_PROJECT_NAME": self.name,
            "COMPOSE_HTTP_TIMEOUT": "300",
            "CLUSTER_PORT_PREFIX": str(self.ports),
        }
        self.settings = {"REGROW_COORDINATOR": ",".join(map(self.url, coordinators))}

    def url(self, ending: int) -> str:
        return f"http://127.0.0.1:{100 * self.ports + ending}"

    def compose(self, *args: str) -> str:
        return run(self.tool, *args, env=self.variables).decode().strip()

    def secret(self, name: str) -> str:
        return self.compose("exec", "-T", "coordinator", "regrow", "secrets", "/secrets", "--show", name)

    def containers(self) -> dict[str, Any]:
        """What Docker knows of each service but `secrets`, which only runs for a moment."""
        ids = run("docker", "ps", "-aq", f"--filter=label=com.docker.compose.project={self.name}").decode().split()
        found = json.loads(run("docker", "inspect", *ids))
        by_service = {each["Config"]["Labels"]["com.docker.compose.service"]: each for each in found}
        return {service: each for service, each in by_service.items() if service != "secrets"}

    def up(self) -> None:
        """Starts it, and waits until every container and the cluster are healthy."""
        self.compose("up", "-d")
        until(
            "the containers are healthy",
            lambda: {each["State"].get("Health", {}).get("Status") for each in self.containers().values()},
            lambda states: states == {"healthy"},
        )
        self.settings.setdefault("REGROW_TOKEN", self.secret("admin_token"))
        self.until_healthy(up=8)

    def cli(self, *args: str, stdin: bytes = b"") -> bytes:
        return run(self.binary, *args, env=self.settings, stdin=stdin)

    def status(self) -> Any:
        return json.loads(self.cli("status", "--json"))

    def until_healthy(self, up: int) -> Any:
        def whole(status: Any) -> bool:
            return status["health"] == "healthy" and sum(node["state"] == "up" for node in status["nodes"]) == up

        return until(f"the cluster is healthy with {up} nodes up", self.status, whole)

    def __enter__(self) -> "Project":
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        try:
            if failure:
                print(self.compose("logs", "--no-color", "--tail=15"))
        finally:
            self.compose("down", "--volumes", "--timeout=2")
