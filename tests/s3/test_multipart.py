"""Uploads in parts, through boto3."""

import hashlib
import io
import random
from pathlib import Path
from typing import Any

import pytest

from checks import checksum, digest, etag, keys, read, refused
from cluster import DOMAIN, MIB, Cluster, Daemon


def start(s3: Any, bucket: str, **options: Any) -> dict[str, str]:
    upload = s3.create_multipart_upload(Bucket=bucket, Key="k", **options)
    return {"Bucket": bucket, "Key": "k", "UploadId": upload["UploadId"]}


def send(s3: Any, upload: dict[str, str], number: int, data: bytes, **options: str) -> dict[str, Any]:
    answer = s3.upload_part(**upload, PartNumber=number, Body=data, **options)
    return {"PartNumber": number} | {name: answer[name] for name in answer if name.startswith(("ETag", "Checksum"))}


def complete(s3: Any, upload: dict[str, str], *parts: dict[str, Any], **options: Any) -> dict[str, Any]:
    return s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts}, **options)


def etag_of_parts(*parts: bytes) -> str:
    return f'"{hashlib.md5(b"".join(digest("MD5", part) for part in parts)).hexdigest()}-{len(parts)}"'


def test_managed_transfers_over_tls(tls_gateway: Daemon, certificates: Path, cluster: Cluster, bucket: str) -> None:
    s3 = tls_gateway.client(authority=certificates / "ca.pem")
    data, back = random.randbytes(9 * MIB), io.BytesIO()
    s3.upload_fileobj(io.BytesIO(data), bucket, "k")
    s3.copy({"Bucket": bucket, "Key": "k"}, bucket, "copy")
    s3.download_fileobj(bucket, "copy", back)
    assert back.getvalue() == data == cluster.command("get", f"{bucket}/k", "-")
    assert s3.head_object(Bucket=bucket, Key="copy")["ETag"] == etag_of_parts(data[: 8 * MIB], data[8 * MIB :])


def test_the_named_parts_make_the_object(s3: Any, bucket: str) -> None:
    big, small = random.randbytes(5 * MIB), b"tail"
    upload = start(s3, bucket, ContentType="video/webm", Metadata={"m": "1"})
    last = send(s3, upload, 10_000, small)
    replaced = send(s3, upload, 2, b"replaced")
    first = send(s3, upload, 2, big)
    spare = send(s3, upload, 5, b"left out")
    pages = s3.get_paginator("list_parts").paginate(**upload, PaginationConfig={"PageSize": 2})
    listed = [[(part["PartNumber"], part["ETag"]) for part in page["Parts"]] for page in pages]
    assert listed == [[(2, etag(big)), (5, etag(b"left out"))], [(10_000, etag(small))]]

    for code, parts, options in [
        ("InvalidPartOrder", [last, first], {}),
        ("InvalidPartOrder", [first, first], {}),
        ("InvalidPart", [replaced, last], {}),
        ("InvalidPart", [first, {**last, "PartNumber": 9}], {}),
        ("InvalidPart", [first, {**last, "ChecksumCRC32": "AAAAAA=="}], {}),
        ("EntityTooSmall", [first, spare, last], {}),
        ("MalformedXML", [], {}),
        ("InvalidRequest", [first, last], {"MpuObjectSize": 1}),
        ("NoSuchKey", [first, last], {"IfMatch": etag(b"")}),
        ("NotImplemented", [first, last], {"IfNoneMatch": etag(b"")}),
    ]:
        with refused(code):
            complete(s3, upload, *parts, **options)
    assert keys(s3, bucket) == []

    for _repeat in range(2):
        assert complete(s3, upload, first, last, IfNoneMatch="*")["ETag"] == etag_of_parts(big, small)
    got = s3.get_object(Bucket=bucket, Key="k")
    assert (got["ContentType"], got["Metadata"], got["Body"].read()) == ("video/webm", {"m": "1"}, big + small)
    part = s3.get_object(Bucket=bucket, Key="k", PartNumber=2)
    assert (part["PartsCount"], part["Body"].read()) == (2, small)
    for number, code in [(3, "InvalidPart"), (0, "InvalidArgument"), (10_001, "InvalidArgument")]:
        with refused(code):
            read(s3, bucket, "k", PartNumber=number)
    with refused("NoSuchUpload"):
        complete(s3, upload, last)


@pytest.mark.parametrize(
    ("algorithm", "kind"), [("CRC32", "FULL_OBJECT"), ("CRC32", "COMPOSITE"), ("SHA256", "COMPOSITE")]
)
def test_the_checksums_of_parts_add_up(cluster: Cluster, s3: Any, bucket: str, algorithm: str, kind: str) -> None:
    pieces, field = [random.randbytes(5 * MIB), b"tail"], f"Checksum{algorithm}"
    if kind == "FULL_OBJECT":
        expected = checksum(algorithm, b"".join(pieces))
    else:
        expected = checksum(algorithm, b"".join(digest(algorithm, piece) for piece in pieces)) + "-2"
    upload = start(s3, bucket, ChecksumAlgorithm=algorithm, ChecksumType=kind)
    parts = [send(s3, upload, number, piece, ChecksumAlgorithm=algorithm) for number, piece in enumerate(pieces, 1)]
    with refused("BadDigest"):
        send(s3, upload, 2, b"tale", **{field: parts[1][field]})
    with refused("InvalidRequest"):
        send(s3, upload, 2, b"tale", ChecksumAlgorithm="SHA1")
    with refused("BadDigest"):
        complete(s3, upload, *parts, **{field: checksum(algorithm, b"other")})
    assert complete(s3, upload, *parts, **{field: expected})[field] == expected
    got = s3.get_object(Bucket=bucket, Key="k", ChecksumMode="ENABLED")
    assert (got[field], got["ChecksumType"], got["Body"].read()) == (expected, kind, b"".join(pieces))

    def described() -> list[str]:
        attributes = s3.get_object_attributes(Bucket=bucket, Key="k", ObjectAttributes=["Checksum", "ObjectParts"])
        assert attributes["Checksum"] == {field: expected.removesuffix("-2"), "ChecksumType": kind}
        return [part[field] for part in attributes["ObjectParts"]["Parts"]]

    assert described() == [checksum(algorithm, piece) for piece in pieces]
    for selection, shown in [
        ({}, expected),
        ({"Range": "bytes=0-"}, expected),
        ({"PartNumber": 1}, parts[0][field]),
        ({"PartNumber": 2}, parts[1][field]),
        ({"Range": "bytes=-4"}, parts[1][field]),
        ({"Range": "bytes=-5"}, None),
    ]:
        head = s3.head_object(Bucket=bucket, Key="k", ChecksumMode="ENABLED", **selection)
        assert (head.get(field), head.get("ChecksumType")) == (shown, shown and kind), selection
    cluster.command("recode", bucket, "--profile", "rs:n=5,k=3")
    assert described() == [part[field] for part in parts]


@pytest.mark.parametrize("style", ["path", "virtual"])
def test_the_location_of_a_completed_upload_is_its_url(gateway: Daemon, bucket: str, style: str) -> None:
    host = gateway.url.replace("http://127.0.0.1", DOMAIN)
    s3 = gateway.client(endpoint_url=f"http://{host}", s3={"addressing_style": style})
    upload = {"Bucket": bucket, "Key": "a b/é"}
    upload["UploadId"] = s3.create_multipart_upload(**upload)["UploadId"]
    root = f"{host}/{bucket}" if style == "path" else f"{bucket}.{host}"
    assert complete(s3, upload, send(s3, upload, 1, b"data"))["Location"] == f"http://{root}/a%20b/%C3%A9"


def test_a_part_is_copied_from_a_range(s3: Any, bucket: str) -> None:
    s3.put_object(Bucket=bucket, Key="source", Body=b"0123456789")
    upload = start(s3, bucket)
    copy = {**upload, "PartNumber": 1, "CopySource": f"{bucket}/source"}
    for bad in ["bytes=2-10", "bytes=2-", "2-4", "bytes=4-2", "bytes=0-1,3-4"]:
        with refused("InvalidRange" if bad == "bytes=2-10" else "InvalidArgument"):
            s3.upload_part_copy(**copy, CopySourceRange=bad)
    with refused("InvalidArgument"):
        s3.upload_part_copy(**copy | {"CopySource": ""})
    result = s3.upload_part_copy(**copy, CopySourceRange="bytes=2-4")["CopyPartResult"]
    complete(s3, upload, {"PartNumber": 1, "ETag": result["ETag"]})
    assert read(s3, bucket, "k") == b"234"


def test_an_aborted_upload_is_gone(s3: Any, bucket: str) -> None:
    upload = start(s3, bucket)
    part = send(s3, upload, 1, b"data")
    for number in (0, 10_001):
        with refused("InvalidArgument"):
            send(s3, upload, number, b"data")
    with refused("NoSuchUpload"):
        s3.abort_multipart_upload(**{**upload, "Key": "other"})
    s3.abort_multipart_upload(**upload)
    assert "Uploads" not in s3.list_multipart_uploads(Bucket=bucket)
    for gone in (upload, {**upload, "UploadId": "nonsense"}):
        with refused("NoSuchUpload"):
            send(s3, gone, 2, b"data")
        with refused("NoSuchUpload"):
            complete(s3, gone, part)
