"""The dashboard, as an operator sees it."""

import os
import re
from pathlib import Path

import pytest
from playwright.sync_api import Error, Page, expect

from conftest import Cluster

MIB = 1 << 20


def photograph(page: Page, name: str) -> None:
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=Path(folder) / f"{name}.png", full_page=True)


def locate(page: Page, name: str) -> None:
    page.get_by_label("Bucket and key").fill(name)
    page.get_by_role("button", name="Locate").click()


def test_a_repair_can_be_followed_from_start_to_end(cluster: Cluster, page: Page) -> None:
    nodes = {f"node{number + 1}": f"rack-{'abcd'[number // 2]}" for number in range(8)}
    cluster.open(nodes, "--suspect-after=3s", "--lost-after=4s", "--repair-limit=1MiB")
    page.goto(cluster.url)
    expect(page.locator(".node.up")).to_have_count(8)
    for day in range(1, 9):
        cluster.put(f"backups/db/day-{day:02}.tar.zst", 12 * MIB)
    expect(page.locator("#figures")).to_contain_text("96 MiB in 24 stripes")
    expect(page.locator("#health")).to_have_text("healthy")
    expect(page.locator(".zone h3")).to_have_text(["rack-a", "rack-b", "rack-c", "rack-d"])
    locate(page, "backups/db/day-08.tar.zst")
    expect(page.locator("#layout .shard.up")).to_have_count(3 * 6)
    photograph(page, "healthy")

    victim = page.locator("#layout .shard").first.inner_text()
    cluster.kill(victim)
    expect(page.locator("#health")).to_have_text("degraded")
    expect(page.locator("#at-risk")).to_contain_text("5 of 6 shards, 1 to spare")
    expect(page.locator(".node.lost b")).to_have_text(victim)
    expect(page.locator("#repairs")).to_contain_text("regenerate from 5 helpers")
    expect(page.locator("#repairs .newcomer").first).to_be_visible()
    expect(page.locator("#repairs svg")).not_to_contain_text(victim)
    expect(page.get_by_text(re.compile(r"^([7-9]|\d\d) shards rebuilt"))).to_be_visible()
    photograph(page, "repairing")

    expect(page.locator("#health")).to_have_text("healthy")
    expect(page.locator("#layout .shard.up")).to_have_count(3 * 6)
    expect(page.locator("#layout")).not_to_contain_text(victim)
    expect(page.locator("#at-risk")).to_have_text("None.")

    # The plot's past comes from the coordinator, so a new page has it too.
    page.reload()
    repair = cluster.cli("status")["repair"]
    for kind, field in [("ours", "network_bytes"), ("rival", "reed_solomon_bytes")]:
        assert repair[field] > MIB
        expect(page.locator(f".key.{kind} b")).to_have_text(f"{int(repair[field] / MIB * 10 + 0.5) / 10:g} MiB")
    between_hosts = page.locator("#figures section", has_text="Sent between hosts").locator("strong")
    expect(between_hosts).to_have_text(f"{int(repair['cross_host_bytes'] / MIB * 10 + 0.5) / 10:g} MiB")
    # Found and measured in one step, as each refresh replaces the curves, and a replaced one has no size.
    heights = page.evaluate("['ours', 'rival'].map(kind => document.querySelector(`.${kind} .curve`).getBBox().height)")
    assert heights[0] / heights[1] == pytest.approx(repair["network_bytes"] / repair["reed_solomon_bytes"], abs=0.02)

    page.set_viewport_size({"width": 390, "height": 800})
    page.emulate_media(color_scheme="dark")
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    photograph(page, "narrow-and-dark")


def test_keys_and_names_stay_text(cluster: Cluster, page: Page) -> None:
    markup = "<img src=x onerror=alert(1)>"
    names = [f"{markup}{number}" for number in range(3)]
    settings = ["--default-profile=rs:n=3,k=2", "--copies-up-to=0", "--suspect-after=2s"]
    cluster.open(dict.fromkeys(names, "<i>zone</i>"), *settings)
    page.goto(cluster.url)
    expect(page.locator(".node.up b")).to_have_text(names)
    expect(page.locator(".zone h3")).to_have_text("<i>zone</i>")
    cluster.put(f"odd/{markup}\"'&#?+%41\u202e\n", 1000)
    cluster.kill(names[0])
    cluster.kill(names[1])

    expect(page.locator("#health")).to_have_text("unavailable")
    expect(page.locator("#at-risk")).to_contain_text("1 of 3 shards, unreadable")
    expect(page.locator("#at-risk button")).to_have_text(f"odd/{markup}\"'&#?+%41\\u{{202e}}\\u{{a}}")
    page.locator("#at-risk button").click()
    expect(page.locator("#layout .shard.up")).to_have_text(names[2])
    expect(page.locator("#events")).to_contain_text(markup)
    expect(page.locator("main img, main i, #notices img")).to_have_count(0)
    photograph(page, "unavailable")

    locate(page, f"odd/{markup}")
    expect(page.locator("#layout")).to_contain_text(f'there is no object "{markup}"')
    locate(page, "odd")
    expect(page.locator("#layout")).to_have_text("Name an object as bucket/key.")


def test_the_browser_refuses_to_parse_text_as_markup(cluster: Cluster, page: Page) -> None:
    cluster.open({})
    # Not `page`, which would fail the test for the very violation that is wanted here.
    assert page.context.browser
    other = page.context.browser.new_page()
    other.goto(cluster.url.replace("://", "://anyone:for-readers@"))
    expect(other.locator("#zones")).to_have_text("No node has joined yet.")
    with pytest.raises(Error, match="TrustedHTML"):
        other.evaluate("document.body.innerHTML = '<b>bold</b>'")
    other.close()


def test_a_standby_and_a_dead_coordinator_are_shown_as_such(cluster: Cluster, page: Page) -> None:
    cluster.open({})
    # A real standby needs etcd. tests/docker checks that one answers like this.
    page.route("**/api/status", lambda route: route.fulfill(json={"standby": "another coordinator leads"}))
    page.goto(cluster.url)
    expect(page.locator("#health")).to_have_text("standby")
    expect(page.locator("#notices")).to_have_text("another coordinator leads")
    expect(page.locator("main")).to_be_hidden()

    page.unroute("**/api/status")
    expect(page.locator("main")).to_be_visible()
    cluster.kill("coordinator")
    expect(page.locator("#health")).to_have_text("unreachable")
    expect(page.locator("main")).to_have_class("stale")
