"""What release 2 has stored opens whole, and a restart of all daemons fails requests cleanly."""

import json
import os
import random
import subprocess
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import pytest
from botocore.exceptions import ClientError, ConnectionError, HTTPClientError, IncompleteReadError

from commands import until
from daemons import NODES, Cluster, Daemon

OLD, NEW = os.environ["OLD_BINARY"], os.environ["NEW_BINARY"]
SIZES = [0, 100, 4096, 70_000, 1 << 20, (4 << 20) + 1]
PROFILES = {
    "nmbr": "nmbr:n=6,k=4,d=5",
    "reed-solomon": "rs:n=5,k=3",
    "clay": "clay:n=6,k=4",
    "transfer": "pm-mbr:n=6,k=4,d=5,form=transfer",
}
KEYS_A_WORKER = 10
LIFECYCLE = {"Rules": [{"ID": "tmp", "Status": "Enabled", "Filter": {"Prefix": "tmp/"}, "Expiration": {"Days": 30}}]}


@pytest.fixture
def rng() -> random.Random:
    seed = int(os.environ.get("SEED", random.getrandbits(32)))
    print(f"SEED={seed}")
    return random.Random(seed)


@pytest.fixture
def cluster(tmp_path: Path) -> Iterator[Cluster]:
    cluster = Cluster(tmp_path, OLD)
    yield cluster
    for daemon in cluster.daemons():
        daemon.stop()


def restart_all(cluster: Cluster) -> None:
    """As `systemctl restart` on every host at once."""
    with ThreadPoolExecutor(len(cluster.daemons())) as pool:
        list(pool.map(lambda daemon: daemon.restart(NEW), cluster.daemons()))


def fill(cluster: Cluster, rng: random.Random) -> None:
    cluster.make_buckets(OLD, PROFILES)
    s3 = cluster.s3()
    for bucket in PROFILES:
        s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration=LIFECYCLE)
        for size in SIZES:
            for key in ("kept", "replaced", "replaced", "deleted"):
                attributes = {"Metadata": {"size": str(size)}, "Tagging": f"kind={key}"}
                s3.put_object(Bucket=bucket, Key=f"{key}/{size}", Body=rng.randbytes(size), **attributes)
            s3.delete_object(Bucket=bucket, Key=f"deleted/{size}")
        upload = {"Bucket": bucket, "Key": "in parts"}
        upload["UploadId"] = s3.create_multipart_upload(**upload)["UploadId"]
        etags = [s3.upload_part(**upload, PartNumber=n, Body=rng.randbytes(5 << 20))["ETag"] for n in (1, 2)]
        parts = [{"PartNumber": n, "ETag": etag} for n, etag in enumerate(etags, 1)]
        s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})


def contents(cluster: Cluster) -> dict[str, Any]:
    """All that S3 shows of the buckets and their objects."""
    s3 = cluster.s3()
    found = {}
    for bucket in (entry["Name"] for entry in s3.list_buckets()["Buckets"]):
        found[bucket] = s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"]
        for key in (entry["Key"] for entry in s3.list_objects_v2(Bucket=bucket)["Contents"]):
            got = s3.get_object(Bucket=bucket, Key=key)
            tags = s3.get_object_tagging(Bucket=bucket, Key=key)["TagSet"]
            found[f"{bucket}/{key}"] = (got["Body"].read(), got["ETag"], got["LastModified"], got["Metadata"], tags)
    return found


def differences(found: dict[str, Any], expected: dict[str, Any]) -> list[str]:
    return [name for name in found.keys() | expected.keys() if found.get(name) != expected.get(name)]


def check_no_way_back(daemon: Daemon) -> None:
    daemon.stop()
    refused = subprocess.run(daemon.command(OLD), env=daemon.environment(), input=b"", capture_output=True, timeout=60)
    assert refused.returncode != 0 and b"format version 3" in refused.stderr, refused.stderr


def test_the_directories_of_release_2_open_whole(cluster: Cluster, rng: random.Random) -> None:
    fill(cluster, rng)
    stored = contents(cluster)
    assert len(stored) == len(PROFILES) * (2 * len(SIZES) + 2)

    cluster.coordinator.restart(NEW)
    for node in cluster.nodes:
        until("the old node says why it is refused", node.log, lambda log: "the protocol of regrow 0.1" in log)
        node.restart(NEW)
    status = cluster.settle(NEW)
    assert [node["version"] for node in status["nodes"]] == [status["version"]] * NODES
    assert differences(contents(cluster), stored) == [], "the old gateway is a client that states no version"
    cluster.gateway.restart(NEW)
    assert differences(contents(cluster), stored) == []
    assert json.loads(cluster.cli(NEW, "scrub", "--json"))["shards_damaged"] == 0

    for node in cluster.nodes[:2]:
        check_no_way_back(node)
    assert differences(contents(cluster), stored) == [], "every object has its redundancy"
    check_no_way_back(cluster.coordinator)


@dataclass
class Worker:
    """Puts and reads keys that no other worker has."""

    s3: Any
    name: str
    rng: random.Random
    # What each key may hold. After a put that failed, its old bytes and its new ones are both right.
    expected: dict[str, list[bytes]] = field(default_factory=dict)
    success_times: list[float] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    def work(self, stop: threading.Event) -> None:
        while not stop.is_set():
            try:
                self.step(f"{self.name}/{self.rng.randrange(KEYS_A_WORKER)}")
                self.success_times.append(time.monotonic())
            except ClientError as error:
                assert error.response["ResponseMetadata"]["HTTPStatusCode"] == 503, error
                self.failures.append(error.response["Error"]["Code"])
            except (ConnectionError, HTTPClientError, IncompleteReadError) as error:
                self.failures.append(type(error).__name__)

    def step(self, key: str) -> None:
        if key in self.expected and self.rng.random() < 0.5:
            self.check(key)
            return
        data = self.rng.randbytes(self.rng.choice(SIZES))
        self.expected.get(key, []).append(data)
        self.s3.put_object(Bucket="load", Key=key, Body=data)
        self.expected[key] = [data]

    def check(self, key: str) -> None:
        is_right = self.s3.get_object(Bucket="load", Key=key)["Body"].read() in self.expected[key]
        assert is_right, key


def test_requests_fail_cleanly_while_all_daemons_restart(cluster: Cluster, rng: random.Random) -> None:
    cluster.make_buckets(OLD, {"load": PROFILES["nmbr"]})
    workers = [Worker(cluster.s3(), f"worker{number}", random.Random(rng.random())) for number in range(4)]
    stop = threading.Event()
    with ThreadPoolExecutor(len(workers)) as pool:
        running = [pool.submit(worker.work, stop) for worker in workers]

        def let_work() -> None:
            goals = [len(worker.success_times) + 2 * KEYS_A_WORKER for worker in workers]

            def have_worked() -> bool:
                for ended in (future for future in running if future.done()):
                    ended.result()
                return all(len(worker.success_times) >= goal for worker, goal in zip(workers, goals, strict=True))

            until("every worker has worked", have_worked, bool)

        try:
            let_work()
            # In the second, the requests are in flight at today's gateway.
            for restart in ("the upgrade", "a restart after it"):
                began = time.monotonic()
                restart_all(cluster)
                cluster.settle(NEW)
                let_work()
                times = sorted(moment for worker in workers for moment in worker.success_times if moment > began)
                pause = max(later - earlier for earlier, later in pairwise([began, *times]))
                kinds = sorted({failure for worker in workers for failure in worker.failures})
                print(f"{restart}: no request succeeded for {pause:.1f} s; failures: {kinds}")
                for worker in workers:
                    worker.failures.clear()
                let_work()
                assert [failure for worker in workers for failure in worker.failures] == []
        finally:
            stop.set()
    for worker, future in zip(workers, running, strict=True):
        future.result()
        for key in worker.expected:
            worker.check(key)
