"""What the tests of every topic ask."""

import base64
import hashlib
import http.client
import json
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

import pytest
from botocore.exceptions import ClientError


@contextmanager
def refused(code: str) -> Iterator[None]:
    with pytest.raises(ClientError) as caught:
        yield
    assert caught.value.response["Error"]["Code"] == code


@dataclass
class Answer:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def outcome(self) -> tuple[int, bytes]:
        """The status, with the body or the code of the error in it."""
        return self.status, self.body if self.status < 400 else b"".join(re.findall(rb"<Code>(.*)</Code>", self.body))


def send(url: str, method: str = "GET", body: bytes | None = None, **headers: str) -> Answer:
    """Sends a request as it stands. It adds no content type, and follows no redirect."""
    parts = urlsplit(url)
    connection = http.client.HTTPConnection(parts.netloc, timeout=30)
    try:
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        connection.request(method, f"{parts.path}?{parts.query}", body, named)
        response = connection.getresponse()
        return Answer(response.status, response.headers, response.read())
    finally:
        connection.close()


def fetch(url: str, method: str = "GET", body: bytes | None = None, **headers: str) -> tuple[int, bytes]:
    return send(url, method, body, **headers).outcome()


def public_policy(bucket: str, pattern: str = "*", *statements: dict[str, Any]) -> str:
    """A policy that lets anyone read the objects whose keys fit the pattern."""
    reading = {"Action": "s3:GetObject", "Resource": f"arn:aws:s3:::{bucket}/{pattern}"}
    allowed = [{"Effect": "Allow", "Principal": "*", **statement} for statement in (reading, *statements)]
    return json.dumps({"Version": "2012-10-17", "Statement": allowed})


def read(s3: Any, bucket: str, key: str, **options: Any) -> bytes:
    return bytes(s3.get_object(Bucket=bucket, Key=key, **options)["Body"].read())


def keys(s3: Any, bucket: str) -> list[str]:
    return [entry["Key"] for entry in s3.list_objects_v2(Bucket=bucket).get("Contents", [])]


def etag(data: bytes) -> str:
    return f'"{hashlib.md5(data).hexdigest()}"'


def digest(algorithm: str, data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4, "big") if algorithm == "CRC32" else hashlib.new(algorithm, data).digest()


def checksum(algorithm: str, data: bytes) -> str:
    return base64.b64encode(digest(algorithm, data)).decode()
