"""Listings, page by page, against a model."""

from typing import Any

import pytest

from checks import refused

KEYS = [
    *["a", "a b", "a+b", "a%2Fb", "a-", "a/", "a//b", "a/b", "a/b/c", "a/../z", "a0", "b/1", "b/2", "b/3"],
    *["/lead", "Z", "<&>", "line\nbreak", "bell\x07", "q?x=1#y", "é/e", "\uff5e", "\U0001f331"],
]
QUERIES = [("", ""), ("", "/"), ("a", "/"), ("a/", "/"), ("a", "b"), ("a+", ""), ("é", "/"), ("none", "/")]


@pytest.fixture(scope="module")
def filled(s3: Any) -> str:
    s3.create_bucket(Bucket="listed")
    for key in KEYS:
        s3.put_object(Bucket="listed", Key=key, Body=key.encode())
    return "listed"


def model(names: list[str], prefix: str, delimiter: str) -> list[str]:
    def entry(name: str) -> str:
        at = name.find(delimiter, len(prefix)) if delimiter else -1
        return name if at < 0 else name[: at + len(delimiter)]

    return sorted({entry(name) for name in names if name.startswith(prefix)}, key=str.encode)


def walk(s3: Any, operation: str, field: str, page_size: int, **query: str) -> list[str]:
    entries = []
    for page in s3.get_paginator(operation).paginate(**query, PaginationConfig={"PageSize": page_size}):
        names = [entry["Key"] for entry in page.get(field, [])]
        assert names == sorted(names, key=str.encode)
        names += [entry["Prefix"] for entry in page.get("CommonPrefixes", [])]
        assert len(names) == page_size if page["IsTruncated"] else len(names) <= page_size
        assert page.get("KeyCount", len(names)) == len(names)
        entries += sorted(names, key=str.encode)
    return entries


@pytest.mark.parametrize("page_size", [1, 4, 1000])
@pytest.mark.parametrize(
    ("operation", "field"),
    [("list_objects", "Contents"), ("list_objects_v2", "Contents"), ("list_object_versions", "Versions")],
)
def test_pages_add_up_to_the_model(s3: Any, filled: str, operation: str, field: str, page_size: int) -> None:
    for prefix, delimiter in QUERIES:
        listed = walk(s3, operation, field, page_size, Bucket=filled, Prefix=prefix, Delimiter=delimiter)
        assert listed == model(KEYS, prefix, delimiter)


def test_the_edges_of_paging(s3: Any, filled: str) -> None:
    (first,) = s3.list_objects_v2(Bucket=filled, StartAfter="a b", MaxKeys=1)["Contents"]
    assert (first["Key"], first["Size"]) == ("a%2Fb", 5)
    nothing = s3.list_objects_v2(Bucket=filled, MaxKeys=0)
    assert (nothing["KeyCount"], nothing["IsTruncated"]) == (0, False)
    assert s3.list_objects_v2(Bucket=filled, MaxKeys=5000)["MaxKeys"] == 1000
    for bad in [{"MaxKeys": -1}, {"ContinuationToken": "?"}, {"EncodingType": "rot13"}]:
        with refused("InvalidArgument"):
            s3.list_objects_v2(Bucket=filled, **bad)
    with refused("NoSuchBucket"):
        s3.list_objects_v2(Bucket="missing", MaxKeys=0)


def test_every_object_has_the_one_version_null(s3: Any, filled: str) -> None:
    versions = s3.list_object_versions(Bucket=filled)["Versions"]
    assert {(version["VersionId"], version["IsLatest"]) for version in versions} == {("null", True)}
    assert s3.get_object(Bucket=filled, Key="a/../z", VersionId="null")["Body"].read() == b"a/../z"
    with refused("InvalidArgument"):
        s3.delete_object(Bucket=filled, Key="a", VersionId="3")


@pytest.mark.parametrize("page_size", [1, 2, 1000])
def test_open_uploads_are_listed_in_pages(s3: Any, bucket: str, page_size: int) -> None:
    names = ["a", "b/1", "b/2", "c", "c", "c", "d/1"]
    for name in names:
        s3.create_multipart_upload(Bucket=bucket, Key=name)
    for query, expected in [
        ({}, names),
        ({"Delimiter": "/"}, ["a", "b/", "c", "c", "c", "d/"]),
        ({"Delimiter": "/", "Prefix": "b/"}, ["b/1", "b/2"]),
    ]:
        assert walk(s3, "list_multipart_uploads", "Uploads", page_size, Bucket=bucket, **query) == expected


def test_buckets_are_listed_in_pages(s3: Any) -> None:
    for name in ["paged-c", "paged-a", "paged-b"]:
        s3.create_bucket(Bucket=name)
    pages = s3.get_paginator("list_buckets").paginate(Prefix="paged-", PaginationConfig={"PageSize": 2})
    assert [[entry["Name"] for entry in page["Buckets"]] for page in pages] == [["paged-a", "paged-b"], ["paged-c"]]
