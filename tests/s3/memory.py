"""Measures a gateway's peak memory while a large object is put, and then read slowly."""

import argparse
import hashlib
import http.client
import random
import tempfile
import time
import urllib.parse
from collections.abc import Iterator
from pathlib import Path

from cluster import MIB, Cluster, Daemon, isolate

SLOW_SECONDS = 30
SLOW_PIECE = 100 << 10


def peak_mib(gateway: Daemon) -> int:
    status = Path(f"/proc/{gateway.process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) >> 10


def measure(cluster: Cluster, mebibytes: int) -> None:
    gateway = cluster.gateway(f"gateway-{mebibytes}")
    s3 = gateway.client(signature_version="s3v4")
    name = {"Bucket": f"memory-{mebibytes}", "Key": "object"}
    s3.create_bucket(Bucket=name["Bucket"])
    idle, sent, received = peak_mib(gateway), hashlib.sha256(), hashlib.sha256()

    def pieces() -> Iterator[bytes]:
        noise = random.randbytes(MIB - 8)
        for number in range(mebibytes):
            piece = number.to_bytes(8, "big") + noise
            sent.update(piece)
            yield piece

    def request(method: str, body: Iterator[bytes] | None, length: int) -> http.client.HTTPResponse:
        url = s3.generate_presigned_url(f"{method.lower()}_object", name).removeprefix(gateway.url)
        connection = http.client.HTTPConnection(urllib.parse.urlsplit(gateway.url).netloc)
        connection.request(method, url, body, {"Content-Length": str(length)})
        response = connection.getresponse()
        if response.status != 200:
            raise SystemExit(f"{method} failed: {response.read()!r}")
        return response

    request("PUT", pieces(), mebibytes * MIB)
    after_put = peak_mib(gateway)
    response = request("GET", None, 0)
    for _ in range(SLOW_SECONDS * 10):
        received.update(response.read(SLOW_PIECE))
        time.sleep(0.1)
    after_slow = peak_mib(gateway)
    while piece := response.read(MIB):
        received.update(piece)
    if received.digest() != sent.digest():
        raise SystemExit("the object came back changed")
    print(
        f"{mebibytes} MiB object, peak MiB: idle {idle}, after the put {after_put}, "
        f"after {SLOW_SECONDS} s at 1 MB/s {after_slow}, after the rest {peak_mib(gateway)}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("regrow", type=Path, help="the binary")
    parser.add_argument("sizes", type=int, nargs="*", default=[256, 5120], help="of the objects, in MiB")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory:
        isolate(Path(directory))
        cluster = Cluster(arguments.regrow.resolve(), Path(directory), spill_above="64KiB")
        try:
            for size in arguments.sizes:
                measure(cluster, size)
        finally:
            cluster.stop()


if __name__ == "__main__":
    main()
