"""A cluster whose daemons can be restarted as another program, at the same addresses."""

import json
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import boto3
from botocore.config import Config

from commands import environment, run, until

TOKEN = {"REGROW_TOKEN": "token-of-the-cluster"}
NODES = 7


@dataclass
class Daemon:
    role: str
    folder: Path
    flags: list[str]
    address: str = "127.0.0.1:0"
    process: subprocess.Popen[bytes] | None = None

    def command(self, program: str) -> list[str]:
        return [program, self.role, "--supervised", "--json", f"--listen={self.address}", *self.flags]

    def environment(self) -> dict[str, str]:
        return environment(TOKEN | {"REGROW_DIR": str(self.folder)})

    def log(self) -> str:
        return self.folder.with_suffix(".log").read_text()

    def start(self, program: str) -> None:
        with self.folder.with_suffix(".log").open("ab") as log:
            pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
            self.process = subprocess.Popen(self.command(program), env=self.environment(), **pipes)
        assert self.process.stdout
        announcement = self.process.stdout.readline()
        assert announcement, self.log()
        self.address = json.loads(announcement)["url"].removeprefix("http://")

    def stop(self) -> None:
        if self.process:
            self.process.terminate()
            self.process.communicate()
        self.process = None

    def restart(self, program: str) -> None:
        self.stop()
        self.start(program)


class Cluster:
    def __init__(self, folder: Path, program: str) -> None:
        self.coordinator = Daemon("coordinator", folder / "coordinator", [])
        self.coordinator.start(program)
        self.url = f"--coordinator={self.coordinator.address}"
        self.nodes = [Daemon("node", folder / f"node{n}", [self.url, f"--name=node{n}"]) for n in range(NODES)]
        self.gateway = Daemon("gateway", folder / "gateway", [self.url])
        for daemon in (*self.nodes, self.gateway):
            daemon.start(program)
        self.settle(program)

    def make_buckets(self, program: str, profiles: dict[str, str]) -> None:
        """Also makes the S3 key for them."""
        for bucket, profile in profiles.items():
            self.cli(program, "mb", bucket, f"--profile={profile}")
        buckets = [f"--bucket={bucket}" for bucket in profiles]
        self.key = json.loads(self.cli(program, "key", "create", "backups", *buckets, "--json"))

    def daemons(self) -> list[Daemon]:
        return [self.coordinator, *self.nodes, self.gateway]

    def cli(self, program: str, *args: str, stdin: bytes = b"") -> bytes:
        return run(program, *args, self.url, env=TOKEN, stdin=stdin)

    def s3(self) -> Any:
        """A client that does not retry, as that would hide a failure."""
        return boto3.Session().client(
            "s3",
            endpoint_url=f"http://{self.gateway.address}",
            aws_access_key_id=self.key["access_key"],
            aws_secret_access_key=self.key["secret_key"],
            config=Config(region_name="us-east-1", retries={"total_max_attempts": 1}, proxies={}),
        )

    def settle(self, program: str) -> Any:
        """The status, once all nodes are up and the cluster is healthy."""

        def status() -> Any:
            return json.loads(self.cli(program, "status", "--wait-healthy=3m", "--json"))

        return until("all are up", status, lambda now: [node["state"] for node in now["nodes"]] == ["up"] * NODES)
