"""A cluster of release 1 is upgraded one process at a time, while that release's own client uses it."""

import hashlib
import json
import os
import random
import subprocess
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pytest

from commands import environment, run, until

OLD, NEW = os.environ["OLD_BINARY"], os.environ["NEW_BINARY"]
TOKEN = {"REGROW_TOKEN": "token-of-the-cluster"}
NODES = 7
SIZES = [0, 100, 4096, 70_000, 1 << 20, (4 << 20) + 1]
KEYS_A_CLIENT = 25
# Each client gets through this many steps between two steps of the upgrade.
STEPS_BETWEEN = 10


@dataclass
class Daemon:
    role: str
    folder: Path
    flags: list[str]
    address: str = "127.0.0.1:0"
    process: subprocess.Popen[bytes] | None = None

    def command(self, program: str) -> list[str]:
        place = [f"--listen={self.address}", f"--dir={self.folder}"]
        return [program, self.role, "--supervised", "--json", *place, *self.flags]

    def start(self, program: str) -> None:
        with self.folder.with_suffix(".log").open("ab") as log:
            pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
            self.process = subprocess.Popen(self.command(program), env=environment(TOKEN), **pipes)
        assert self.process.stdout
        self.address = json.loads(self.process.stdout.readline())["url"].removeprefix("http://")

    def stop(self) -> None:
        if self.process:
            self.process.terminate()
            self.process.communicate()
        self.process = None


class Cluster:
    def __init__(self, folder: Path) -> None:
        self.coordinator = Daemon("coordinator", folder / "coordinator", [])
        self.coordinator.start(OLD)
        self.url = f"--coordinator={self.coordinator.address}"
        self.nodes = [Daemon("node", folder / f"node{n}", [self.url, f"--name=node{n}"]) for n in range(NODES)]
        for node in self.nodes:
            node.start(OLD)

    def cli(self, program: str, *args: str, stdin: bytes = b"") -> bytes:
        return run(program, *args, self.url, env=TOKEN, stdin=stdin)

    def settle(self, program: str = NEW) -> Any:
        """The status, once all nodes are up and the cluster is healthy."""

        def status() -> Any:
            return json.loads(self.cli(program, "status", "--wait-healthy=3m", "--json"))

        return until("all are up", status, lambda now: [node["state"] for node in now["nodes"]] == ["up"] * NODES)


@dataclass
class Failure:
    command: str
    began: float
    ended: float
    message: str


@dataclass
class Client:
    """Puts, overwrites, deletes and reads keys that no other client has, with the program of release 1."""

    cluster: Cluster
    name: str
    rng: random.Random
    # What each key may hold: one digest, or None if it is deleted. After a write that failed, either is right.
    expected: dict[str, set[bytes | None]] = field(default_factory=dict)
    failures: list[Failure] = field(default_factory=list)
    wrong: list[str] = field(default_factory=list)
    steps: int = 0
    reads: int = 0

    def work(self, stop: threading.Event) -> None:
        while not stop.is_set():
            key = f"load/{self.name}/{self.rng.randrange(KEYS_A_CLIENT)}"
            exists = None not in self.expected.setdefault(key, {None})
            command = self.rng.choice(["put", "put", "get", "get", "get", "rm"]) if exists else "put"
            began = time.monotonic()
            try:
                self.step(command, key)
            except RuntimeError as error:
                self.failures.append(Failure(command, began, time.monotonic(), str(error)))
            self.steps += 1

    def step(self, command: str, key: str) -> None:
        if command == "get":
            self.read(OLD, key)
            return
        data = self.rng.randbytes(self.rng.choice(SIZES))
        outcome = hashlib.sha256(data).digest() if command == "put" else None
        self.expected[key].add(outcome)
        self.cluster.cli(OLD, *(["put", "-"] if command == "put" else ["rm"]), key, stdin=data)
        self.expected[key] = {outcome}

    def read(self, program: str, key: str) -> None:
        if hashlib.sha256(self.cluster.cli(program, "get", key, "-")).digest() not in self.expected[key]:
            self.wrong.append(key)
        self.reads += 1

    def check_all(self, program: str) -> None:
        listing = json.loads(self.cluster.cli(program, "ls", f"load/{self.name}/", "--json"))
        stored = {f"load/{entry['key']}" for entry in listing}
        self.wrong += [key for key, digests in self.expected.items() if key not in stored and None not in digests]
        for key in stored:
            self.read(program, key)


@pytest.fixture
def cluster(tmp_path: Path) -> Iterator[Cluster]:
    cluster = Cluster(tmp_path)
    yield cluster
    for daemon in (*cluster.nodes, cluster.coordinator):
        daemon.stop()


def let_work(clients: list[Client], steps: int) -> None:
    before = [client.steps for client in clients]

    def fewest_new_steps() -> int:
        return min(client.steps - earlier for client, earlier in zip(clients, before, strict=True))

    until("every client has worked", fewest_new_steps, lambda fewest: fewest >= steps)


def check_no_way_back(daemon: Daemon) -> None:
    command = daemon.command(OLD)
    refused = subprocess.run(command, env=environment(TOKEN), stdin=subprocess.DEVNULL, capture_output=True, timeout=60)
    assert refused.returncode != 0 and b"format version 3" in refused.stderr, refused.stderr


def test_nothing_is_lost_and_reads_go_on(cluster: Cluster) -> None:
    seed = int(os.environ.get("SEED", random.getrandbits(32)))
    print(f"SEED={seed}")
    cluster.settle(OLD)
    # These are not written again, so each has to be converted with its nodes.
    untouched = {f"old/{size}": random.Random(seed).randbytes(size) for size in SIZES}
    for key, data in untouched.items():
        cluster.cli(OLD, "put", "-", key, stdin=data)
    cluster.cli(OLD, "mb", "load")
    clients = [Client(cluster, f"client{number}", random.Random(seed + number)) for number in range(3)]
    stop = threading.Event()
    threads = [threading.Thread(target=client.work, args=[stop]) for client in clients]
    for thread in threads:
        thread.start()
    try:
        let_work(clients, 2 * KEYS_A_CLIENT)
        restart_began = time.monotonic()
        cluster.coordinator.stop()
        cluster.coordinator.start(NEW)
        versions = {node["version"] for node in cluster.settle()["nodes"]}
        restart_ended = time.monotonic()
        assert versions == {"0.1.0"}
        for count, node in enumerate(cluster.nodes, 1):
            let_work(clients, STEPS_BETWEEN)
            node.stop()
            let_work(clients, 3)
            node.start(NEW)
            status = cluster.settle()
            assert [node["version"] for node in status["nodes"]].count(status["version"]) == count
        until("all are converted", cluster.settle, lambda now: all(n["layout"] == "volumes" for n in now["nodes"]))
        let_work(clients, STEPS_BETWEEN)
    finally:
        stop.set()
        for thread in threads:
            thread.join()

    failures = [failure for client in clients for failure in client.failures]
    steps, reads = sum(client.steps for client in clients), sum(client.reads for client in clients)
    print(f"{steps} commands, of which {reads} were reads; {len(failures)} failed")
    assert [failure for failure in failures if failure.ended < restart_began or failure.began > restart_ended] == []
    assert json.loads(cluster.cli(NEW, "scrub", "--json"))["shards_damaged"] == 0
    for program in (OLD, NEW):
        assert [key for key, data in untouched.items() if cluster.cli(program, "get", key, "-") != data] == []
        for client in clients:
            client.check_all(program)
    assert [key for client in clients for key in client.wrong] == []

    for daemon in (cluster.nodes[0], cluster.coordinator):
        daemon.stop()
        check_no_way_back(daemon)
