"""The AWS CLI, rclone, restic and s3cmd carry a source tree there and back."""

import os
import random
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import pytest

from checks import fetch, keys
from cluster import MIB, WRITER, Cluster, Daemon, wait_until

PROJECT = Path(__file__).resolve().parents[2]
RECEIVED = "regrow_s3_received_bytes_total"

Upload = Callable[[Callable[[], object]], None]


def run(*command: str | Path, **variables: str) -> str:
    credentials = {"AWS_ACCESS_KEY_ID": WRITER[0], "AWS_SECRET_ACCESS_KEY": WRITER[1]}
    environment = {**os.environ, **credentials, "AWS_DEFAULT_REGION": "us-east-1", **variables}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=180)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def rclone(gateway: Daemon, *arguments: str | Path) -> str:
    remote = {
        "TYPE": "s3",
        "PROVIDER": "Other",
        "ENDPOINT": gateway.url,
        "ACCESS_KEY_ID": WRITER[0],
        "SECRET_ACCESS_KEY": WRITER[1],
        "UPLOAD_CUTOFF": "6M",
    }
    variables = {f"RCLONE_CONFIG_REGROW_{name}": value for name, value in remote.items()}
    return run("rclone", "--config=", "--retries=1", "--low-level-retries=1", *arguments, **variables)


def contents(root: Path) -> dict[Path, bytes]:
    return {path.relative_to(root): path.read_bytes() for path in root.rglob("*") if path.is_file()}


@pytest.fixture
def tree(tmp_path: Path) -> Path:
    """Some of this project's sources, with awkward names and files that go in parts."""
    root = tmp_path / "tree"
    for crate in ("cli", "codec", "gateway"):
        shutil.copytree(PROJECT / crate / "src", root / crate)
    (root / "empty").touch()
    (root / "a name + 100% & ü?.txt").write_text("awkward")
    for name in ("a.bin", "m.bin", "z.bin"):
        (root / name).write_bytes(random.randbytes(9 * MIB))
    # An object's time is in whole seconds, as in S3. A file from the second of its upload would look newer.
    for path in root.rglob("*"):
        os.utime(path, (1.5e9, 1.5e9))
    return root


@pytest.fixture(params=["healthy", "node killed half-way"])
def upload(request: pytest.FixtureRequest, cluster: Cluster, gateway: Daemon, tree: Path) -> Iterator[Upload]:
    """Runs the step of a test that stores the tree. A node that is killed stays dead to the test's end."""
    if request.param == "healthy":
        yield lambda step: step()
        return
    victim = random.randrange(len(cluster.nodes))

    def interrupted(step: Callable[[], object]) -> None:
        threshold = gateway.metric(RECEIVED) + sum(map(len, contents(tree).values())) // 3
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(step)
            wait_until(lambda: running.done() or gateway.metric(RECEIVED) > threshold, "a third is stored")
            cluster.nodes[victim].kill()
            at_death = gateway.metric(RECEIVED)
            running.result()
        assert gateway.metric(RECEIVED) > at_death, "the node outlived the upload"

    yield interrupted
    cluster.nodes[victim].kill()
    cluster.restart_node(victim)


def test_aws_s3_sync(gateway: Daemon, s3: Any, bucket: str, tree: Path, upload: Upload) -> None:
    def aws(*arguments: str | Path) -> str:
        command = [sys.executable, "-m", "awscli", "--endpoint-url", gateway.url, "s3", *arguments]
        return run(*command, AWS_MAX_ATTEMPTS="1")

    upload(lambda: aws("sync", tree, f"s3://{bucket}"))
    (tree / "empty").unlink()
    assert aws("sync", "--delete", "--no-progress", tree, f"s3://{bucket}").strip() == f"delete: s3://{bucket}/empty"
    aws("sync", f"s3://{bucket}", tree.with_name("back"))
    assert contents(tree.with_name("back")) == contents(tree)
    aws("rm", "--recursive", f"s3://{bucket}")
    assert keys(s3, bucket) == []


def test_rclone_sync_and_check(gateway: Daemon, bucket: str, tree: Path, upload: Upload) -> None:
    remote = f"regrow:{bucket}"
    upload(lambda: rclone(gateway, "sync", tree, remote))
    (tree / "empty").unlink()
    # rclone records a new time by copying the object onto itself.
    os.utime(tree / "cli" / "main.rs", (1e9, 1e9))
    rclone(gateway, "sync", tree, remote)
    report = rclone(gateway, "check", tree, remote)
    assert f" {len(contents(tree))} matching files" in report
    assert "could not be checked" not in report
    rclone(gateway, "sync", remote, tree.with_name("back"))
    assert contents(tree.with_name("back")) == contents(tree)
    assert (tree.with_name("back") / "cli" / "main.rs").stat().st_mtime == 1e9


def test_rclone_over_tls(tls_gateway: Daemon, certificates: Path, bucket: str, tree: Path) -> None:
    trust, remote = f"--ca-cert={certificates / 'ca.pem'}", f"regrow:{bucket}"
    chosen = ["--include=/a*", "--include=/empty", "--include=/gateway/**"]
    rclone(tls_gateway, trust, *chosen, "sync", tree, remote)
    assert " 0 differences found" in rclone(tls_gateway, trust, *chosen, "check", "--download", tree, remote)


def test_restic_backup_check_and_restore(gateway: Daemon, bucket: str, tree: Path, upload: Upload) -> None:
    def restic(*arguments: str | Path) -> str:
        options = ["--no-cache", "--pack-size=4", "--option=s3.connections=2"]
        return run("restic", f"--repo=s3:{gateway.url}/{bucket}", *options, *arguments, RESTIC_PASSWORD="password")

    restic("init")
    upload(lambda: restic("backup", tree))
    assert "no errors were found" in restic("check", "--read-data")
    restic("restore", "latest", "--target", tree.with_name("back"))
    assert contents(tree.with_name("back") / tree.relative_to("/")) == contents(tree)


def test_s3cmd_with_its_default_settings(gateway: Daemon, s3: Any, tree: Path) -> None:
    host = gateway.url.removeprefix("http://")
    # Without a file, it takes its key from the environment, and signs for the region US.
    connection = ["--config=/dev/null", "--no-ssl", f"--host={host}", f"--host-bucket={host}"]

    def s3cmd(*arguments: str | Path) -> str:
        return run("s3cmd", *connection, *arguments)

    remote = "s3://by-s3cmd"
    # It sends a file of more than 15 MiB in parts.
    (tree / "a.bin").write_bytes(random.randbytes(16 * MIB))
    s3cmd("mb", remote)
    s3cmd("sync", f"{tree}/", remote)
    assert "upload:" not in s3cmd("sync", f"{tree}/", remote)
    s3cmd("sync", f"{remote}/", f"{tree.with_name('back')}/")
    assert contents(tree.with_name("back")) == contents(tree)

    s3cmd("cp", f"{remote}/m.bin", f"{remote}/copy")
    s3cmd("mv", f"{remote}/copy", f"{remote}/moved")
    s3cmd("modify", "--add-header=Cache-Control:no-store", f"{remote}/moved")
    assert s3.head_object(Bucket="by-s3cmd", Key="moved")["CacheControl"] == "no-store"
    assert fetch(s3cmd("signurl", f"{remote}/moved", "+60").strip()) == (200, (tree / "m.bin").read_bytes())
    s3cmd("expire", remote, "--expiry-days=3", "--expiry-prefix=logs/")
    described = s3cmd("info", remote)
    assert "FULL_CONTROL" in described and "'logs/'" in described
    assert "FULL_CONTROL" in s3cmd("info", f"{remote}/moved")
    s3cmd("del", "--recursive", "--force", remote)
    s3cmd("rb", remote)
    assert remote not in s3cmd("ls")
