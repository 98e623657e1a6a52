"""The configuration in docs/s3-proxy.md, in a real nginx."""

import io
import random
import re
import socket
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest
from botocore import auth

from checks import keys, read, refused
from cluster import DOMAIN, MIB, Daemon, wait_until

MANUAL = Path(__file__).resolve().parents[2] / "docs/s3-proxy.md"


@pytest.fixture
def nginx(gateway: Daemon, certificates: Path, tmp_path: Path) -> Iterator[int]:
    """The port on which it listens."""
    with socket.create_server(("127.0.0.1", 0)) as placeholder:
        port = placeholder.getsockname()[1]
    (server,) = re.findall(r"```nginx\n(.*?)```", MANUAL.read_text(), re.DOTALL)
    for written, here in [
        ("listen 443", f"listen 127.0.0.1:{port}"),
        ("s3.example.com", DOMAIN),
        ("/etc/ssl/s3", str(certificates / "daemon")),
        ("http://127.0.0.1:7480", gateway.url),
    ]:
        assert written in server
        server = server.replace(written, here)
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    folders = "".join(f"{kind}_temp_path {tmp_path / kind};" for kind in kinds)
    main = f"daemon off; master_process off; pid {tmp_path / 'pid'}; events {{}}"
    (tmp_path / "nginx.conf").write_text(f"{main} http {{ access_log off; {folders} {server} }}")
    process = subprocess.Popen(["/usr/sbin/nginx", "-e", "stderr", "-c", tmp_path / "nginx.conf"])
    try:
        wait_until(lambda: process.poll() is not None or (tmp_path / "pid").exists(), "nginx listens")
        assert process.poll() is None
        yield port
    finally:
        process.kill()
        process.wait()


@pytest.fixture
def proxied(gateway: Daemon, certificates: Path, nginx: int) -> Any:
    return gateway.client(authority=certificates / "ca.pem", endpoint_url=f"https://127.0.0.1:{nginx}")


def test_keys_and_metadata_pass_unchanged(proxied: Any, bucket: str) -> None:
    names = sorted(["a//b", "a/../b", "a b+c%2F", "é?#", "folder/"])
    metadata = {"under_score": "1", "with.dot": "2"} | {f"entry-{number}": "é".encode().hex() for number in range(80)}
    for key in names:
        proxied.put_object(Bucket=bucket, Key=key, Body=key.encode(), Metadata=metadata)
        got = proxied.get_object(Bucket=bucket, Key=key)
        assert (got["Body"].read(), got["Metadata"]) == (key.encode(), metadata)
    assert keys(proxied, bucket) == names


def test_large_objects_pass_and_refusals_come_back(proxied: Any, bucket: str) -> None:
    data = random.randbytes(9 * MIB)
    proxied.upload_fileobj(io.BytesIO(data), bucket, "parts")
    proxied.put_object(Bucket=bucket, Key="whole", Body=data)
    assert read(proxied, bucket, "parts") == read(proxied, bucket, "whole") == data
    with refused("NoSuchBucket"):
        proxied.put_object(Bucket="absent", Key="k", Body=data)


def test_a_client_may_sign_expect(proxied: Any, bucket: str, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(auth, "SIGNED_HEADERS_BLACKLIST", set(auth.SIGNED_HEADERS_BLACKLIST) - {"expect"})
    sent = []
    proxied.meta.events.register("before-send.s3", lambda request, **_: sent.append(request.headers["Authorization"]))
    proxied.put_object(Bucket=bucket, Key="k", Body=io.BytesIO(b"data"))
    assert b"expect;" in sent[0] and read(proxied, bucket, "k") == b"data"


def test_a_location_is_the_url_at_the_proxy(proxied: Any, nginx: int, bucket: str) -> None:
    upload = {"Bucket": bucket, "Key": "k"}
    upload["UploadId"] = proxied.create_multipart_upload(**upload)["UploadId"]
    part = {"PartNumber": 1, "ETag": proxied.upload_part(**upload, PartNumber=1, Body=b"data")["ETag"]}
    completed = proxied.complete_multipart_upload(**upload, MultipartUpload={"Parts": [part]})
    assert completed["Location"] == f"https://127.0.0.1:{nginx}/{bucket}/k"
