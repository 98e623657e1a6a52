"""One cluster for all the tests, and a bucket for each."""

import itertools
import random
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest

from cluster import DOMAIN, Cluster, Daemon, isolate

BUCKET_NUMBERS = itertools.count()


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--regrow", type=Path, help="the binary to test")
    parser.addoption("--seed", type=int, default=random.getrandbits(32), help="for the tests' data")


@pytest.fixture(autouse=True)
def seed(request: pytest.FixtureRequest) -> None:
    print(f"--seed={request.config.option.seed}")
    random.seed(f"{request.config.option.seed} {request.node.name}")


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch: pytest.MonkeyPatch) -> None:
    """Resolves the test domain without asking a name server, and no other name at all."""
    resolve = socket.getaddrinfo

    def to_loopback(host: str, *rest: Any, **options: Any) -> Any:
        assert host == "127.0.0.1" or host.endswith(DOMAIN)
        return resolve("127.0.0.1", *rest, **options)

    monkeypatch.setattr(socket, "getaddrinfo", to_loopback)


@pytest.fixture(scope="session")
def cluster(request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Cluster]:
    isolate(tmp_path_factory.mktemp("home"))
    cluster = Cluster(request.config.option.regrow, tmp_path_factory.mktemp("cluster"))
    yield cluster
    cluster.stop()


@pytest.fixture(scope="session")
def gateway(cluster: Cluster) -> Daemon:
    return cluster.gateway("gateway")


@pytest.fixture(scope="session")
def certificates(cluster: Cluster) -> Path:
    cluster.command("certs", cluster.directory / "tls")
    return cluster.directory / "tls"


@pytest.fixture(scope="session")
def tls_gateway(cluster: Cluster, certificates: Path) -> Daemon:
    return cluster.gateway(
        "tls-gateway", s3_tls_cert=str(certificates / "daemon.pem"), s3_tls_key=str(certificates / "daemon.key")
    )


@pytest.fixture(scope="session")
def s3(gateway: Daemon) -> Any:
    return gateway.client()


@pytest.fixture
def bucket(s3: Any) -> str:
    name = f"bucket-{next(BUCKET_NUMBERS)}"
    s3.create_bucket(Bucket=name)
    return name
