"""Buckets and whole objects, through boto3."""

import json
import random
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import pytest
from botocore.exceptions import ClientError

from checks import checksum, etag, keys, read, refused
from cluster import MIB, Cluster, Daemon

ATTRIBUTES = {
    "ContentType": "text/x-rust; charset=utf-8",
    "CacheControl": "max-age=60",
    "ContentDisposition": 'attachment; filename="a b.rs"',
    "ContentEncoding": "gzip",
    "ContentLanguage": "de",
    "Metadata": {"origin": "a test", "empty": ""},
}


def attributes(answer: dict[str, Any]) -> dict[str, Any]:
    return {name: answer.get(name) for name in ATTRIBUTES}


def test_the_life_of_a_bucket(s3: Any, bucket: str) -> None:
    assert bucket in [entry["Name"] for entry in s3.list_buckets()["Buckets"]]
    assert s3.head_bucket(Bucket=bucket)["BucketRegion"] == "us-east-1"
    assert s3.get_bucket_location(Bucket=bucket)["LocationConstraint"] is None
    assert "Status" not in s3.get_bucket_versioning(Bucket=bucket)
    s3.create_bucket(Bucket=bucket)
    with refused("BucketAlreadyOwnedByYou"):
        s3.create_bucket(Bucket=bucket, CreateBucketConfiguration={"LocationConstraint": "eu-north-1"})
    with refused("InvalidBucketName"):
        s3.create_bucket(Bucket="a_b")
    s3.put_object(Bucket=bucket, Key="k", Body=b"")
    with refused("BucketNotEmpty"):
        s3.delete_bucket(Bucket=bucket)
    s3.delete_object(Bucket=bucket, Key="k")
    s3.delete_object(Bucket=bucket, Key="k")
    with refused("NoSuchKey"):
        read(s3, bucket, "k")
    s3.delete_bucket(Bucket=bucket)
    with refused("404"):
        s3.head_bucket(Bucket=bucket)
    for operation in (s3.get_object, s3.put_object, s3.delete_object):
        with refused("NoSuchBucket"):
            operation(Bucket=bucket, Key="k")


@pytest.mark.parametrize("size", [0, 1, 70_000, 9 * MIB + 1])
@pytest.mark.parametrize("tls", [False, True])
def test_a_put_with_default_checksums_reads_back(
    s3: Any, tls_gateway: Daemon, certificates: Path, bucket: str, size: int, tls: bool
) -> None:
    client = tls_gateway.client(authority=certificates / "ca.pem") if tls else s3
    data, sent = random.randbytes(size), {}
    if tls:
        client.meta.events.register("before-send.s3.PutObject", lambda request, **_: sent.update(request.headers))
    assert client.put_object(Bucket=bucket, Key="k", Body=data, **ATTRIBUTES)["ETag"] == etag(data)
    assert not tls or sent["X-Amz-Content-SHA256"] == b"STREAMING-UNSIGNED-PAYLOAD-TRAILER"
    got = client.get_object(Bucket=bucket, Key="k")
    assert got["Body"].read() == data
    for answer in (got, client.head_object(Bucket=bucket, Key="k", ChecksumMode="ENABLED")):
        assert attributes(answer) == ATTRIBUTES
        assert (answer["ContentLength"], answer["ETag"]) == (size, etag(data))
        assert answer["ChecksumCRC32"] == checksum("CRC32", data)


@pytest.mark.parametrize(
    ("field", "right"),
    [
        ("ContentMD5", checksum("MD5", b"123456789")),
        ("ChecksumSHA1", checksum("SHA1", b"123456789")),
        ("ChecksumSHA256", checksum("SHA256", b"123456789")),
        # The check values of these CRCs.
        ("ChecksumCRC32", "y/Q5Jg=="),
        ("ChecksumCRC32C", "4waSgw=="),
        ("ChecksumCRC64NVME", "rosUhgp5mIg="),
    ],
)
def test_a_wrong_checksum_publishes_nothing(s3: Any, bucket: str, field: str, right: str) -> None:
    s3.put_object(Bucket=bucket, Key="k", Body=b"123456789", **{field: right})
    with refused("BadDigest"):
        s3.put_object(Bucket=bucket, Key="k", Body=b"123456780", **{field: right})
    with refused("InvalidDigest" if field == "ContentMD5" else "BadDigest"):
        s3.put_object(Bucket=bucket, Key="k", Body=b"other", **{field: "AAAA"})
    assert read(s3, bucket, "k") == b"123456789"


def test_limits_on_keys_and_metadata(s3: Any, bucket: str) -> None:
    s3.put_object(Bucket=bucket, Key="k" * 1024, Metadata={"m": "v" * 2047})
    with refused("KeyTooLongError"):
        s3.put_object(Bucket=bucket, Key="k" * 1025)
    with refused("MetadataTooLarge"):
        s3.put_object(Bucket=bucket, Key="k", Metadata={"m": "v" * 2048})
    assert keys(s3, bucket) == ["k" * 1024]


def test_ranges(s3: Any, bucket: str) -> None:
    data = random.randbytes(5 * MIB)
    size = len(data)
    s3.put_object(Bucket=bucket, Key="k", Body=data)
    for asked, first, last in [
        ("0-0", 0, 0),
        (f"100-{4 * MIB + 9}", 100, 4 * MIB + 9),
        ("-7", size - 7, size - 1),
        (f"{size - 3}-", size - 3, size - 1),
        (f"{size - 1}-{2 * size}", size - 1, size - 1),
    ]:
        got = s3.get_object(Bucket=bucket, Key="k", Range=f"bytes={asked}")
        assert got["Body"].read() == data[first : last + 1]
        for answer in (got, s3.head_object(Bucket=bucket, Key="k", Range=f"bytes={asked}")):
            assert answer["ResponseMetadata"]["HTTPStatusCode"] == 206
            assert answer["ContentRange"] == f"bytes {first}-{last}/{size}"
    s3.put_object(Bucket=bucket, Key="empty")
    for key, asked in [("k", f"{size}-"), ("k", "-0"), ("empty", "0-"), ("empty", "-1")]:
        with refused("InvalidRange"):
            read(s3, bucket, key, Range=f"bytes={asked}")


def test_conditional_reads(s3: Any, bucket: str) -> None:
    s3.put_object(Bucket=bucket, Key="k", Body=b"data")
    this, other = etag(b"data"), etag(b"other")
    written = s3.head_object(Bucket=bucket, Key="k")["LastModified"]
    assert s3.list_objects_v2(Bucket=bucket)["Contents"][0]["LastModified"] == written
    before = written - timedelta(seconds=1)
    for met in [
        {"IfMatch": f"{other}, {this}", "IfUnmodifiedSince": before},
        {"IfNoneMatch": other, "IfModifiedSince": written},
        {"IfModifiedSince": before, "IfUnmodifiedSince": written},
    ]:
        assert read(s3, bucket, "k", **met) == b"data"
    for code, unmet in [
        ("PreconditionFailed", {"IfMatch": other}),
        ("PreconditionFailed", {"IfUnmodifiedSince": before}),
        ("304", {"IfNoneMatch": f"W/{this}"}),
        ("304", {"IfModifiedSince": written}),
    ]:
        with refused(code):
            read(s3, bucket, "k", **unmet)


def test_one_of_many_conditional_writers_wins(s3: Any, bucket: str) -> None:
    def race(round_name: str, **condition: str) -> bytes:
        def attempt(number: int) -> bytes | None:
            body = f"{round_name} {number}".encode()
            try:
                s3.put_object(Bucket=bucket, Key="lock", Body=body, **condition)
            except ClientError as error:
                assert error.response["Error"]["Code"] == "PreconditionFailed"
                return None
            return body

        with ThreadPoolExecutor(8) as pool:
            (winner,) = filter(None, pool.map(attempt, range(8)))
        assert read(s3, bucket, "lock") == winner
        return winner

    first = race("create", IfNoneMatch="*")
    second = race("replace", IfMatch=etag(first))
    with refused("PreconditionFailed"):
        s3.delete_object(Bucket=bucket, Key="lock", IfMatch=etag(first))
    s3.delete_object(Bucket=bucket, Key="lock", IfMatch=etag(second))
    with refused("NoSuchKey"):
        s3.put_object(Bucket=bucket, Key="lock", IfMatch=etag(second))


def test_copies(s3: Any, bucket: str) -> None:
    data, source = random.randbytes(2 * MIB), {"Bucket": bucket, "Key": "a +%?ü"}
    s3.put_object(**source, Body=data, **ATTRIBUTES)
    result = s3.copy_object(Bucket=bucket, Key="b", CopySource=source)["CopyObjectResult"]
    assert (result["ETag"], result["ChecksumCRC32"]) == (etag(data), checksum("CRC32", data))
    assert attributes(s3.head_object(Bucket=bucket, Key="b")) == ATTRIBUTES
    assert read(s3, bucket, "b") == data

    with refused("InvalidRequest"):
        s3.copy_object(**source, CopySource=source)
    s3.copy_object(**source, CopySource=source, MetadataDirective="REPLACE", Metadata={"new": "1"})
    got = s3.get_object(**source)
    assert (got["Metadata"], got.get("CacheControl"), got["Body"].read()) == ({"new": "1"}, None, data)

    for unmet in [
        {"CopySourceIfMatch": etag(b"")},
        {"CopySourceIfNoneMatch": etag(data)},
        {"CopySourceIfUnmodifiedSince": datetime(2020, 1, 1, tzinfo=UTC)},
        {"IfNoneMatch": "*"},
    ]:
        with refused("PreconditionFailed"):
            s3.copy_object(Bucket=bucket, Key="b", CopySource=source, **unmet)
    with refused("NoSuchKey"):
        s3.copy_object(Bucket=bucket, Key="b", CopySource=f"{bucket}/missing")
    for no_source in ("", "/", bucket):
        with refused("InvalidArgument"):
            s3.copy_object(Bucket=bucket, Key="b", CopySource=no_source)
    assert read(s3, bucket, "b") == data


def test_a_batch_delete_reports_on_each_key(s3: Any, bucket: str) -> None:
    for key in [" a&<b> ", "a&<b>", "kept", "quiet"]:
        s3.put_object(Bucket=bucket, Key=key)
    objects = [{"Key": " a&<b> ", "VersionId": "null"}, {"Key": "missing"}, {"Key": "kept", "ETag": etag(b"other")}]
    answer = s3.delete_objects(Bucket=bucket, Delete={"Objects": objects})
    assert [entry["Key"] for entry in answer["Deleted"]] == [" a&<b> ", "missing"]
    assert [(entry["Key"], entry["Code"]) for entry in answer["Errors"]] == [("kept", "PreconditionFailed")]
    assert "Deleted" not in s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "quiet"}], "Quiet": True})
    with refused("MalformedXML"):
        s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "kept"}] * 1001})
    assert keys(s3, bucket) == ["a&<b>", "kept"]


def test_the_command_line_and_s3_see_the_same_objects(s3: Any, cluster: Cluster) -> None:
    data = random.randbytes(MIB + 1)
    cluster.command("put", "-", "not_for_dns/from cli", stdin=data)
    got = s3.get_object(Bucket="not_for_dns", Key="from cli")
    assert (got["ETag"], got["Body"].read()) == (etag(data), data)
    s3.put_object(Bucket="not_for_dns", Key="from s3", Body=data[1:])
    assert cluster.command("get", "not_for_dns/from s3", "-") == data[1:]
    listed = json.loads(cluster.command("ls", "not_for_dns", "--json"))
    assert [(entry["key"], entry["size"]) for entry in listed] == [("from cli", MIB + 1), ("from s3", MIB)]
