"""A shift in the demo: first calm, and then with a contamination."""

import csv
import re
from datetime import datetime, timedelta
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from ops_service.reports.display_units import in_units
from tests.ops_service.dashboard.room import (
    DESK,
    LAPTOP,
    MARKUP,
    NAME,
    PHONE,
    VIEWS,
    chromium,
    entered,
)
from tests.ops_service.reports.test_display_units import SENTENCES
from tests.support.basics import eventually, started
from tests.support.servers import npm_package
from tests.system.test_processes import client

pytestmark = pytest.mark.long
LISTENING = """
window.tones = [];
window.notices = [];
const start = OscillatorNode.prototype.start;
OscillatorNode.prototype.start = function (at) {
  tones.push(this.frequency.value);
  start.call(this, at);
};
window.Notification = class extends Notification {
  constructor(title, options) {
    super(title, options);
    notices.push(`${title}: ${options.body}`);
  }
};
Object.defineProperty(document, "hidden", { get: () => window.isHidden ?? false });
"""
PAGES = ["plan?id=1", "stations?station=station1", "stations?zone=zone1", "search?q=1"]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    with (
        started("demo", "--port", 0, "--data-dir", folder, "--speed", 120) as (_, address),
        chromium() as browser,
    ):
        with client(address) as api:
            eventually(lambda: api.get("/commands").json())
        yield SimpleNamespace(address=address, browser=browser)


@pytest.fixture
def room(demo):
    with entered(demo.browser, demo.address, LISTENING, permissions=["notifications"]) as room:
        expect(room.card("Next actions")).to_be_visible()
        yield room


def settled(room):
    expect(room.page.get_by_role("main")).not_to_contain_text("Loading…")


def serious_faults(room, theme, size):
    """By axe-core, on every view."""
    room.page.emulate_media(color_scheme=theme)
    room.page.set_viewport_size(size)
    room.page.evaluate((npm_package("axe-core") / "axe.min.js").read_text())
    for view in [*(name.lower() for name in VIEWS), *PAGES]:
        room.page.goto(f"{room.address}#{view}")
        expect(room.page.locator(f"main.view-{view.partition('?')[0]}")).to_be_visible()
        settled(room)
        assert room.fits(), view
        found = room.page.evaluate("axe.run({ resultTypes: ['violations'] })")["violations"]
        for each in found:
            if each["impact"] in ("serious", "critical"):
                yield view, each["id"], each["nodes"][0]["html"]


@pytest.mark.parametrize(("theme", "size"), [("light", LAPTOP), ("dark", PHONE)])
def test_axe_finds_nothing_serious_while_all_is_calm(room, theme, size):
    assert list(serious_faults(room, theme, size)) == []


def test_the_audit_leads_to_why_a_pump_started(room):
    room.open("Audit")
    room.button("Commands").click()
    start = room.page.get_by_role("row").filter(has_text=re.compile("Pump 10.*running")).last
    start.get_by_role("link", name="plan 1", exact=True).click()
    expect(room.card("Why pumps start and stop")).to_contain_text(
        re.compile(r"Start pump 10Without this run, .*If it ran 1 h later, ")
    )
    expect(room.card("Its commands")).to_contain_text("Pump 10: running")
    expect(room.card("Planned and run")).to_contain_text("Pump 10 ran")
    expect(room.card("Levels, planned and as they went")).to_contain_text("As it went")
    expect(room.card("Plan 1")).to_contain_text(re.compile(r"\d EUR"))


def test_a_trend_is_marked_shared_by_its_address_and_exported_in_us_units(room, demo):
    room.open("Trends")
    room.page.get_by_label("Tank 2 level").first.uncheck()
    room.page.get_by_role("checkbox", name="Pump 10 speed").check()
    room.button("6 h").click()
    expect(room.button("6 h")).to_have_attribute("aria-pressed", "true")
    with entered(demo.browser, demo.address) as other:
        other.page.goto(room.page.url)
        expect(other.card("Pump 10 speed").locator("path.sign.command").first).to_be_attached()
        expect(other.card("Tank 1 level").locator("path.sign.plan").first).to_be_attached()
        expect(other.card("Tank 2 level")).to_have_count(0)
        expect(other.button("6 h")).to_have_attribute("aria-pressed", "true")
        expect(other.card("Commands, alarms and plans")).to_contain_text("Pump 10: running")
        other.button("US").click()
        with other.page.expect_download() as download:
            other.button("Export CSV").click()
        rows = csv.DictReader(download.value.path().read_text("utf-8-sig").splitlines())
        level = next(row for row in rows if row["name"] == "tank_1_level")
        assert (level["unit"], float(level["value"])) == ("ft", pytest.approx(13.1, abs=0.3))


def test_the_page_and_the_exports_put_a_sentence_in_the_same_us_units(room):
    room.button("US").click()
    convert = (
        "texts => import('./core/units.js').then(({ inUnits }) => texts.map((t) => inUnits(t)))"
    )
    assert room.page.evaluate(convert, list(SENTENCES)) == [in_units(s, "us") for s in SENTENCES]


def test_a_what_if_leads_with_the_service_lost_and_claims_no_saving(room):
    room.open("What-if")
    room.page.get_by_label("Pump 10").check()
    room.page.get_by_label("Pipes or valves closed").fill("60")
    room.page.get_by_label("Fire flow at junction").fill("153")
    room.button("Run what-if").click()
    lost = room.card("Service lost")
    expect(lost).to_contain_text(re.compile(r"Pressure is lost at \d+ consumers"))
    expect(lost.get_by_role("img", name="Map of the network")).to_be_visible()
    assert lost.bounding_box()["y"] < room.card("Comparison").bounding_box()["y"]
    cost = room.card("Comparison").get_by_role("row", name="Cost")
    expect(cost.get_by_text("Not comparable")).to_have_count(2)


def test_a_valve_with_a_latch_is_not_said_to_be_worked_by_hand(room):
    room.open("Equipment")
    devices = room.card("Valves and hydrants")
    expect(devices.get_by_role("row", name="Valve 105")).to_contain_text("Remote isolation only")
    expect(devices.get_by_role("row", name="Hydrant 169")).to_contain_text("By hand")


def test_an_alarm_sounds_by_its_priority_is_notified_and_is_silenced(room):
    page = room.page
    room.open("Alarms")
    page.evaluate("isHidden = true")
    room.send("demo/events", event="sensor_fault")
    page.wait_for_function("() => tones.includes(392)")
    room.send("demo/events", event="contamination")
    page.wait_for_function("() => tones.filter((hertz) => hertz === 1047).length > 3")
    notices = page.evaluate("notices")
    assert any(
        re.match(r"Urgent: Net3: Water quality at \d+: chlorine .* mg/L", n) for n in notices
    )

    def is_quiet():
        """Each further station that trips sounds again."""
        if room.button("Silence").is_enabled():
            room.button("Silence").click()
        page.evaluate("tones = []")
        page.wait_for_timeout(4000)
        return not page.evaluate("tones")

    eventually(is_quiet)
    assert any(not each["acknowledged"] for each in room.get("alarms"))


def test_alarms_are_filtered_counted_and_lead_to_their_place_and_incident(room):
    room.open("Alarms")
    page, current = room.page, room.card("Current alarms")
    page.get_by_label("Find an alarm").fill("TANK_1_LEVEL")
    expect(current.get_by_role("listitem")).to_have_count(1)
    expect(current).to_contain_text("The filter hides")
    expect(room.card("History")).not_to_contain_text("Water quality")
    current.get_by_role("link", name="Show all").click()
    page.get_by_label("Sort by").select_option("Oldest")
    expect(current.get_by_role("listitem").first).not_to_contain_text("Urgent")
    expect(room.card("Worst offenders")).to_contain_text("Stale: tank_1_level")
    expect(room.card("Alarm rate")).to_contain_text(re.compile(r"[1-9] urgent"))

    page.get_by_label("Priority").select_option("Urgent")
    expect(current).not_to_contain_text("tank_1_level")
    current.get_by_role("link", name="On the map").first.click()
    expect(room.card(re.compile("^Junction"))).to_contain_text("Water quality at")
    expect(page.get_by_role("img", name="Alarm: quality at Junction")).to_be_visible()
    page.get_by_role("link", name="Incident 1", exact=True).click()
    expect(room.card("Incident 1")).to_be_visible()
    expect(page.get_by_role("img", name="Alarm: quality at Junction")).to_be_visible()


@pytest.mark.parametrize(("theme", "size"), [("dark", DESK), ("light", PHONE)])
def test_axe_finds_nothing_serious_in_an_incident(room, theme, size):
    assert list(serious_faults(room, theme, size)) == []


def test_a_laptop_shows_all_tiles_in_a_row_and_every_tank(room):
    def box(locator):
        found = locator.bounding_box()
        return found["y"], found["y"] + found["height"], found["x"] + found["width"]

    assert len({box(tile)[0] for tile in room.page.locator(".tile").all()}) == 1
    levels = room.card("Tanks").locator("strong").all()
    assert len(levels) == 3 and all(box(each)[1] < box(room.card("Tanks"))[1] for each in levels)
    alarm = room.card("Alarms").get_by_role("listitem").first
    assert all(a <= b for a, b in zip(box(alarm)[1:], box(room.card("Alarms"))[1:], strict=True))


def test_the_focus_stays_in_place_after_an_order(room):
    room.open("Alarms")
    alarm = room.card("Current alarms").get_by_role("listitem").filter(has_text="tank_1_level")
    room.button("Acknowledge", alarm).press("Enter")
    assert room.confirm() is None
    expect(alarm).to_be_focused()  # its button is now disabled
    room.open("Plan")
    room.button("Plan again").press("Enter")
    assert room.confirm() is None
    expect(room.button("Plan again")).to_be_focused()


def test_on_a_phone_alarms_approvals_and_tasks_are_worked(demo):
    with entered(demo.browser, demo.address, viewport=PHONE, has_touch=True) as room:
        alarm = room.card("Alarms").get_by_role("listitem").first
        assert alarm.locator("b").bounding_box()["width"] > 250
        room.order("Acknowledge", within=alarm)
        room.set_mode("approve")
        room.approve("Approve")
        expect(room.card("Next actions")).to_contain_text(f"approved by {NAME}")
        room.open("Equipment")
        task = room.card("Crew tasks").get_by_role("row").filter(has_text="Check the sensor")
        room.order("Done", within=task)
        expect(task).to_have_count(0)
        assert room.fits()


def test_a_shift_is_handed_over_with_all_that_stands(room):
    room.page.goto(f"{room.address}#alarms?priority=urgent")
    room.refusals.add(400)
    room.button("Shelve", room.card("Current alarms")).first.click()
    expect(room.dialog.get_by_label("Reason")).to_have_attribute("required", "")
    assert "give a reason" in room.confirm({"Reason": " "})
    room.button("Shelve", room.card("Current alarms")).first.click()
    assert room.confirm({"For": "1440", "Reason": "the probe is being swapped"}) is None
    end = datetime.fromisoformat(room.get("state")["at"]) + timedelta(days=2)
    room.send("holds", kind="valve", target="233", value=60, end=end.isoformat(), why="a trial")

    room.open("Shift")
    room.order("Add entry", {"Entry": MARKUP})
    expect(room.card("Logbook")).to_contain_text(MARKUP)
    expect(room.card("Shelved")).to_contain_text("the probe is being swapped")
    expect(room.card("Held or isolated")).to_contain_text("Valve 233 at 60% open")
    expect(room.card("Waiting")).to_contain_text("Incident 1 awaits approval")
    expect(room.card("What happened")).to_contain_text("Incident 1 opened")
    room.order("Hand over", {"Who takes over": "night operator", "What they should know": "Calm"})
    expect(room.card("What happened")).not_to_contain_text("Incident 1 opened")

    with room.page.context.expect_page() as opened:
        room.card("Logbook").get_by_role("link", name="Summary").click()
    sheet = opened.value.locator("body")
    for words in (f"by {NAME} to night operator", "Incident 1 opened", MARKUP, "being swapped"):
        expect(sheet).to_contain_text(words)
    expect(sheet.locator("img")).to_have_count(0)
