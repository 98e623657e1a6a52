"""A key for each application, and what a policy makes public."""

import json
from typing import Any

import pytest
from botocore.exceptions import ClientError

from checks import fetch, keys, public_policy, read, refused, send
from cluster import Cluster, Daemon

SAMPLE_OF_TYPE = {"string": "x", "integer": 1, "long": 1, "boolean": False, "blob": b"", "map": {}, "timestamp": 0}


def sample(shape: Any) -> Any:
    """The least that boto3 takes for a parameter."""
    if shape.type_name == "structure":
        names = list(shape.members)[:1] if shape.is_tagged_union else shape.required_members
        return {name: sample(shape.members[name]) for name in names}
    if shape.type_name == "list":
        return [sample(shape.member)]
    return shape.enum[0] if getattr(shape, "enum", None) else SAMPLE_OF_TYPE[shape.type_name]


def test_a_key_does_everything_in_its_own_buckets(cluster: Cluster, gateway: Daemon, bucket: str) -> None:
    own = f"{bucket}-own"
    app = gateway.client(cluster.create_key(own, "--bucket", own, "never-made"))
    app.create_bucket(Bucket=own)
    app.put_object(Bucket=own, Key="k", Body=b"data")
    app.copy_object(Bucket=own, Key="copy", CopySource=f"{own}/k")
    assert [entry["Name"] for entry in app.list_buckets()["Buckets"]] == [own]
    assert fetch(app.generate_presigned_url("get_object", {"Bucket": own, "Key": "copy"})) == (200, b"data")

    reader = gateway.client(cluster.create_key(f"{own}-reader", "--bucket", own, "--read-only"))
    assert (keys(reader, own), read(reader, own, "k")) == (["copy", "k"], b"data")
    with refused("AccessDenied"):
        reader.put_bucket_policy(Bucket=own, Policy=public_policy(own))
    app.delete_objects(Bucket=own, Delete={"Objects": [{"Key": "k"}, {"Key": "copy"}]})
    app.delete_bucket(Bucket=own)


def test_no_operation_of_boto3_tells_a_key_anything_of_another_bucket(
    cluster: Cluster, gateway: Daemon, s3: Any, bucket: str
) -> None:
    s3.put_object(Bucket=bucket, Key="x", Body=b"private")
    key = cluster.create_key(f"{bucket}-stranger", "--bucket", f"{bucket}-other")
    stranger = gateway.client(key, parameter_validation=False)
    tried = 0
    for method, name in stranger.meta.method_to_api_mapping.items():
        shape = stranger.meta.service_model.operation_model(name).input_shape
        if "Bucket" not in shape.required_members:
            continue
        tried += 1
        for target in (bucket, "no-such-bucket"):
            arguments = sample(shape) | {"Bucket": target}
            if "CopySource" in arguments:
                arguments["CopySource"] = f"{target}/x"
            with pytest.raises(ClientError) as caught:
                getattr(stranger, method)(**arguments)
            assert caught.value.response["ResponseMetadata"]["HTTPStatusCode"] == 403, name
    assert tried > 90
    assert read(s3, bucket, "x") == b"private"


def test_a_key_cannot_reach_another_bucket_from_its_own(
    cluster: Cluster, gateway: Daemon, s3: Any, bucket: str
) -> None:
    s3.put_object(Bucket=bucket, Key="k", Body=b"private", Tagging="secret=1")
    foreign_id = s3.create_multipart_upload(Bucket=bucket, Key="k")["UploadId"]
    own = f"{bucket}-own"
    app = gateway.client(cluster.create_key(own, "--bucket", own))
    app.create_bucket(Bucket=own)
    part = {"Bucket": own, "Key": "k", "PartNumber": 1}
    own_id = app.create_multipart_upload(Bucket=own, Key="k")["UploadId"]
    for source in (f"{bucket}/k", f"{bucket}/missing", "no-such-bucket/k"):
        with refused("AccessDenied"):
            app.copy_object(Bucket=own, Key="k", CopySource=source)
        with refused("AccessDenied"):
            app.upload_part_copy(**part, UploadId=own_id, CopySource=source)
    with refused("NoSuchUpload"):
        app.upload_part(**part, UploadId=foreign_id, Body=b"")
    for operation in (app.list_parts, app.abort_multipart_upload):
        with refused("NoSuchUpload"):
            operation(Bucket=own, Key="k", UploadId=foreign_id)

    # It may read what anyone may, which is the object and not its tags.
    s3.put_bucket_policy(Bucket=bucket, Policy=public_policy(bucket))
    app.copy_object(Bucket=own, Key="k", CopySource=f"{bucket}/k")
    with refused("AccessDenied"):
        app.copy_object(Bucket=own, Key="k", CopySource=f"{bucket}/missing")
    assert (read(app, own, "k"), app.get_object_tagging(Bucket=own, Key="k")["TagSet"]) == (b"private", [])


def test_a_policy_makes_a_prefix_public_and_nothing_else(gateway: Daemon, s3: Any, bucket: str) -> None:
    for key in ("public/a", "publication", "private"):
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode(), Tagging="a=1")
    listing = {"Action": "s3:ListBucket", "Resource": f"arn:aws:s3:::{bucket}"}
    policy = public_policy(bucket, "public/*", listing | {"Condition": {"StringLike": {"s3:prefix": "public/*"}}})
    s3.put_bucket_policy(Bucket=bucket, Policy=policy)
    assert s3.get_bucket_policy(Bucket=bucket)["Policy"] == policy
    assert s3.get_bucket_policy_status(Bucket=bucket)["PolicyStatus"]["IsPublic"]

    url = f"{gateway.url}/{bucket}"
    assert fetch(f"{url}/public/a?v=2") == (200, b"public/a")
    head = send(f"{url}/public/a", "HEAD")
    assert head.status == 200 and "x-amz-tagging-count" not in head.headers
    assert b"<Key>public/a</Key>" in send(f"{url}?list-type=2&prefix=public/").body
    assert b"private" not in send(f"{url}?prefix=public/&prefix=").body
    private = [
        "/private",
        "/publication",
        "/public/missing",
        "/public/../private",
        "/public/a?tagging",
        "/public/a?acl",
    ]
    for rest in [*private, "", "?prefix=public", "?versions&prefix=public/", "?uploads&prefix=public/", "?policy"]:
        assert fetch(url + rest) == (403, b"AccessDenied"), rest
    for method in ("PUT", "DELETE"):
        assert fetch(f"{url}/public/a", method) == (403, b"AccessDenied")
    assert fetch(f"{url}/public/a?response-content-type=text/html") == (400, b"InvalidRequest")

    s3.put_bucket_policy(Bucket=bucket, Policy=public_policy(bucket, "*", listing))
    assert fetch(f"{url}/missing") == (404, b"NoSuchKey")
    s3.delete_bucket_policy(Bucket=bucket)
    assert fetch(f"{url}/public/a") == (403, b"AccessDenied")


def test_a_refused_policy_leaves_the_old_one(s3: Any, bucket: str) -> None:
    s3.put_bucket_policy(Bucket=bucket, Policy=public_policy(bucket, "a"))
    denial = {"Effect": "Deny", "Action": "s3:GetObject", "Resource": f"arn:aws:s3:::{bucket}/secret"}
    with refused("NotImplemented"):
        s3.put_bucket_policy(Bucket=bucket, Policy=public_policy(bucket, "*", denial))
    for malformed in (public_policy("another-bucket"), json.dumps({"Statement": []}), "{"):
        with refused("MalformedPolicy"):
            s3.put_bucket_policy(Bucket=bucket, Policy=malformed)
    assert s3.get_bucket_policy(Bucket=bucket)["Policy"] == public_policy(bucket, "a")
