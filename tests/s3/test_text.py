"""Keys and metadata come back exactly, through every answer that shows them."""

import random
import re
from typing import Any
from xml.etree import ElementTree

from checks import keys, read, send

ROUNDS = 40
IN_KEYS = [*"aZ9/ +%&<>\"'?#=;\\~\t\r\né\u0085\u2028😀", "\r\n", "%2F", "&amp;", "&#13;", "]]>", "..", "?versionId=1"]
IN_METADATA = [*'ab ,;"\t', "=?", "?=", "=?=", "=?UTF-8?Q?Ann?=", "=?UTF-8?B?w6k=?=", "=?ISO-8859-1?Q?Andr=E9?="]


def text(pieces: list[str]) -> str:
    return "".join(random.choices(pieces, k=random.randint(1, 8)))


def listed(s3: Any, operation: str, element: str, **parameters: Any) -> list[str]:
    """What a parser reads from a listing that is not URL-encoded. boto3 would ask for that encoding."""
    name = f"before-sign.s3.{s3.meta.method_to_api_mapping[operation]}"

    def without_encoding(request: Any, **_: Any) -> None:
        request.url = re.sub("&?encoding-type=url", "", request.url)
        request.params.pop("encoding-type", None)

    s3.meta.events.register(name, without_encoding)
    url = s3.generate_presigned_url(operation, parameters)
    s3.meta.events.unregister(name, without_encoding)
    assert "encoding-type" not in url
    return [found.text or "" for found in ElementTree.fromstring(send(url).body).iterfind(f".//{{*}}{element}")]


def test_a_key_is_the_same_in_every_answer(s3: Any, bucket: str) -> None:
    for _ in range(ROUNDS):
        key = text(IN_KEYS)
        at = {"Bucket": bucket, "Key": key}
        started = s3.create_multipart_upload(**at)
        upload = at | {"UploadId": started["UploadId"]}
        part = {"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1, Body=b"data")["ETag"]}
        shown = [started, s3.list_parts(**upload), *s3.list_multipart_uploads(Bucket=bucket)["Uploads"]]
        shown.append(s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [part]}))
        assert keys(s3, bucket) == [key]
        for operation in ("list_objects", "list_objects_v2", "list_object_versions"):
            for element in ("Key", "Prefix"):
                assert listed(s3, operation, element, Bucket=bucket, Prefix=key) == [key]

        s3.copy_object(Bucket=bucket, Key="the copy", CopySource=at)
        assert read(s3, bucket, "the copy") == b"data"
        deletion = {"Objects": [{"Key": key}, {"Key": "the copy"}]}
        shown.append(s3.delete_objects(Bucket=bucket, Delete=deletion)["Deleted"][0])
        assert [answer["Key"] for answer in shown] == [key] * 5
        assert keys(s3, bucket) == []


def test_metadata_is_the_same_however_it_is_stored(s3: Any, bucket: str) -> None:
    at = {"Bucket": bucket, "Key": "k"}
    for _ in range(ROUNDS):
        metadata = {f"name_{number}": text(IN_METADATA).strip() for number in range(4)}
        s3.put_object(**at, Metadata=metadata)
        s3.copy_object(Bucket=bucket, Key="kept", CopySource=at)
        s3.copy_object(Bucket=bucket, Key="replaced", CopySource=at, Metadata=metadata, MetadataDirective="REPLACE")
        for key in ("k", "kept", "replaced"):
            assert s3.head_object(Bucket=bucket, Key=key)["Metadata"] == metadata
        assert s3.get_object(**at)["Metadata"] == metadata
