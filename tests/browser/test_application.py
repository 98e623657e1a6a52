"""A page on another origin uploads images through the S3 gateway, and shows them."""

import base64
import json
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import boto3
import pytest
from botocore.config import Config
from playwright.sync_api import Browser, Page

from commands import until
from conftest import Cluster

BUCKET = "photos"
IMAGE = b'<svg xmlns="http://www.w3.org/2000/svg" width="48" height="32"><circle cx="16" cy="16" r="9"/></svg>'
TYPE = "image/svg+xml"

PUT = """async ([url, image, type]) => {
    const answer = await fetch(url, {method: "PUT", body: atob(image), headers: {"Content-Type": type}});
    return [answer.status, answer.headers.get("ETag")];
}"""
ADD_FORM = """({url, fields}) => {
    const form = Object.assign(document.createElement("form"), {action: url, method: "post"});
    form.enctype = "multipart/form-data";
    const add = properties => form.append(Object.assign(document.createElement("input"), properties));
    Object.entries(fields).forEach(([name, value]) => add({type: "hidden", name, value}));
    add({type: "file", name: "file"});
    add({type: "submit", name: "upload"});
    document.body.append(form);
}"""
POST_FROM_SCRIPT = """async () => {
    const form = document.forms[0];
    const answer = await fetch(form.action, {method: "POST", body: new FormData(form)});
    return [answer.status, await answer.text()];
}"""
SHOW = """url => new Promise(resolve => {
    const image = document.body.appendChild(new Image());
    image.onload = image.onerror = () => resolve(image.naturalWidth);
    image.src = url;
})"""


class BlankPage(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        self.send_response(200)
        self.send_header("Content-Type", "text/html; charset=utf-8")
        self.end_headers()
        self.wfile.write(b"<!doctype html><title>An application</title><body>")


@dataclass
class Application:
    page: Page
    origin: str
    gateway: str
    s3: Any

    def allow_origin(self, origin: str) -> None:
        rule = {"AllowedOrigins": [origin], "AllowedMethods": ["PUT", "POST"], "AllowedHeaders": ["content-type"]}
        self.s3.put_bucket_cors(Bucket=BUCKET, CORSConfiguration={"CORSRules": [rule | {"ExposeHeaders": ["ETag"]}]})

    def put(self, key: str) -> Any:
        url = self.s3.generate_presigned_url("put_object", {"Bucket": BUCKET, "Key": key, "ContentType": TYPE})
        return self.page.evaluate(PUT, [url, base64.b64encode(IMAGE).decode(), TYPE])

    def fill_in_form(self, file: Path, most_bytes: int) -> None:
        fields = {"Content-Type": TYPE, "success_action_redirect": f"{self.origin}/done"}
        conditions = [*({name: value} for name, value in fields.items()), ["content-length-range", 1, most_bytes]]
        self.page.goto(self.origin)
        self.page.evaluate(ADD_FORM, self.s3.generate_presigned_post(BUCKET, "public/${filename}", fields, conditions))
        self.page.set_input_files("input[type=file]", file)

    def width_of(self, key: str) -> Any:
        """That of the image as the page shows it, which is 0 if it cannot."""
        return self.page.evaluate(SHOW, f"{self.gateway}/{BUCKET}/{key}")


@pytest.fixture
def application(browser: Browser, cluster: Cluster, monkeypatch: pytest.MonkeyPatch) -> Iterator[Application]:
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
        monkeypatch.setenv(name, "/dev/null")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    cluster.open({f"node{number}": f"zone{number}" for number in range(6)})
    until("the nodes are up", cluster.count_nodes_up, lambda count: count == 6)
    gateway = cluster.start("gateway", "gateway", f"--coordinator={cluster.url}")
    key = cluster.cli("key", "create", "web", "--bucket", BUCKET)
    s3 = boto3.client(
        "s3",
        endpoint_url=gateway,
        aws_access_key_id=key["access_key"],
        aws_secret_access_key=key["secret_key"],
        config=Config(region_name="us-east-1", signature_version="s3v4", proxies={}),
    )
    s3.create_bucket(Bucket=BUCKET)
    public = {"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject"}
    statement = public | {"Resource": f"arn:aws:s3:::{BUCKET}/public/*"}
    s3.put_bucket_policy(Bucket=BUCKET, Policy=json.dumps({"Statement": [statement]}))

    with ThreadingHTTPServer(("127.0.0.1", 0), BlankPage) as server:
        threading.Thread(target=server.serve_forever).start()
        page = browser.new_page()
        try:
            origin = f"http://127.0.0.1:{server.server_port}"
            page.goto(origin)
            yield Application(page, origin, gateway, s3)
        finally:
            page.close()
            server.shutdown()


def test_a_page_uploads_by_put_and_by_form_and_shows_the_public_images(
    application: Application, tmp_path: Path
) -> None:
    application.allow_origin("https://another.test")
    with pytest.raises(Exception, match="Failed to fetch"):
        application.put("public/refused.svg")
    application.allow_origin(application.origin)
    for key in ("public/put.svg", "private.svg"):
        assert application.put(key) == [200, application.s3.head_object(Bucket=BUCKET, Key=key)["ETag"]]

    file = tmp_path / "é form.svg"
    file.write_bytes(IMAGE)
    application.fill_in_form(file, most_bytes=len(IMAGE) - 1)
    status, error = application.page.evaluate(POST_FROM_SCRIPT)
    assert status == 400 and "EntityTooLarge" in error
    application.fill_in_form(file, most_bytes=len(IMAGE))
    application.page.click("input[type=submit]")
    application.page.wait_for_url(f"{application.origin}/done?*")

    shown = ["public/put.svg", "public/é form.svg", "private.svg", "public/refused.svg"]
    assert [application.width_of(key) for key in shown] == [48, 48, 0, 0]
