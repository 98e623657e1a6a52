"""The Helm chart: linted, checked against the schemas of Kubernetes, and its pods run as plain containers."""

import base64
import contextlib
import json
import os
import random
import re
import ssl
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.request import urlopen

import kubernetes_validate
import pytest
import yaml

import bases
from commands import run, until
from conftest import Build

CHART = "deploy/helm/regrow"
RELEASE, NAMESPACE = "store", "backups"
SOME_IMAGE = "--set=image=regrow"
SOME_SECRET = "--set=secret.existing=mine"


def render(*values: str) -> dict[str, Any]:
    """What the chart makes of these values, by kind and name."""
    run("helm", "lint", "--strict", CHART, *values)
    rendered = run("helm", "template", RELEASE, CHART, f"--namespace={NAMESPACE}", *values)
    resources = [resource for resource in yaml.safe_load_all(rendered) if resource]
    for resource in resources:
        kubernetes_validate.validate(resource, kubernetes_validate.utils.latest_version(), strict=True)
    return {f"{resource['kind']}/{resource['metadata']['name']}": resource for resource in resources}


def test_it_has_a_claim_for_each_disk_and_keeps_its_pods_apart() -> None:
    choices = "--set=replicas=5,disks.count=4,disks.storageClass=local,s3.plain=true,settings.lost_after=30m"
    resources = render(SOME_IMAGE, SOME_SECRET, choices)
    assert sorted(resources) == [
        "PodDisruptionBudget/store",
        "Service/store",
        "Service/store-peers",
        "StatefulSet/store",
    ]
    servers = resources["StatefulSet/store"]["spec"]
    assert [claim["spec"]["storageClassName"] for claim in servers["volumeClaimTemplates"]] == ["local"] * 4
    labels, pod = servers["template"]["metadata"]["labels"], servers["template"]["spec"]
    (apart,) = pod["affinity"]["podAntiAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"]
    assert (
        apart["labelSelector"] == resources["PodDisruptionBudget/store"]["spec"]["selector"] == {"matchLabels": labels}
    )
    variables = {variable["name"]: variable.get("value") for variable in pod["containers"][0]["env"]}
    assert (variables["REGROW_PEERS"].count(","), variables["REGROW_LOST_AFTER"]) == (2, "30m")


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ([SOME_IMAGE], "regrow cluster-secret"),
        ([SOME_SECRET], "give the image"),
        ([SOME_IMAGE, SOME_SECRET, "--set=disk.count=3"], "disk"),
    ],
)
def test_a_missing_or_misspelt_value_is_named(values: list[str], words: str) -> None:
    with pytest.raises(RuntimeError, match=f"Error:(?s:.*){words}"):
        run("helm", "template", RELEASE, CHART, *values)


class Pod:
    """One replica of the StatefulSet, with what the kubelet and the cluster's DNS would give it."""

    def __init__(self, resources: dict[str, Any], number: int, folder: Path, network: str) -> None:
        servers = resources[f"StatefulSet/{RELEASE}"]["spec"]
        self.spec = servers["template"]["spec"]
        (self.container,) = self.spec["containers"]
        name, self.id, self.network = f"{RELEASE}-{number}", f"{network}-{number}", network
        fields = {"spec.nodeName": f"machine{number}", "metadata.name": name}
        variables = {
            each["name"]: each["value"] if "value" in each else fields[each["valueFrom"]["fieldRef"]["fieldPath"]]
            for each in self.container["env"]
        }
        user = self.spec["securityContext"]
        options = [f"--name={self.id}", f"--hostname={name}", f"--user={user['runAsUser']}:{user['runAsGroup']}"]
        options += [f"--network={network}", f"--network-alias={name}.{servers['serviceName']}.{NAMESPACE}.svc"]
        options += [f"--env={key}={value}" for key, value in variables.items()]
        for mount in self.container["volumeMounts"]:
            volume = self.make_volume(folder / name / mount["name"], resources)
            options.append(f"--volume={volume}:{mount['mountPath']}")
        arguments = [re.sub(r"\$\((\w+)\)", lambda name: variables[name[1]], each) for each in self.container["args"]]
        run("docker", "run", "--detach", "--read-only", "--cap-drop=ALL", *options, self.container["image"], *arguments)

    def make_volume(self, path: Path, resources: dict[str, Any]) -> Path:
        group = self.spec["securityContext"]["fsGroup"]
        path.mkdir(parents=True)
        os.chown(path, 0, group)
        path.chmod(0o2770)
        for secret in [volume["secret"] for volume in self.spec["volumes"] if volume["name"] == path.name]:
            for key, contents in resources[f"Secret/{secret['secretName']}"]["data"].items():
                (path / key).write_bytes(base64.b64decode(contents))
                (path / key).chmod(secret["defaultMode"])
        return path

    def passes(self, probe: str) -> bool:
        """As the kubelet asks, which checks no certificate."""
        ask = self.container[probe]["httpGet"]
        (port,) = [port["containerPort"] for port in self.container["ports"] if port["name"] == ask["port"]]
        address = json.loads(run("docker", "inspect", self.id))[0]["NetworkSettings"]["Networks"][self.network]
        assert address["IPAddress"], run("docker", "logs", self.id)
        unchecked = ssl.create_default_context()
        unchecked.check_hostname, unchecked.verify_mode = False, ssl.CERT_NONE
        with contextlib.suppress(OSError):
            url = f"{ask['scheme'].lower()}://{address['IPAddress']}:{port}{ask['path']}"
            return bool(urlopen(url, context=unchecked, timeout=10).status == 200)
        return False

    def regrow(self, *args: str, stdin: bytes = b"") -> bytes:
        return run("docker", "exec", "--interactive", self.id, "regrow", *args, stdin=stdin)


@pytest.fixture
def network() -> Iterator[str]:
    name = f"{bases.LABEL}-helm"
    run("docker", "network", "create", name)
    yield name
    for container in run("docker", "ps", "--all", "--quiet", f"--filter=name={name}").decode().split():
        run("docker", "rm", "--force", container)
    run("docker", "network", "rm", name)


def test_its_pods_form_a_cluster_that_outlives_one(build: Build, image: str, network: str, tmp_path: Path) -> None:
    run(build.binary, "cluster-secret", tmp_path / "secret")
    resources = render(f"--set=image={image},s3.buckets={{files}}", f"--set-file=secret.contents={tmp_path / 'secret'}")
    pods = [Pod(resources, 0, tmp_path, network)]
    until("the first is alive", lambda: pods[0].passes("startupProbe") and pods[0].passes("livenessProbe"), bool)
    assert not pods[0].passes("readinessProbe")

    pods += [Pod(resources, number, tmp_path, network) for number in (1, 2)]
    until("all are ready", lambda: [pod.passes("readinessProbe") for pod in pods], all)
    status = json.loads(pods[0].regrow("status", "--wait-healthy", "2m", "--json"))
    assert {node["host"] for node in status["nodes"]} == {"machine0", "machine1", "machine2"}
    data = random.randbytes(5_000_000)
    pods[0].regrow("put", "-", "files/before", stdin=data)
    run("docker", "kill", pods[0].id)
    pods[1].regrow("put", "-", "files/after", stdin=data)
    assert pods[2].regrow("get", "files/before", "-") == data
