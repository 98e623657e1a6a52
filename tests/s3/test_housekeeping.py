"""Tags, lifecycles, attributes, and what was never set."""

from datetime import UTC, datetime, timedelta
from typing import Any

import pytest
from botocore.exceptions import ClientError

from checks import checksum, etag, keys, read, refused
from cluster import MIB, wait_until

LONG_AGO = datetime(2020, 1, 1, tzinfo=UTC)


def tags_of(s3: Any, bucket: str, key: str) -> dict[str, str]:
    return {tag["Key"]: tag["Value"] for tag in s3.get_object_tagging(Bucket=bucket, Key=key)["TagSet"]}


def tagging(**tags: str) -> dict[str, Any]:
    return {"TagSet": [{"Key": name, "Value": value} for name, value in tags.items()]}


def test_the_tags_of_an_object(s3: Any, bucket: str) -> None:
    k = {"Bucket": bucket, "Key": "k"}
    s3.put_object(**k, Body=b"data", Tagging="a=1&b+c=%C3%A9&bare")
    before = s3.head_object(**k)
    assert tags_of(s3, bucket, "k") == {"a": "1", "b c": "é", "bare": ""}
    s3.put_object_tagging(**k, Tagging=tagging(new="2"))
    after = s3.get_object(**k)
    assert (after["TagCount"], after["ETag"], after["LastModified"]) == (1, before["ETag"], before["LastModified"])
    with refused("InvalidTag"):
        s3.put_object_tagging(**k, Tagging=tagging(**{f"t{number}": "" for number in range(11)}))
    with refused("NoSuchKey"):
        s3.put_object_tagging(Bucket=bucket, Key="missing", Tagging=tagging())

    source = f"{bucket}/k"
    s3.copy_object(Bucket=bucket, Key="kept", CopySource=source, MetadataDirective="REPLACE")
    s3.copy_object(Bucket=bucket, Key="replaced", CopySource=source, TaggingDirective="REPLACE", Tagging="x=y")
    s3.copy_object(**k, CopySource=source, MetadataDirective="REPLACE")
    assert [tags_of(s3, bucket, key) for key in ("kept", "replaced", "k")] == [{"new": "2"}, {"x": "y"}, {"new": "2"}]
    s3.delete_object_tagging(**k)
    s3.put_object(Bucket=bucket, Key="kept")
    assert tags_of(s3, bucket, "k") == tags_of(s3, bucket, "kept") == {}
    assert read(s3, bucket, "k") == b"data"


def test_the_tags_of_a_bucket(s3: Any, bucket: str) -> None:
    most = tagging(**{f"t{number:02}": "v" for number in range(50)})
    s3.put_bucket_tagging(Bucket=bucket, Tagging=most)
    with refused("InvalidTag"):
        s3.put_bucket_tagging(Bucket=bucket, Tagging={"TagSet": most["TagSet"] + tagging(more="v")["TagSet"]})
    assert s3.get_bucket_tagging(Bucket=bucket)["TagSet"] == most["TagSet"]
    s3.delete_bucket_tagging(Bucket=bucket)
    with refused("NoSuchTagSet"):
        s3.get_bucket_tagging(Bucket=bucket)
    # As Terraform makes one.
    s3.create_bucket(Bucket=f"{bucket}-tagged", CreateBucketConfiguration={"Tags": tagging(a="<1>")["TagSet"]})
    assert s3.get_bucket_tagging(Bucket=f"{bucket}-tagged")["TagSet"] == tagging(a="<1>")["TagSet"]


def test_the_attributes_of_an_object(s3: Any, bucket: str) -> None:
    k = {"Bucket": bucket, "Key": "k"}
    everything = ["ETag", "Checksum", "ObjectParts", "StorageClass", "ObjectSize"]
    s3.put_object(**k, Body=b"data")
    whole = s3.get_object_attributes(**k, ObjectAttributes=everything)
    assert (f'"{whole["ETag"]}"', whole["ObjectSize"], whole["StorageClass"]) == (etag(b"data"), 4, "STANDARD")
    assert whole["Checksum"]["ChecksumCRC32"] == checksum("CRC32", b"data") and "ObjectParts" not in whole
    assert whole["LastModified"] == s3.head_object(**k)["LastModified"]
    assert "ETag" not in s3.get_object_attributes(**k, ObjectAttributes=["ObjectSize"])

    upload = k | {"UploadId": s3.create_multipart_upload(**k, Tagging="a=1")["UploadId"]}
    parts = [
        {"PartNumber": number, "ETag": s3.upload_part(**upload, PartNumber=number, Body=bytes(size))["ETag"]}
        for number, size in [(1, 5 * MIB), (2, 7)]
    ]
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    assert tags_of(s3, bucket, "k") == {"a": "1"}
    first = s3.get_object_attributes(**k, ObjectAttributes=everything, MaxParts=1)["ObjectParts"]
    assert (first["TotalPartsCount"], first["IsTruncated"], first["NextPartNumberMarker"]) == (2, True, 1)
    rest = s3.get_object_attributes(**k, ObjectAttributes=everything, PartNumberMarker=1)["ObjectParts"]
    assert (rest["Parts"], rest["IsTruncated"]) == ([{"PartNumber": 2, "Size": 7}], False)


def test_a_lifecycle_reads_back_as_it_was_put_and_is_carried_out(s3: Any, bucket: str) -> None:
    for key, tags in [("a/old", ""), ("b/kept", "class=lasting"), ("b/old", "class=temporary"), ("disabled", "")]:
        s3.put_object(Bucket=bucket, Key=key, Tagging=tags)
    by_tag = {"And": {"Prefix": "b/", "Tags": tagging(**{"class": "temporary"})["TagSet"]}}
    past = {"Date": LONG_AGO}
    rules = [
        {"ID": "by prefix", "Status": "Enabled", "Prefix": "a/", "Expiration": past},
        {"ID": "by tag", "Status": "Enabled", "Filter": by_tag, "Expiration": past},
        {"ID": "by age", "Status": "Enabled", "Filter": {"Prefix": "b/"}, "Expiration": {"Days": 30}},
        {"ID": "off", "Status": "Disabled", "Filter": {}, "Expiration": past},
        {"ID": "up", "Status": "Enabled", "Filter": {}, "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 1}},
    ]
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": rules})
    stored = s3.get_bucket_lifecycle_configuration(Bucket=bucket)
    assert (stored["Rules"], stored["TransitionDefaultMinimumObjectSize"]) == (rules, "all_storage_classes_128K")
    wait_until(lambda: len(keys(s3, bucket)) <= 2, "two objects have expired")
    assert keys(s3, bucket) == ["b/kept", "disabled"]

    head = s3.head_object(Bucket=bucket, Key="b/kept")
    day = head["LastModified"] + timedelta(days=31)
    assert head["Expiration"] == f'expiry-date="{day:%a, %d %b %Y} 00:00:00 GMT", rule-id="by%20age"'
    s3.delete_bucket_lifecycle(Bucket=bucket)
    assert "Expiration" not in s3.head_object(Bucket=bucket, Key="b/kept")


def test_a_rule_with_an_empty_and_is_refused(s3: Any, bucket: str) -> None:
    rule = {"Status": "Enabled", "Filter": {"And": {"Tags": []}}, "Expiration": {"Date": LONG_AGO}}
    with refused("MalformedXML"):
        s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": [rule]})
    with refused("NoSuchLifecycleConfiguration"):
        s3.get_bucket_lifecycle_configuration(Bucket=bucket)


def test_the_most_rules_fit(s3: Any, bucket: str) -> None:
    rule = {"Status": "Enabled", "Expiration": {"Days": 365}}
    rules = [rule | {"ID": f"customer-{n}", "Filter": {"Prefix": f"customers/{n}/"}} for n in range(1000)]
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": rules})
    assert s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"] == rules
    s3.delete_bucket_lifecycle(Bucket=bucket)


@pytest.mark.parametrize(
    ("operation", "code"),
    [
        ("get_bucket_cors", "NoSuchCORSConfiguration"),
        ("get_bucket_encryption", "ServerSideEncryptionConfigurationNotFoundError"),
        ("get_bucket_lifecycle_configuration", "NoSuchLifecycleConfiguration"),
        ("get_bucket_ownership_controls", "OwnershipControlsNotFoundError"),
        ("get_bucket_policy", "NoSuchBucketPolicy"),
        ("get_bucket_policy_status", "NoSuchBucketPolicy"),
        ("get_bucket_replication", "ReplicationConfigurationNotFoundError"),
        ("get_bucket_tagging", "NoSuchTagSet"),
        ("get_bucket_website", "NoSuchWebsiteConfiguration"),
        ("get_object_lock_configuration", "ObjectLockConfigurationNotFoundError"),
        ("get_public_access_block", "NoSuchPublicAccessBlockConfiguration"),
    ],
)
def test_what_was_never_set_is_not_found(s3: Any, bucket: str, operation: str, code: str) -> None:
    for name, expected in [(bucket, code), ("no-such-bucket", "NoSuchBucket")]:
        with pytest.raises(ClientError) as caught:
            getattr(s3, operation)(Bucket=name)
        response = caught.value.response
        assert (response["Error"]["Code"], response["ResponseMetadata"]["HTTPStatusCode"]) == (expected, 404)


def test_the_rest_is_as_in_a_new_private_bucket(s3: Any, bucket: str) -> None:
    for operation, expected in [
        (s3.get_bucket_accelerate_configuration, {}),
        (s3.get_bucket_logging, {}),
        (s3.get_bucket_notification_configuration, {}),
        (s3.get_bucket_request_payment, {"Payer": "BucketOwner"}),
        (s3.list_bucket_analytics_configurations, {"IsTruncated": False}),
        (s3.list_bucket_metrics_configurations, {"IsTruncated": False}),
        (s3.delete_public_access_block, {}),
    ]:
        assert {
            name: value for name, value in operation(Bucket=bucket).items() if name != "ResponseMetadata"
        } == expected

    s3.put_object(Bucket=bucket, Key="k")
    for get, put, target in [
        (s3.get_bucket_acl, s3.put_bucket_acl, {}),
        (s3.get_object_acl, s3.put_object_acl, {"Key": "k"}),
    ]:
        acl = get(Bucket=bucket, **target)
        private = {"Owner": acl["Owner"], "Grants": acl["Grants"]}
        assert acl["Grants"] == [{"Grantee": acl["Owner"] | {"Type": "CanonicalUser"}, "Permission": "FULL_CONTROL"}]
        put(Bucket=bucket, **target, ACL="private")
        put(Bucket=bucket, **target, AccessControlPolicy=private)
        everyone = {"Type": "Group", "URI": "http://acs.amazonaws.com/groups/global/AllUsers"}
        private["Grants"].append({"Grantee": everyone, "Permission": "READ"})
        with refused("NotImplemented"):
            put(Bucket=bucket, **target, AccessControlPolicy=private)
    with refused("NoSuchKey"):
        s3.get_object_acl(Bucket=bucket, Key="missing")
