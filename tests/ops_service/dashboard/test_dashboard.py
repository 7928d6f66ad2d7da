"""The control room in Chromium, against one running demo."""

import re
import signal
import subprocess
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from tests.ops_service.dashboard.room import MARKUP, NAME, PASSWORD, VIEWS, Room, chromium
from tests.support.basics import COMMAND, eventually
from tests.support.rig import rig_site
from tests.system.test_processes import client, started


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    with (
        started("demo", "--port", 0, "--data-dir", folder, "--speed", 280) as (process, address),
        chromium() as browser,
    ):
        with client(address) as api:
            eventually(lambda: api.get("/plans/latest").is_success)
        yield SimpleNamespace(process=process, address=address, folder=folder, browser=browser)


@pytest.fixture
def room(demo):
    size = {"width": 1440, "height": 900}
    with demo.browser.new_context(viewport=size, timezone_id="Asia/Tokyo") as context:
        room = Room(context.new_page(), demo.address)
        room.page.goto(demo.address)
        if room.get("session")["sign_in_required"]:
            room.sign_in(NAME)
        expect(room.card("Next actions")).to_be_visible()
        yield room
        assert (room.unexpected_errors(), room.outside) == ([], [])


@pytest.mark.long
def test_an_approved_plan_changes_a_pump_and_one_control_undoes_it(room):
    def at_odds():
        pumps = room.get("state")["pumps"]
        local = (pump for pump in pumps if pump["setpoint"] is None)
        return next((p for p in local if bool(p["speed"]) != bool(p["planned_speed"])), None)

    room.set_mode("approve")
    expect(room.card("Next actions")).to_contain_text("awaits approval")
    pump = eventually(at_odds)
    row = room.card("Pumps and pressures").get_by_role("row", name=re.compile(f"^{pump['id']} "))
    before, after = ("running", "stopped") if pump["speed"] else ("stopped", "running")
    expect(row).to_contain_text(re.compile(f"{before}.*Local rules"))

    room.approve("Approve")
    expect(row).to_contain_text(re.compile(f"{after}.*Plan"))
    expect(room.card("Next actions")).to_contain_text(f"approved by {NAME}")

    room.button("Return to local rules").click()
    expect(room.dialog).to_contain_text("Isolated valves stay shut")
    assert room.get("mode") == {"mode": "approve"}
    assert room.confirm() is None
    expect(row).to_contain_text("Local rules")
    assert room.get("mode") == {"mode": "advisory"}
    room.set_mode("automatic")


@pytest.mark.long
def test_every_view_opens_and_fits_a_tablet(room):
    room.page.set_viewport_size({"width": 820, "height": 1180})
    for view, card in VIEWS.items():
        room.open(view)
        expect(room.card(card)).to_be_visible()
        assert room.fits(), view


@pytest.mark.long
def test_units_and_theme_switch_and_are_remembered(room):
    page, level = room.page, room.card("Tanks").get_by_role("link").first
    expect(level).to_contain_text("High 9.8 m")
    light = page.evaluate("getComputedStyle(document.body).backgroundColor")
    room.button("US").click()
    room.button("Switch to the dark theme").click()
    for _ in range(2):
        expect(level).to_contain_text("High 32.1 ft")
        expect(page.get_by_text("limit is 28.4 psi")).to_be_visible()
        expect(page.locator("body")).not_to_have_css("background-color", light)
        page.reload()
    # The browser is in Tokyo, and the site in UTC.
    eventually(lambda: room.get("state")["at"][11:16] == page.locator("time b").inner_text())


@pytest.mark.long
def test_an_alarm_is_acknowledged_and_shelved(room):
    room.order("Sensor fault")
    expect(room.card("Tanks")).to_contain_text("Estimate ±")
    room.open("Alarms")
    current, shelved = (
        room.card(title).get_by_role("listitem").filter(has_text="tank_1_level")
        for title in ("Current alarms", "Shelved")
    )
    expect(current).to_contain_text("not acknowledged")
    room.order("Acknowledge", within=current)
    expect(current).to_contain_text(f"acknowledged by {NAME}")
    room.order("Shelve", {"For": "480"}, current)
    expect(shelved).to_contain_text(f"shelved by {NAME}")
    room.page.mouse.move(0, 0)
    expect(current).to_have_count(0)
    expect(room.card("History")).to_contain_text(f"shelved by {NAME}")

    room.open("Trends")
    expect(room.card("Tank 1 level")).to_contain_text("No good reading")
    with room.page.expect_download() as download:
        room.button("Export CSV").click()
    assert ",reading,tank_1_level," in download.value.path().read_text()
    room.order("Mend")


@pytest.mark.long
def test_a_hold_is_refused_in_words_then_set_and_lifted(room):
    room.open("Plan")
    room.refusals.add(400)
    holds = room.card("Holds and overrides")
    holds.get_by_label("Device").select_option("Valve 233")
    room.button("Hold").click()
    assert "must end after its start" in room.confirm({"Until": "2020-01-01T00:00"})

    room.button("Hold").click()
    reason, clock = room.dialog.get_by_label("Reason"), room.page.locator("time b")
    reason.fill(MARKUP)
    expect(clock).not_to_have_text(clock.inner_text())
    expect(reason).to_be_focused()
    assert room.confirm({"Setting": "60"}) is None
    row = holds.get_by_role("row").filter(has_text=MARKUP)
    expect(row).to_contain_text("60% open")
    room.order("Lift", within=row)
    expect(row).to_have_count(0)


@pytest.mark.long
def test_a_what_if_outlives_updates_and_leaves_the_field_alone(room):
    room.open("What-if")
    page, clock = room.page, room.page.locator("time b")
    closed = page.get_by_label("Pipes or valves closed")
    page.get_by_label("Pump 10").check()
    closed.fill("no-such-pipe")
    expect(clock).not_to_have_text(clock.inner_text())
    expect(closed).to_be_focused()
    room.refusals.add(400)
    room.button("Run what-if").click()
    expect(room.card("What if").get_by_role("alert")).to_contain_text("no-such-pipe")

    closed.fill("")
    room.button("Run what-if").click()
    expect(room.card("Service lost")).to_contain_text("with pump 10 out")
    expect(room.card("Schedules").get_by_text("Pump 335")).to_have_count(2)
    chart = room.card("Tank levels").get_by_role("group").first
    chart.press("ArrowRight")
    expect(chart.locator(".readout")).to_contain_text(re.compile(r"Changed, new plan\d+\.\d\d m"))
    assert not [hold for hold in room.get("holds") if hold["target"] == "10"]


@pytest.mark.long
def test_the_map_finds_an_element_and_looks_ahead(room):
    room.open("Map")
    room.page.get_by_label("Find a node or link").fill("junction 123")
    room.button("Find").click()
    expect(room.card("Junction 123")).to_contain_text("Water age")
    room.page.get_by_role("img", name="Map of the network").hover()
    expect(room.card("Network").locator(".readout")).to_contain_text("Junction 123")
    slider = room.page.get_by_role("slider")
    expect(slider).to_be_enabled()
    slider.press("End")
    expect(room.card("Network").locator("output")).to_contain_text("forecast")


@pytest.mark.long
def test_a_contamination_is_worked_to_its_close(room):
    room.order("Contamination")
    room.page.get_by_role("link", name="awaits approval").click()
    number = room.get("state")["incidents"][0]["id"]
    expect(room.card("Likely sources")).to_contain_text("with a chance of 90%")
    room.button("Do not drink").click()
    expect(room.card("Do-not-drink area")).to_contain_text(re.compile(r"about [\d,]+ people"))
    room.approve("Approve proposal")
    expect(room.card("Holds and isolations")).to_contain_text(NAME)

    room.button("Add finding").click()
    room.dialog.get_by_label("Node").fill("120")
    room.button("Fill in from the simulated plant").click()
    expect(room.dialog.get_by_label("Concentration")).not_to_have_value("")
    assert room.confirm() is None
    expect(room.card("Evidence")).to_contain_text("Sample, positive")
    task = room.card("Crew tasks").get_by_role("row").filter(has_text="Check the sensor")
    room.order("Done", within=task)
    expect(task).to_have_count(0)

    room.order("Add note", {"Note": MARKUP})
    expect(room.card("Timeline")).to_contain_text(MARKUP)
    expect(room.page.locator("main img")).to_have_count(0)
    stage = room.page.locator("[aria-current=step]")
    room.order("Change stage", {"New stage": "recovering"})
    expect(stage).to_have_text("Recovering")
    room.button("Close incident").click()
    expect(room.dialog).to_contain_text("This still stands:")
    room.dialog.get_by_label("Reopen the valves").check()
    assert room.confirm({"Reason": "the drill is over"}) is None
    expect(stage).to_have_text("Closed")
    assert not [hold for hold in room.get("holds") if hold["incident_id"] == number]


@pytest.mark.long
def test_a_lost_connection_is_shown_until_it_is_back(room, demo):
    warning = room.page.get_by_role("alert").filter(has_text="No connection")
    demo.process.send_signal(signal.SIGSTOP)
    try:
        expect(warning).to_be_visible()
        expect(room.page.locator(".tile").first).to_contain_text("Unknown")
    finally:
        demo.process.send_signal(signal.SIGCONT)
    expect(warning).to_have_count(0)


@pytest.mark.long
def test_a_viewer_signs_in_and_can_give_no_order(room, demo):
    room.refusals |= {401, 403}
    for name, role in ((NAME, "operator"), ("visitor", "viewer")):
        command = [*COMMAND, "users", "add", demo.folder / "site.toml", name, "--role", role]
        subprocess.run(command, input=PASSWORD, text=True, check=True, capture_output=True)
    room.sign_in("visitor", "not the passphrase")
    expect(room.page.get_by_role("alert")).to_contain_text("password")
    room.sign_in("visitor")
    expect(room.page.get_by_text("A viewer cannot give orders")).to_be_visible()
    for view in ("Plan", "Equipment", "Alarms", "Incidents", "Rotation", "What-if"):
        room.open(view)
        expect(room.page.locator("main button.order:disabled").first).to_be_visible()
        expect(room.page.locator("button.order:enabled")).to_have_count(0)

    stop = room.button("Return to local rules")
    stop.evaluate("button => { button.disabled = false; }")
    stop.click()
    assert "needs the role operator" in room.confirm()

    room.button("Sign out").click()
    room.sign_in(NAME)
    room.open("Plan")
    room.order("Plan again", {"Reason": "after signing in"})
    room.open("Audit")
    expect(room.page.get_by_role("row").filter(has_text="after signing in")).to_contain_text(NAME)


@pytest.mark.long
def test_a_timetable_is_published_printed_and_changed_for_a_reason(demo, tmp_path):
    command = ("demo", "--scenario", "shortage", "--port", 0, "--data-dir", tmp_path, "--speed", 60)
    with started(*command) as (_, address), demo.browser.new_context() as context:
        room = Room(context.new_page(), address)
        room.page.goto(address)
        room.open("Rotation")
        expect(room.card("Draft")).to_contain_text("is not published")
        expect(room.card("Fairness")).not_to_contain_text("No rotation")
        room.order("Publish")
        expect(room.card("Published")).to_contain_text(f"published by {NAME}")
        with context.expect_page() as opened:
            room.card("Published").get_by_role("link", name="Print", exact=True).first.click()
        expect(opened.value.get_by_role("heading", name="Zone east")).to_be_visible()

        room.order("Set the water available", {"Amount": "55"})
        room.order("Publish at once", {"Reason, which the public will see": "a well has failed"})
        expect(room.card("Published")).to_contain_text("Reason: a well has failed")
        expect(room.card("Published")).to_contain_text("Short notice")
        assert room.unexpected_errors() == []


@pytest.mark.long
def test_markup_in_a_tag_name_is_shown_as_text(demo, tmp_path):
    tag = f"\n[tags.'{MARKUP}']\nmeasure = 'other'\nconnector = 'outstations'\naddress = 'a/b'\n"
    site = rig_site(tmp_path, mode="advisory", edit=lambda text: text + tag)
    with started("serve", site, "--port", 0) as (_, address), demo.browser.new_context() as context:
        room = Room(context.new_page(), address)
        room.page.goto(address)
        room.open("Equipment")
        expect(room.card("Telemetry")).to_contain_text(MARKUP)
        expect(room.page.locator("main img, main b:text-is('bold')")).to_have_count(0)
        assert (room.errors, room.outside) == ([], [])
