"""Two versions of the package, and hosts to install them on."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

from commands import run
from hosts import Host


def build_package(folder: Path, version: str) -> Path:
    variables = {"PACKAGE_FOLDER": str(folder), "PACKAGE_VERSION": version, "DPKG_DEB_COMPRESSOR_TYPE": "none"}
    return Path(run("deploy/debian/build", os.environ["BINARY"], env=variables).decode().strip())


@pytest.fixture(scope="session")
def package(tmp_path_factory: pytest.TempPathFactory) -> Path:
    return build_package(tmp_path_factory.mktemp("package"), "1.0")


@pytest.fixture
def later_package(tmp_path: Path) -> Path:
    return build_package(tmp_path / "later", "1.1")


@pytest.fixture
def new_host(tmp_path: Path) -> Iterator[Callable[[str], Host]]:
    hosts: list[Host] = []

    def make(name: str) -> Host:
        hosts.append(Host(name, tmp_path / name))
        return hosts[-1]

    yield make
    for host in hosts:
        host.stop()
