"""Running programs, and waiting for things to happen."""

import os
import subprocess
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

ROOT = Path(__file__).resolve().parent.parent
# Only a test that fails waits this long.
PATIENCE_SECONDS = 180

T = TypeVar("T")


def environment(extra: Mapping[str, str]) -> dict[str, str]:
    """This process's variables, without the settings of whoever runs the tests."""
    theirs = ("REGROW_", "COMPOSE_", "CLUSTER_", "AWS_")
    return {name: value for name, value in os.environ.items() if not name.startswith(theirs)} | dict(extra)


def run(*args: str | Path, env: Mapping[str, str] | None = None, stdin: bytes = b"", timeout: float = 900) -> bytes:
    """The output of a command that must succeed, run in the repository's root."""
    ran = subprocess.run(args, env=environment(env or {}), input=stdin, capture_output=True, cwd=ROOT, timeout=timeout)
    if ran.returncode != 0:
        output = (ran.stdout[-3000:] + ran.stderr[-3000:]).decode(errors="replace")
        raise RuntimeError(f"{' '.join(map(str, args))} failed:\n{output}")
    return ran.stdout


def until(what: str, probe: Callable[[], T], test: Callable[[T], object]) -> T:
    """Polls until a value passes the test."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not test(value := probe()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting until {what}; last saw {value}")
        time.sleep(0.25)
    return value
