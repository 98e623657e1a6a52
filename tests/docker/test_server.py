"""One container in the place of an application's S3 service."""

import random

import boto3

from commands import until
from conftest import COMPOSE_V2, Build, Project

SECRET_KEY = "chosen-by-the-test"


def test_it_is_healthy_once_its_buckets_take_puts_and_keeps_them_in_its_volume(build: Build, image: str) -> None:
    data = random.randbytes(5_000_000)
    with Project(build, COMPOSE_V2, "deploy/compose.server.yaml", []) as project:
        project.variables |= {"CLUSTER_IMAGE": image, "S3_PORT": f"{project.ports}80", "S3_SECRET_KEY": SECRET_KEY}
        s3 = boto3.client(
            "s3",
            endpoint_url=project.url(80),
            aws_access_key_id="app",
            aws_secret_access_key=SECRET_KEY,
            region_name="us-east-1",
        )

        def start() -> None:
            project.compose("up", "-d", "--force-recreate")
            until("it is healthy", lambda: project.containers()["s3"]["State"]["Health"]["Status"], "healthy".__eq__)

        start()
        assert [bucket["Name"] for bucket in s3.list_buckets()["Buckets"]] == ["backups", "uploads"]
        s3.put_object(Bucket="uploads", Key="key", Body=data)
        start()
        assert s3.get_object(Bucket="uploads", Key="key")["Body"].read() == data
        assert "no redundancy" in project.compose("exec", "-T", "s3", "regrow", "status", "--wait-healthy", "1m")
