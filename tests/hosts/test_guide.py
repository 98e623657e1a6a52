"""Runs the commands of docs/three-hosts.md, each on the hosts that its first line names."""

import json
import re
from collections.abc import Callable
from pathlib import Path

from commands import ROOT
from hosts import Host, connect

STORES = ["store1", "store2", "store3"]


def test_the_guide_leads_to_a_secured_cluster_that_outlives_a_disk(
    new_host: Callable[[str], Host], package: Path
) -> None:
    own = new_host("own")
    stores = [new_host(name) for name in STORES]
    connect([own, *stores])
    places = {"your own machine": [own], "each host": stores} | {store.name: [store] for store in stores}
    # What the guide leaves to its reader.
    for host in (own, *stores):
        host.receive(package)
    for store in stores:
        store.new_disk("DISK1")
        store.new_disk("DISK2")
    stores[2].new_disk("NEW_DISK")

    guide = (ROOT / "docs/three-hosts.md").read_text()
    blocks = re.findall(r"```sh\n# On ([^\n]+)\n(.*?)```", guide, re.DOTALL)
    assert len(blocks) == guide.count("```") // 2
    for where, script in blocks:
        for host in [host for place in where.split(" and on ") for host in places[place]]:
            host.shell(script)
        if "tar --create" in script:
            for store in stores:
                store.receive(own.home / f"{store.name}.tar")
        if "--wait-healthy" in script:
            own.wait_for_nodes(6)

    status = json.loads(own.shell("regrow status --wait-healthy 1m --json"))
    assert status["repair"]["shards_rebuilt"] > 0
    assert [(host["host"], host["survivable"]) for host in status["hosts"]] == [(name, True) for name in STORES]
    assert "needs a token" in own.shell("REGROW_TOKEN_FILE= regrow ls 2>&1 || true")
    assert "tls_ca" in own.shell("REGROW_TLS_CA= regrow ls 2>&1 || true")
    # A daemon lists its requests once it has answered one, and the guide uses the second host's gateway.
    for store, page in ((stores[0], "7400/metrics"), (stores[0], "7401/metrics"), (stores[1], "7480/-/metrics")):
        credentials = '--cacert /etc/regrow/ca.pem --header "Authorization: Bearer $(cat /etc/regrow/read_token)"'
        assert "regrow_requests" in store.shell(f"curl --fail --silent {credentials} https://127.0.0.1:{page}")
    stores[2].shell("systemctl stop regrow-node@1 regrow-node@2")
    own.shell("aws s3 cp s3://photos/sample - | cmp - sample")
