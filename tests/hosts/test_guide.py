"""Runs the commands of docs/three-hosts.md, each on the hosts that its first line names."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from commands import ROOT, until
from hosts import Host, connect

STORES = ["store1", "store2", "store3", "store4"]
READ_BACK = "aws s3 cp s3://photos/sample - | cmp - regrow_*.deb"
MOUNT_DISKS = """
for number in 1 2; do
    disk=DISK$number
    mkfs.ext4 -q "${!disk}"
    mkdir -p /mnt/disk$number
    mount "${!disk}" /mnt/disk$number
done
"""


def copy(source: Host, path: str, target: Host, to: str) -> None:
    source.shell(f"install -m 600 {path} {target.home}/in-transit")
    target.shell(f"mv in-transit {to}")


def test_the_guide_leads_to_a_secured_cluster_and_through_its_life(
    new_host: Callable[[str], Host], package: Path
) -> None:
    balancer = new_host("s3.example.com")
    stores = [new_host(name) for name in STORES]
    first = stores[0]
    connect([balancer, *stores])
    places = {"the load balancer": [balancer], "each host": stores[:3]} | {store.name: [store] for store in stores}
    # What the guide leaves to its reader.
    for store in stores:
        store.receive(package)
        for variable in ("DISK1", "DISK2", "NEW_DISK"):
            store.new_disk(variable)
        store.shell(f"mount -t tmpfs tmpfs /mnt\n{MOUNT_DISKS}")

    def status() -> Any:
        return json.loads(first.shell("regrow status --json"))

    def until_nodes_are(up: int, lost: int) -> None:
        def has_them(status: Any) -> bool:
            states = sorted(node["state"] for node in status["nodes"])
            return bool(states == ["lost"] * lost + ["up"] * up and status["health"] == "healthy")

        until(f"{up} nodes are up and {lost} lost", status, has_them)

    guide = (ROOT / "docs/three-hosts.md").read_text()
    blocks = re.findall(r"```sh\n# On ([^\n]+)\n(.*?)```", guide, re.DOTALL)
    assert len(blocks) == guide.count("```") // 2
    for where, script in blocks:
        if where == "the load balancer":
            copy(first, "gallery/ca.pem", balancer, "/etc/haproxy/regrow-ca.pem")
        if where == "store4":
            for name in ("secret", "server.toml"):
                copy(first, f"/etc/regrow/{name}", stores[3], name)
        for host in places[where]:
            host.shell(script)
        if "cluster-secret" in script:
            for store in stores[1:3]:
                copy(first, "/etc/regrow/secret", store, "/etc/regrow/secret")
        if "aws s3 ls" in script:
            check_the_balancer_leaves_out_a_host_that_is_cut_off(first, stores[1])
        if "NEW_DISK" in script:
            until_nodes_are(up=6, lost=1)
            assert status()["repair"]["shards_rebuilt"] > 0
        if where == "store4":
            until_nodes_are(up=8, lost=1)

    at_the_end = status()
    remaining = ["store1", "store2", "store4"]
    assert [(host["host"], host["survivable"]) for host in at_the_end["hosts"]] == [(name, True) for name in remaining]
    assert sorted(member["host"] for member in at_the_end["catalog"]["members"]) == remaining
    assert "tls_ca" in first.shell("REGROW_CONFIG= regrow ls 2>&1 || true")
    assert "needs a token" in first.shell("REGROW_CONFIG= regrow --tls-ca gallery/ca.pem ls 2>&1 || true")
    first.shell("regrow credentials scraper --right read")
    scrape = 'curl --fail --silent --cacert scraper/ca.pem --header "Authorization: Bearer $(cat scraper/token)"'
    assert 'regrow_node_shards{disk="/mnt/disk2"}' in first.shell(f"{scrape} https://store2:7400/metrics")
    assert "regrow_s3_transfers" in first.shell(f"{scrape} https://store2:7480/-/metrics")
    stores[1].shell("systemctl stop regrow-server")
    first.shell(READ_BACK)


def check_the_balancer_leaves_out_a_host_that_is_cut_off(client: Host, cut_off: Host) -> None:
    """The host still takes the balancer's connections, but reaches neither of its peers."""
    routes = "for peer in store1 store3; do ip route {} blackhole $(getent hosts $peer | cut -d' ' -f1); done"
    cut_off.shell(routes.format("add"))
    ask = "for try in 1 2 3 4; do curl --silent --cacert gallery/ca.pem https://s3.example.com/-/ready || true; done"
    until("the balancer asks only the others", lambda: client.shell(ask), ("ok\n" * 4).__eq__)
    client.shell(READ_BACK)
    cut_off.shell(routes.format("del"))
