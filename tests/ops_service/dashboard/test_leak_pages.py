"""The demo's burst, worked to its end in Chromium, and a planned shutdown."""

import re

import pytest
from playwright.sync_api import expect

from tests.ops_service.dashboard.room import Room, chromium
from tests.support.basics import eventually
from tests.system.test_processes import started


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    with (
        started("demo", "--port", 0, "--data-dir", folder, "--speed", 2000) as (_, address),
        chromium() as browser,
    ):
        room = Room(browser.new_page(viewport={"width": 1440, "height": 900}), address)
        room.page.goto(address)
        yield room
        assert (room.unexpected_errors(), room.outside) == ([], [])


def task(room, words):
    return room.card("Crew tasks").get_by_role("row").filter(has_text=words)


@pytest.mark.long
def test_a_planned_shutdown_reaches_past_a_valve_that_will_not_shut(room):
    room.open("What-if")
    eventually(lambda: room.get("state")["plan_id"])
    room.button("Shutdown").click()
    room.page.get_by_label("Pipe to shut off").fill("113")
    room.button("Plan shutdown").click()
    expect(room.card("Shutdown")).to_contain_text("shut 2 valves. That cuts off nobody")
    expect(room.card("Pump plan")).to_contain_text("Pump 335")
    room.button("Will not shut").first.click()
    expect(room.card("Shutdown")).to_contain_text(re.compile(r"cuts off about [\d,]+ people"))
    expect(room.card("Map")).to_contain_text("Cut off")


@pytest.mark.long
def test_a_burst_is_found_isolated_repaired_and_reopened(room):
    page, started_at = room.page, room.get("audit?limit=1000")[-1]["at"]
    eventually(lambda: room.get("state")["at"] >= f"{started_at[:10]}T11", 240)
    room.order("Burst")
    eventually(lambda: room.get("leaks")["leaks"], 240)
    room.open("Leakage")
    expect(room.card("Leaks")).to_contain_text(re.compile(r"Near pipe \d+, \d+% chance"))
    room.card("Leaks").get_by_role("link", name="Incident").click()
    expect(room.card("Search area")).to_contain_text("Search area")
    expect(room.card("Shutdown")).to_contain_text("No crew has found it yet")

    def listen():
        before = room.get("leaks/1")["silent_pipes"]
        room.button("Report", task(room, "Find the leak")).click()
        with page.expect_response(re.compile("demo/listening")):
            room.button("Fill in from the simulated plant").click()
        expect(room.dialog.locator("form")).not_to_have_attribute("aria-busy", "true")
        assert room.confirm() is None
        leak = room.get("leaks/1")
        assert leak["pipe"] or len(leak["silent_pipes"]) > len(before)
        return leak["pipe"]

    assert eventually(listen, 240) == "225"
    approval = room.card("Steps").get_by_role("row").filter(has_text="Approve the shutdown")
    room.button("Approve", approval).click()
    expect(room.dialog).to_contain_text("To isolate pipe 225, shut 4 valves")
    assert room.confirm() is None
    expect(room.card("Leak and shutdown")).to_contain_text("Cut off")
    for words in ("Warn the consumers", "Isolate the main", "Repair", "put it back in service"):
        room.order("Done", within=task(room, words))
    expect(room.card("Leak 1").get_by_text("Repaired", exact=True)).to_be_visible()
    room.order("Close incident")
    leakage = room.get("leaks")
    assert leakage["running_lps"] == 0 and leakage["leaks"][0]["lost_m3"] > 2000
