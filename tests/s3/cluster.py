"""A cluster of real processes on loopback, with gateways and clients for them."""

import json
import os
import subprocess
import time
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import boto3
from botocore.config import Config

WRITER = ("writer", "writer-secret")
READER = ("reader", "reader-secret")
TOKEN = "cluster-token"
DOMAIN = "s3.test"
MIB = 1 << 20
# One more than the default profile's n, so that every stripe can be whole with a node down.
NODES = 7


def isolate(home: Path) -> None:
    """Leaves this process and its children no settings, proxies or credentials from outside."""
    path = os.environ["PATH"]
    os.environ.clear()
    os.environ.update(
        PATH=path,
        HOME=str(home),
        LANG="C.UTF-8",
        AWS_EC2_METADATA_DISABLED="true",
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
        BOTO_CONFIG=os.devnull,
    )


def wait_until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + 90
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting until {what}")
        time.sleep(0.01)


@dataclass
class Daemon:
    process: subprocess.Popen[bytes]
    url: str
    log: Path

    def kill(self) -> None:
        self.process.kill()
        self.process.communicate()

    def client(self, key: tuple[str, str] = WRITER, authority: Path | None = None, **config: Any) -> Any:
        """A boto3 client for a gateway. It does not retry, as that would hide a failure."""
        return boto3.client(
            "s3",
            endpoint_url=config.pop("endpoint_url", self.url),
            aws_access_key_id=key[0],
            aws_secret_access_key=key[1],
            verify=str(authority) if authority else None,
            config=Config(**{"region_name": "us-east-1", "retries": {"total_max_attempts": 1}, **config}),
        )

    def metric(self, name: str) -> float:
        request = urllib.request.Request(f"{self.url}/-/metrics", headers={"Authorization": f"Bearer {TOKEN}"})
        with urllib.request.urlopen(request, timeout=30) as response:
            lines = response.read().decode().splitlines()
        return next(float(line.split()[1]) for line in lines if line.startswith(f"{name} "))


class Cluster:
    """Its daemons are supervised: they stop by themselves if this process dies."""

    def __init__(self, regrow: Path, directory: Path, **settings: str) -> None:
        self.regrow = regrow
        self.directory = directory
        self.settings = {"token": TOKEN, **settings}
        self.daemons: list[Daemon] = []
        self.settings["coordinator"] = self.start("coordinator", "coordinator").url
        self.nodes = [self.start("node", f"node{number}") for number in range(NODES)]
        self.wait_for_nodes()

    def environment(self, **settings: str) -> dict[str, str]:
        return {**os.environ, **{f"REGROW_{key.upper()}": value for key, value in (self.settings | settings).items()}}

    def start(self, role: str, name: str, **settings: str) -> Daemon:
        log = self.directory / f"{name}.log"
        with log.open("ab") as stderr:
            process = subprocess.Popen(
                [self.regrow, role, "--supervised", "--json", "--listen", "127.0.0.1:0"],
                env=self.environment(dir=str(self.directory / name), **settings),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=stderr,
            )
        announcement = process.stdout.readline() if process.stdout else b""
        if not announcement:
            process.communicate()
            raise RuntimeError(f"{name} did not start: {log.read_text()}")
        self.daemons.append(Daemon(process, json.loads(announcement)["url"], log))
        return self.daemons[-1]

    def gateway(self, name: str, **settings: str) -> Daemon:
        keys = self.directory / "keys"
        keys.write_text(f"{' '.join(WRITER)} read-write\n{' '.join(READER)} read-only\n")
        return self.start("gateway", name, s3_keys_file=str(keys), s3_domains=DOMAIN, **settings)

    def create_key(self, name: str, *flags: str) -> tuple[str, str]:
        made = json.loads(self.command("key", "create", name, "--json", *flags))
        return made["access_key"], made["secret_key"]

    def restart_node(self, number: int) -> None:
        self.nodes[number] = self.start("node", f"node{number}")
        self.wait_for_nodes()

    def wait_for_nodes(self) -> None:
        def all_up() -> bool:
            nodes = json.loads(self.command("status", "--json", check=False))["nodes"]
            return {node["address"] for node in nodes if node["state"] == "up"} == {node.url for node in self.nodes}

        wait_until(all_up, "every node is up")

    def command(self, *arguments: str | Path, stdin: bytes = b"", check: bool = True) -> bytes:
        """The output of a `regrow` command."""
        command = [self.regrow, *arguments]
        return subprocess.run(command, env=self.environment(), input=stdin, stdout=subprocess.PIPE, check=check).stdout

    def stop(self) -> None:
        for daemon in self.daemons:
            if daemon.process.returncode is None:
                daemon.kill()
