"""Who is served, how they address the gateway, and what it refuses to pretend."""

import json
import subprocess
import urllib.request
from datetime import UTC, datetime
from typing import Any
from urllib.parse import urlencode

import pytest
from botocore.auth import S3SigV4QueryAuth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from checks import checksum, etag, fetch, keys, read, refused
from cluster import DOMAIN, READER, TOKEN, WRITER, Cluster, Daemon


def test_nothing_is_served_without_a_right_signature(gateway: Daemon, s3: Any, bucket: str) -> None:
    s3.put_object(Bucket=bucket, Key="k", Body=b"data")
    for method, path in [("GET", ""), ("GET", bucket), ("GET", f"{bucket}/k"), ("DELETE", f"{bucket}/k")]:
        assert fetch(f"{gateway.url}/{path}", method) == (403, b"AccessDenied")
    with refused("InvalidAccessKeyId"):
        read(gateway.client(("nobody", WRITER[1])), bucket, "k")
    with refused("SignatureDoesNotMatch"):
        read(gateway.client((WRITER[0], READER[1])), bucket, "k")
    with refused("InvalidRequest"):
        read(gateway.client(signature_version="s3"), bucket, "k")
    assert read(gateway.client(region_name="eu-north-1"), bucket, "k") == b"data"


def test_a_read_only_key_changes_nothing(gateway: Daemon, s3: Any, bucket: str) -> None:
    s3.put_object(Bucket=bucket, Key="k", Body=b"data")
    reader = gateway.client(READER)
    for change, arguments in [
        (reader.put_object, {"Key": "k"}),
        (reader.copy_object, {"Key": "copy", "CopySource": f"{bucket}/k"}),
        (reader.delete_object, {"Key": "k"}),
        (reader.delete_objects, {"Delete": {"Objects": [{"Key": "k"}]}}),
        (reader.create_multipart_upload, {"Key": "k"}),
        (reader.create_bucket, {}),
        (reader.delete_bucket, {}),
    ]:
        with refused("AccessDenied"):
            change(Bucket=bucket, **arguments)
    assert (keys(reader, bucket), read(reader, bucket, "k")) == (["k"], b"data")


# Left to itself, boto3 presigns with version 2.
@pytest.mark.parametrize("config", [{"signature_version": "s3v4"}, {}])
def test_a_presigned_url_allows_one_thing_for_a_while(gateway: Daemon, bucket: str, config: dict[str, str]) -> None:
    s3 = gateway.client(**config)

    def presign(operation: str, seconds: int = 60, **options: str) -> str:
        return s3.generate_presigned_url(operation, {"Bucket": bucket, "Key": "a b", **options}, seconds)

    s3.put_object(Bucket=bucket, Key="private", Body=b"private")
    put, get = presign("put_object", ContentType="text/plain"), presign("get_object", 7 * 86_400)
    assert fetch(put, "PUT", b"data", content_type="text/plain") == (200, b"")
    assert fetch(put, "PUT", b"", content_type="text/plain", x_amz_copy_source=f"{bucket}/private")[0] == 403
    assert fetch(put, "PUT", b"", content_type="text/plain", x_amz_content_sha256="0" * 64)[0] in (400, 403)
    assert fetch(get) == fetch(get, authorization="") == (200, b"data")
    if not config:
        assert fetch(f"{get}&id=3&location=x") == (200, b"data")
    assert fetch(get, range="bytes=1-", if_range=etag(b"data")) == (206, b"ata")
    assert fetch(get, range="bytes=1-", if_range=etag(b"old")) == (200, b"data")
    assert fetch(get.replace("a%20b", "private")) == (403, b"SignatureDoesNotMatch")
    assert fetch(get, "DELETE") == (403, b"SignatureDoesNotMatch")
    assert fetch(presign("get_object", 8 * 86_400)) == (400, b"AuthorizationQueryParametersError")
    for seconds in (0, -1000):
        assert fetch(presign("get_object", seconds)) == (403, b"AccessDenied")
    for subresource in ("acl", "tagging", "attributes"):
        assert fetch(f"{get}&{subresource}") == (403, b"SignatureDoesNotMatch")
    with urllib.request.urlopen(presign("get_object", ResponseContentType="text/csv"), timeout=30) as response:
        assert response.headers["Content-Type"] == "text/csv"


def test_a_checksum_in_a_url_is_enforced_unless_it_is_of_no_bytes(gateway: Daemon, bucket: str) -> None:
    def put(crc32: str) -> tuple[int, bytes]:
        """As the JavaScript SDK presigns it."""
        query = urlencode(
            {"X-Amz-Content-Sha256": "UNSIGNED-PAYLOAD", "x-amz-checksum-crc32": crc32}
            | {"x-amz-sdk-checksum-algorithm": "CRC32", "x-id": "PutObject"}
        )
        request = AWSRequest("PUT", f"{gateway.url}/{bucket}/k?{query}")
        S3SigV4QueryAuth(Credentials(*WRITER), "s3", "auto").add_auth(request)
        return fetch(request.url, "PUT", b"data")

    assert put(checksum("CRC32", b"")) == put(checksum("CRC32", b"data")) == (200, b"")
    assert put(checksum("CRC32", b"other")) == (400, b"BadDigest")


def test_virtual_host_style(gateway: Daemon, s3: Any, bucket: str) -> None:
    endpoint = gateway.url.replace("127.0.0.1", DOMAIN)
    virtual = gateway.client(endpoint_url=endpoint, s3={"addressing_style": "virtual"}, signature_version="s3v4")
    virtual.put_object(Bucket=bucket, Key="-/healthz", Body=b"an object")
    url = virtual.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "-/healthz"})
    assert url.startswith(f"http://{bucket}.{DOMAIN}:")
    assert fetch(url) == (200, b"an object")
    assert keys(virtual, bucket) == keys(gateway.client(endpoint_url=endpoint), bucket) == ["-/healthz"]


@pytest.mark.parametrize(
    "wish",
    [
        {"ServerSideEncryption": "AES256"},
        {"ServerSideEncryption": "aws:kms", "SSEKMSKeyId": "id"},
        {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32},
        {"ObjectLockMode": "COMPLIANCE", "ObjectLockRetainUntilDate": datetime(2100, 1, 1, tzinfo=UTC)},
        {"ObjectLockLegalHoldStatus": "ON"},
        {"ACL": "public-read"},
        {"GrantRead": "id=other"},
        {"StorageClass": "GLACIER"},
        {"WebsiteRedirectLocation": "/other"},
        {"ExpectedBucketOwner": "123456789012"},
    ],
    ids=lambda wish: next(iter(wish)),
)
def test_an_unsupported_wish_is_refused(s3: Any, bucket: str, wish: dict[str, Any]) -> None:
    s3.put_object(Bucket=bucket, Key="source", ACL="private", StorageClass="STANDARD")
    for write, arguments in [
        (s3.put_object, {"Body": b"data"}),
        (s3.copy_object, {"CopySource": f"{bucket}/source"}),
        (s3.create_multipart_upload, {}),
    ]:
        with refused("NotImplemented"):
            write(Bucket=bucket, Key="k", **arguments, **wish)
    assert keys(s3, bucket) == ["source"]


def test_an_unsupported_operation_is_not_taken_for_another(s3: Any, bucket: str) -> None:
    with refused("NotImplemented"):
        s3.delete_bucket_metadata_configuration(Bucket=bucket)
    s3.put_object(Bucket=bucket, Key="k", Body=b"data")
    for operation, arguments in [
        (s3.rename_object, {"Key": "k", "RenameSource": "other"}),
        (s3.put_object, {"Key": "k", "Body": b"more", "WriteOffsetBytes": 4}),
        (s3.put_object_legal_hold, {"Key": "k", "LegalHold": {"Status": "ON"}}),
        (s3.put_object_acl, {"Key": "k", "ACL": "public-read"}),
        (s3.put_bucket_versioning, {"VersioningConfiguration": {"Status": "Enabled"}}),
        (s3.create_bucket, {"ObjectLockEnabledForBucket": True}),
        (s3.put_bucket_website, {"WebsiteConfiguration": {"IndexDocument": {"Suffix": "index.html"}}}),
    ]:
        with refused("NotImplemented"):
            operation(Bucket=bucket, **arguments)
    assert read(s3, bucket, "k") == b"data"


def test_health_is_open_and_metrics_need_a_token(gateway: Daemon, bucket: str) -> None:
    assert fetch(f"{gateway.url}/-/healthz") == (200, b"ok\n")
    assert fetch(f"{gateway.url}/-/metrics")[0] == 401
    _, metrics = fetch(f"{gateway.url}/-/metrics", authorization=f"Bearer {TOKEN}")
    assert b'regrow_requests_total{method="CreateBucket",code="200"}' in metrics


def test_the_fullest_log_has_no_secret_and_sigterm_is_a_clean_end(cluster: Cluster, bucket: str) -> None:
    gateway = cluster.gateway("talkative", log="trace,s3s=trace,s3s::ops=trace")
    url = gateway.client(signature_version="s3v4").generate_presigned_url("list_objects_v2", {"Bucket": bucket})
    unsigned, signature = url.split("X-Amz-Signature=")
    assert fetch(url)[0] == 200
    assert fetch(f"{unsigned}X-Amz-Signature={'0' * 64}")[0] == 403
    gateway.process.terminate()
    assert gateway.process.wait(30) == 0
    log = gateway.log.read_text()
    assert "ListObjectsV2" in log
    assert not [secret for secret in (signature, WRITER[1], TOKEN) if secret in log]


def test_dev_shows_a_key_that_works_and_keeps_it(cluster: Cluster) -> None:
    command = [cluster.regrow, "dev", "--json", "--nodes=1", "--listen=127.0.0.1:0", "--dir", cluster.directory / "dev"]
    seen = set()
    for _start in range(2):
        with subprocess.Popen(command, stdout=subprocess.PIPE) as dev:
            try:
                shown = json.loads(dev.stdout.readline())
                key = (shown["s3_access_key"], shown["s3_secret_key"])
                client = Daemon(dev, shown["gateway"]["url"], cluster.directory).client(key)
                assert client.list_buckets()["Buckets"] == []
                seen.add(key)
            finally:
                dev.terminate()
    assert len(seen) == 1
