"""Who is served, how they address the gateway, and what it refuses to pretend."""

import json
import re
import subprocess
import urllib.error
import urllib.request
from datetime import UTC, datetime
from typing import Any

import pytest

from checks import etag, keys, read, refused
from cluster import DOMAIN, READER, TOKEN, WRITER, Cluster, Daemon


def fetch(url: str, method: str = "GET", body: bytes | None = None, **headers: str) -> tuple[int, bytes]:
    """The status, with the body or the code of the error in it."""
    named = {name.replace("_", "-"): value for name, value in headers.items()}
    try:
        with urllib.request.urlopen(urllib.request.Request(url, body, named, method=method), timeout=30) as response:
            return response.status, response.read()
    except urllib.error.HTTPError as error:
        return error.code, b"".join(re.findall(rb"<Code>(.*)</Code>", error.read()))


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


def test_a_gateway_without_keys_does_not_start(cluster: Cluster) -> None:
    with pytest.raises(RuntimeError, match="REGROW_S3_ACCESS_KEY"):
        cluster.start("gateway", "keyless")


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
    assert fetch(put, "PUT", b"", content_type="text/plain", x_amz_content_sha256="0" * 64)[0] in (400, 501)
    assert fetch(get) == (200, b"data")
    assert fetch(get, range="bytes=1-", if_range=etag(b"data")) == (206, b"ata")
    assert fetch(get, range="bytes=1-", if_range=etag(b"old")) == (200, b"data")
    assert fetch(get.replace("a%20b", "private")) == (403, b"SignatureDoesNotMatch")
    assert fetch(get, "DELETE") == (403, b"SignatureDoesNotMatch")
    assert fetch(presign("get_object", 8 * 86_400)) == (400, b"AuthorizationQueryParametersError")
    assert fetch(presign("get_object", 0)) == (403, b"AccessDenied")
    with urllib.request.urlopen(presign("get_object", ResponseContentType="text/csv"), timeout=30) as response:
        assert response.headers["Content-Type"] == "text/csv"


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
        {"Tagging": "a=b"},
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


def test_an_unsupported_operation_is_not_taken_for_another(gateway: Daemon, s3: Any, bucket: str) -> None:
    with refused("NotImplemented"):
        s3.delete_bucket_metadata_configuration(Bucket=bucket)
    s3.put_object(Bucket=bucket, Key="k", Body=b"data")
    for operation, arguments in [
        (s3.rename_object, {"Key": "k", "RenameSource": "other"}),
        (s3.put_object, {"Key": "k", "Body": b"more", "WriteOffsetBytes": 4}),
        (s3.put_object_tagging, {"Key": "k", "Tagging": {"TagSet": []}}),
        (s3.put_bucket_versioning, {"VersioningConfiguration": {"Status": "Enabled"}}),
        (s3.create_bucket, {"ObjectLockEnabledForBucket": True}),
        (s3.get_bucket_policy, {}),
    ]:
        with refused("NotImplemented"):
            operation(Bucket=bucket, **arguments)
    form = fetch(f"{gateway.url}/{bucket}", "POST", b"--x--", content_type="multipart/form-data; boundary=x")
    assert form == (501, b"NotImplemented")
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
