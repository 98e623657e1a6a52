"""CORS and forms, on the wire. `tests/browser` has the same in Chromium."""

import random
from typing import Any
from urllib.parse import parse_qs, urlsplit

import pytest

from checks import Answer, checksum, etag, fetch, keys, public_policy, read, refused, send
from cluster import MIB, READER, Cluster, Daemon

ORIGIN = "https://app.example.com"
BOUNDARY = "a-boundary-that-no-file-has"


def post(form: dict[str, Any], data: bytes = b"data", **changes: str) -> Answer:
    def part(disposition: str, value: bytes) -> bytes:
        return f"--{BOUNDARY}\r\nContent-Disposition: form-data; {disposition}\r\n\r\n".encode() + value + b"\r\n"

    parts = [part(f'name="{name}"', value.encode()) for name, value in (form["fields"] | changes).items()]
    parts += [part('name="file"; filename="chat é.png"', data), part('name="submit"', b"ignored")]
    body = b"".join(parts) + f"--{BOUNDARY}--\r\n".encode()
    return send(form["url"], "POST", body, content_type=f"multipart/form-data; boundary={BOUNDARY}")


def form_with(s3: Any, bucket: str, fields: dict[str, str]) -> Any:
    return s3.generate_presigned_post(bucket, "k", fields, [{name: value} for name, value in fields.items()])


def test_cors_is_put_read_applied_and_deleted(gateway: Daemon, s3: Any, bucket: str) -> None:
    url = f"{gateway.url}/{bucket}/k"

    def preflight(origin: str, method: str, headers: str = "") -> Answer:
        asked = {"access_control_request_method": method, "access_control_request_headers": headers}
        return send(url, "OPTIONS", origin=origin, **asked)

    assert preflight(ORIGIN, "PUT").outcome() == (403, b"AccessForbidden")
    rule = {"AllowedOrigins": ["https://*.example.com"], "AllowedMethods": ["GET", "PUT"], "MaxAgeSeconds": 60}
    rule |= {"AllowedHeaders": ["Content-*"], "ExposeHeaders": ["ETag"], "ID": "app"}
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": [rule]})
    assert s3.get_bucket_cors(Bucket=bucket)["CORSRules"] == [rule]

    allowed = preflight(ORIGIN, "PUT", "content-type")
    names = ["Allow-Origin", "Allow-Methods", "Allow-Headers", "Max-Age"]
    assert [allowed.headers[f"Access-Control-{name}"] for name in names] == [ORIGIN, "GET, PUT", "content-type", "60"]
    for answer in [
        preflight("https://example.org", "PUT"),
        preflight(ORIGIN, "DELETE"),
        preflight(ORIGIN, "PUT", "x-a"),
    ]:
        assert answer.status == 403 and "Access-Control-Allow-Origin" not in answer.headers
    assert fetch(url, "OPTIONS")[0] == 400
    # CORS lets a page read the refusal. It gives no access.
    denied = send(url, origin=ORIGIN)
    assert (denied.status, denied.headers["Access-Control-Allow-Origin"]) == (403, ORIGIN)
    assert "Origin" in send(url).headers["Vary"]

    with refused("InvalidRequest"):
        s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": [rule | {"AllowedMethods": ["PATCH"]}]})
    s3.delete_bucket_cors(Bucket=bucket)
    assert preflight(ORIGIN, "PUT").status == 403


@pytest.mark.parametrize("config", [{"signature_version": "s3v4"}, {}])
def test_a_form_is_held_to_every_condition(cluster: Cluster, gateway: Daemon, bucket: str, config: Any) -> None:
    s3 = gateway.client(cluster.create_key(bucket, "--bucket", bucket), **config)
    conditions = [["starts-with", "$Content-Type", "image/"], ["content-length-range", 4, 2 * MIB]]

    def presign(seconds: int = 60, client: Any = s3) -> Any:
        return client.generate_presigned_post(
            bucket, "up/${filename}", {"Content-Type": "image/png"}, conditions[:], seconds
        )

    form = presign()
    other_policy = presign(61)["fields"]["policy"]
    for answer, outcome in [
        (post(form, b"abc"), (400, b"EntityTooSmall")),
        (post(form, bytes(2 * MIB + 1)), (400, b"EntityTooLarge")),
        (post(form, key="elsewhere"), (403, b"AccessDenied")),
        (post(form, **{"Content-Type": "text/html"}), (403, b"AccessDenied")),
        (post(form, **{"x-amz-meta-extra": "1"}), (403, b"AccessDenied")),
        (post(form, policy=other_policy), (403, b"SignatureDoesNotMatch")),
        (post(form | {"url": f"{gateway.url}/another-bucket"}), (403, b"AccessDenied")),
        (post(form | {"fields": {"key": "up/a"}}), (403, b"AccessDenied")),
        (post(presign(-1)), (403, b"AccessDenied")),
        (post(presign(client=gateway.client(READER, **config))), (403, b"AccessDenied")),
    ]:
        assert answer.outcome() == outcome
    assert keys(s3, bucket) == []

    data = random.randbytes(2 * MIB)
    stored = post(form, data)
    assert (stored.status, stored.headers["ETag"]) == (204, etag(data))
    assert stored.headers["Location"] == f"{gateway.url}/{bucket}/up/chat%20%C3%A9.png"
    got = s3.get_object(Bucket=bucket, Key="up/chat é.png")
    assert (got["ContentType"], got["Body"].read()) == ("image/png", data)


def test_the_fields_of_a_form_mean_what_the_headers_of_a_put_do(s3: Any, bucket: str) -> None:
    tagging = "<Tagging><TagSet><Tag><Key>a b</Key><Value>1&amp;</Value></Tag></TagSet></Tagging>"
    fields = {"acl": "private", "Cache-Control": "no-store", "x-amz-meta-by": "me", "tagging": tagging}
    assert post(form_with(s3, bucket, fields)).status == 204
    head = s3.head_object(Bucket=bucket, Key="k")
    assert (head["CacheControl"], head["Metadata"]) == ("no-store", {"by": "me"})
    assert s3.get_object_tagging(Bucket=bucket, Key="k")["TagSet"] == [{"Key": "a b", "Value": "1&"}]
    for field, outcome in [
        ({"acl": "public-read"}, (501, b"NotImplemented")),
        ({"x-amz-server-side-encryption": "AES256"}, (501, b"NotImplemented")),
        ({"x-amz-checksum-sha256": checksum("SHA256", b"data")}, (400, b"BadDigest")),
    ]:
        assert post(form_with(s3, bucket, field), b"other").outcome() == outcome
    assert read(s3, bucket, "k") == b"data"


def test_a_checksum_in_a_form_needs_no_condition_and_is_kept(s3: Any, bucket: str) -> None:
    right = checksum("SHA256", b"data")
    fields = {"x-amz-checksum-algorithm": "SHA256", "x-amz-checksum-sha256": right}
    assert post(form_with(s3, bucket, {}), b"other", **fields).outcome() == (400, b"BadDigest")
    stored = post(form_with(s3, bucket, {}), b"data", **fields)
    assert (stored.status, stored.headers["x-amz-checksum-sha256"]) == (204, right)
    head = s3.head_object(Bucket=bucket, Key="k", ChecksumMode="ENABLED")
    assert (head["ChecksumSHA256"], head["ChecksumType"]) == (right, "FULL_OBJECT")


def test_public_read_is_accepted_where_the_policy_grants_it(s3: Any, bucket: str) -> None:
    s3.put_bucket_policy(Bucket=bucket, Policy=public_policy(bucket, "k"))
    s3.put_object(Bucket=bucket, Key="private")
    private = s3.get_object_acl(Bucket=bucket, Key="private")
    everyone = {"Type": "Group", "URI": "http://acs.amazonaws.com/groups/global/AllUsers"}

    def granting(permission: str) -> dict[str, Any]:
        grants = [*private["Grants"], {"Grantee": everyone, "Permission": permission}]
        return {"AccessControlPolicy": {"Owner": private["Owner"], "Grants": grants}}

    for call, options in [
        (s3.put_object, {"ACL": "public-read"}),
        (s3.copy_object, {"ACL": "public-read", "CopySource": f"{bucket}/private"}),
        (s3.create_multipart_upload, {"ACL": "public-read"}),
        (s3.put_object_acl, {"ACL": "public-read"}),
        (s3.put_object_acl, granting("READ")),
    ]:
        call(Bucket=bucket, Key="k", **options)
        with refused("NotImplemented"):
            call(Bucket=bucket, Key="private", **options)
    for more in ({"ACL": "public-read-write"}, granting("WRITE")):
        with refused("NotImplemented"):
            s3.put_object_acl(Bucket=bucket, Key="k", **more)
    with refused("NotImplemented"):
        s3.put_bucket_acl(Bucket=bucket, ACL="public-read")
    assert post(form_with(s3, bucket, {"acl": "public-read"})).status == 204


def test_a_form_chooses_its_answer(s3: Any, bucket: str) -> None:
    assert post(form_with(s3, bucket, {"success_action_status": "200"})).outcome() == (200, b"")
    created = post(form_with(s3, bucket, {"success_action_status": "201"}))
    assert created.status == 201 and b"<Key>k</Key>" in created.body
    redirected = post(form_with(s3, bucket, {"success_action_redirect": f"{ORIGIN}/done?a=1"}))
    expected = {"a": ["1"], "bucket": [bucket], "key": ["k"], "etag": [etag(b"data")]}
    assert (redirected.status, parse_qs(urlsplit(redirected.headers["Location"]).query)) == (303, expected)
