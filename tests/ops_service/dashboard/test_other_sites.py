"""The control room of `serve`, beside a separate plant: on a large network, and with streets."""

import contextlib
import io
import math
import re
import signal
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from PIL import Image
from playwright.sync_api import expect

from ops_service.rehearsal.demo_networks import example_network
from ops_service.rehearsal.site_file import write_rehearsal_site
from tests.ops_service.dashboard.room import chromium, entered
from tests.support.basics import HILL, eventually, started

pytestmark = pytest.mark.long
PATIENT = {"dispatch": {"mode": "approve", "max_data_age_seconds": 300}}


@contextlib.contextmanager
def control_room(network, folder, keys):
    site = write_rehearsal_site(network, folder, 0, 1, PATIENT, keys)
    with (
        started("plant", site) as (plant, _),
        started("serve", site, "--port", 0) as (_, address),
        chromium() as browser,
        entered(browser, address) as room,
    ):
        yield room, plant


@contextlib.contextmanager
def tile_server():
    asked, picture = [], io.BytesIO()
    Image.new("RGB", (256, 256), "black").save(picture, "PNG")

    class Tiles(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(tuple(map(int, re.findall(r"\d+", self.path))))
            self.send_response(200)
            self.end_headers()
            self.wfile.write(picture.getvalue())

    with ThreadingHTTPServer(("127.0.0.1", 0), Tiles) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", asked
        server.shutdown()


def test_a_large_network_is_run_by_station(tmp_path):
    keys = {"planning": {"seconds": 10}, "connectors": {"plc": {"publish_ms": 500}}}
    with control_room(example_network("Net6"), tmp_path, keys) as (room, _):
        page, stations = room.page, room.card("Stations")
        expect(stations.get_by_role("link", name=re.compile(r"^Station \d+"))).to_have_count(21)
        expect(stations.locator(".lamp")).to_have_count(61)
        for title in ("Stations", "Tanks"):
            body = room.card(title).locator(".body")
            assert body.evaluate("e => e.scrollHeight <= e.clientHeight"), title

        page.get_by_role("searchbox", name="Search").fill("pump-3850")
        page.keyboard.press("Enter")
        room.card("Stations").get_by_role("link", name="PUMP-3850").click()
        expect(room.card("Pumps").get_by_role("row")).to_have_count(1 + 5)
        expect(room.card("Tanks")).to_contain_text("TANK-3337")
        room.card("Station 8").get_by_role("link", name="Zone 3").click()
        expect(room.card("Zone 3")).to_contain_text("Fed byStation 7, Station 8")
        expect(room.card("Demand forecast")).to_contain_text("90% band")
        room.open("Stations")
        room.card("Schematic").get_by_role("link", name="Station 2:").click()
        expect(room.card("Station 2")).to_contain_text("RESERVOIR-3323")

        eventually(lambda: room.get("state")["plan_id"], 300)
        room.open("Plan")
        room.button("Approve").click()
        listed = room.dialog.get_by_role("list", name="What is authorised")
        expect(listed).to_contain_text("Station ")
        until = re.search(r"until (?:\w+ )?(\d\d:\d\d)", room.dialog.inner_text())[1]
        times = re.findall(r"at (?:\w+ )?(\d\d):(\d\d)", listed.inner_text())
        end = 60 * int(until[:2]) + int(until[3:])
        assert all((end - 60 * int(h) - int(m)) % 1440 <= 120 for h, m in times)
        assert len(times) < len(room.get("plans/latest")["plan"]["actions"]) / 3
        room.refusals.add(409)
        if room.confirm() is None:  # else the hour has just brought a new plan
            assert room.get("state")["approval"]["expires"][11:16] == until


def test_the_map_has_streets_and_a_frozen_plant_does_not_look_live(tmp_path):
    network = tmp_path / "given" / "hill.inp"
    network.parent.mkdir()
    nodes = enumerate(("well", "outlet", "hill", "village", "farm"))
    places = (f"{name} {602_000 + 300 * k} {5_340_000 + 90 * k * k}\n" for k, name in nodes)
    network.write_text(
        HILL.read_text().replace("[TIMES]", f"[COORDINATES]\n{''.join(places)}[TIMES]")
    )
    with tile_server() as (origin, asked):
        keys = {
            "coordinate_system": "EPSG:32633",
            "map": {"tiles": f"{origin}/{{z}}/{{x}}/{{y}}.png", "attribution": "© The mappers"},
        }
        with control_room(network, tmp_path, keys) as (room, plant):
            room.open("Map")
            expect(room.card("Network")).to_contain_text("© The mappers")
            corner = room.page.get_by_role("img", name="Map of the network")

            def is_grey():
                return Image.open(io.BytesIO(corner.screenshot())).getpixel((5, 5))[0] < 180

            eventually(is_grey)
            longitude, latitude = room.get("network")["longitudes_latitudes"][0]
            assert (longitude, latitude) == pytest.approx((16.37, 48.2), abs=0.03)
            z = max(each[0] for each in asked)
            y = (1 - math.asinh(math.tan(math.radians(latitude))) / math.pi) / 2
            assert z > 12 and (z, int((longitude + 180) / 360 * 2**z), int(y * 2**z)) in asked

            room.open("Overview")
            data = room.page.locator(".tile").filter(has_text="Data")
            expect(data).to_contain_text(re.compile(r"(\d+) of \1 good"))
            plant.send_signal(signal.SIGSTOP)
            try:
                expect(data).to_contain_text(re.compile(r"Data0 of \d+ live"))
                expect(room.card("Tanks")).to_contain_text("Not live")
                expect(room.card("Pumps and pressures")).to_contain_text("not live")
            finally:
                plant.send_signal(signal.SIGCONT)
            expect(data).to_contain_text(re.compile(r"(\d+) of \1 good"))
            assert all(url.startswith(origin) for url in room.outside)
            room.outside.clear()
