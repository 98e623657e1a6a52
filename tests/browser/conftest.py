"""A cluster of real processes, and a browser that has logged in to its dashboard."""

import json
import os
import random
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest
from playwright.sync_api import Browser, Page, expect, sync_playwright

from commands import PATIENCE_SECONDS, environment, run

BINARY = os.environ["BINARY"]
TOKENS = {"REGROW_TOKEN": "for-daemons", "REGROW_READ_TOKEN": "for-readers"}

expect.set_options(timeout=PATIENCE_SECONDS * 1000)


class Cluster:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self.url = ""

    def start(self, role: str, name: str, *flags: str) -> str:
        """Starts a daemon, which ends with this process at the latest, and returns its URL."""
        command = [BINARY, role, "--supervised", "--json", "--listen=127.0.0.1:0", *flags]
        if role != "gateway":
            command.append(f"--dir={self.folder / str(len(self.processes))}")
        process = subprocess.Popen(command, env=environment(TOKENS), stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.processes[name] = process
        assert process.stdout
        return str(json.loads(process.stdout.readline())["url"])

    def open(self, nodes: dict[str, str], *flags: str) -> None:
        """Starts a coordinator with these flags, and a node for each name in its zone."""
        self.url = self.start("coordinator", "coordinator", *flags)
        for name, zone in nodes.items():
            flags = (f"--name={name}", f"--zone={zone}", "--capacity=64MiB", "--reserve=64MiB")
            self.start("node", name, f"--coordinator={self.url}", *flags)

    def cli(self, *args: str, stdin: bytes = b"") -> Any:
        return json.loads(run(BINARY, *args, "--json", f"--coordinator={self.url}", env=TOKENS, stdin=stdin))

    def count_nodes_up(self) -> int:
        """`status` fails while the cluster is not healthy, and reports all the same."""
        command = [BINARY, "status", "--json", f"--coordinator={self.url}"]
        report = subprocess.run(command, env=environment(TOKENS), stdout=subprocess.PIPE).stdout
        return sum(node["state"] == "up" for node in json.loads(report)["nodes"])

    def put(self, name: str, size: int) -> None:
        self.cli("put", "-", name, stdin=random.randbytes(size))

    def kill(self, name: str) -> None:
        self.processes[name].kill()
        self.processes[name].wait()


@pytest.fixture
def cluster(tmp_path: Path) -> Iterator[Cluster]:
    cluster = Cluster(tmp_path)
    yield cluster
    for name in cluster.processes:
        cluster.kill(name)


@pytest.fixture(scope="session")
def browser() -> Iterator[Browser]:
    offline = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--disable-background-networking"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=offline)


@pytest.fixture
def page(browser: Browser, cluster: Cluster) -> Iterator[Page]:
    """A page that fails its test if a script throws, breaks the content policy or calls another origin."""
    page = browser.new_page(
        viewport={"width": 1280, "height": 800},
        http_credentials={"username": "anyone", "password": TOKENS["REGROW_READ_TOKEN"]},
        reduced_motion="reduce",
    )
    urls: list[str] = []
    errors: list[str] = []
    page.on("request", lambda request: urls.append(request.url))
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("console", lambda line: errors.append(line.text) if line.type == "error" else None)
    yield page
    page.close()
    assert [url for url in urls if not url.startswith(f"{cluster.url}/")] == []
    assert [error for error in errors if not error.startswith("Failed to load resource")] == []
