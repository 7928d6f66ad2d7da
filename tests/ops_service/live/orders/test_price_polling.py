"""The running service follows its price file or URL."""

import asyncio
import contextlib
import re
from datetime import datetime, timedelta

import httpx
import pytest

from ops_service.rehearsal.lockstep import until
from ops_service.site.load import load_site_without_prices
from tests.support.basics import MONDAY, started, waterops
from tests.support.control.bench import MORNING, Bench
from tests.support.control.planner import Planner
from tests.support.control.sites import HILL
from tests.support.price_server import price_server, price_text
from tests.support.rig import audited
from tests.support.workbooks import workbook

pytestmark = pytest.mark.long  # each starts a worker process

TOKEN = "t0ken-of-the-portal"


def flat(per_mwh):
    return price_text([per_mwh] * 72)


def site_with(folder, keys):
    path = folder / "site.toml"
    path.write_text(re.sub("tariff.hourly.*", f"tariff = {{ {keys} }}", HILL.text("automatic", 60)))
    return path


async def price(bench):
    """Per MWh, at this hour."""
    return round(1000 * (await bench.get("/prices"))["prices"][0]["per_kwh"])


def planned_price(bench):
    return round(1000 * bench.planner.briefs[-1].pumps.prices.per_kwh[0, 0])


@pytest.fixture
def server():
    with price_server() as served:
        yield served


async def test_a_file_is_read_again_and_a_bad_one_changes_nothing(start, tmp_path):
    (file := tmp_path / "prices.csv").write_text(flat(50))
    bench = await start(site_with(tmp_path, 'file = "prices.csv"'), {"lift": 1}, step_s=60)
    file.write_text(flat(80))
    await bench.run(2)
    assert await price(bench) == planned_price(bench) == 80

    plans = len(bench.planner.briefs)
    file.write_text(flat(80))
    await bench.run(2)
    assert len(bench.planner.briefs) == plans
    assert len(await audited(bench.api, "prices")) == 1

    for spoil, cause in [
        (lambda: file.write_text(price_text([90, "oops"], MORNING)), "line 3: 'oops' is not a price"),
        (lambda: file.write_text(price_text([90], MORNING)[:-2]), "in the middle of a line"),
        (file.unlink, "No such file"),
    ]:  # fmt: skip
        spoil()
        await bench.run(5)
        assert cause in (await bench.alarms("prices"))["tariff.file"]
        assert await price(bench) == 80

    file.write_bytes(workbook(Sheet1=[line.split(",") for line in flat(20).splitlines()]))
    await bench.run(2)
    assert await price(bench) == planned_price(bench) == 20
    assert await bench.alarms("prices") == {}


async def test_a_file_that_has_gone_bad_does_not_prevent_a_restart(start, tmp_path):
    (file := tmp_path / "prices.csv").write_text(flat(50))
    site = site_with(tmp_path, 'file = "prices.csv"')
    await (await start(site, {"lift": 1})).stop()
    file.write_text("closed for the holidays")
    serve = "serve", site, "--port", 0, "--data-dir"
    assert "no column of dates" in waterops(*serve, tmp_path / "new", status=2).stderr
    with started(*serve, tmp_path) as (_, address):
        async with httpx.AsyncClient(trust_env=False) as client:
            assert (await client.get(f"{address.rstrip('/')}/api/v1/prices")).is_success
    bench = Bench(tmp_path, load_site_without_prices(site), MORNING, 60, Planner({"lift": 1}))
    async with contextlib.AsyncExitStack() as running:
        running.push_async_callback(bench.stop)
        await bench.start()
        await bench.run(3)
        assert await price(bench) == 50
        assert "no column of dates" in (await bench.alarms("prices"))["tariff.file"]


async def test_polled_prices_outlive_a_failure_and_a_restart(start, tmp_path, server, caplog):
    caplog.set_level("DEBUG")
    server.answers["/p"] = flat(50)
    keys = f'url = "{server.url}/p?token={TOKEN}", poll_minutes = 3, hourly = {[0.2] * 24}'
    bench = await start(site_with(tmp_path, keys), {"lift": 1}, step_s=60)
    assert await price(bench) == planned_price(bench) == 50
    server.answers["/p"] = flat(80)
    await bench.run(2)
    assert (len(server.asked), await price(bench)) == (1, 50)
    await bench.run(1)
    assert await price(bench) == planned_price(bench) == 80

    server.answers["/p"] = 503
    await bench.run(6)
    assert await bench.alarms("prices") == {"tariff.url": "no new prices: tariff.url: it answered 503"}  # fmt: skip
    await bench.stop()
    await bench.start()
    assert await price(bench) == 80
    assert await bench.alarms("prices")

    server.answers["/p"] = flat(20)
    await bench.run(3)
    assert (await price(bench), await bench.alarms("prices")) == (20, {})
    shown = [await bench.get(path) for path in ("/audit", "/alarms", "/site", "/state")]
    assert TOKEN not in f"{shown} {caplog.text}"
    await bench.stop()
    assert all(TOKEN.encode() not in file.read_bytes() for file in tmp_path.rglob("waterops.db*"))

    moved = await start(site_with(tmp_path, keys.replace("/p?", "/q?")), {"lift": 1}, step_s=60)
    assert await price(moved) == 200


async def test_uploaded_prices_lie_over_polled_ones(start, tmp_path, server):
    server.answers["/p"] = flat(50)
    site = site_with(tmp_path, f'url = "{server.url}/p", poll_minutes = 1')
    bench = await start(site, {"lift": 1}, step_s=60)
    rows = [["time", "EUR/MWh"], [datetime.fromisoformat("2026-03-02 19:00"), 300]]
    answer = await bench.api.post(
        "/prices/file?by=trading&sheet=New&timezone=+10:00&stamped_at=end",
        content=workbook(Old=[rows[0], [rows[1][0], 1]], New=rows),
    )
    assert answer.status_code == 200, answer.text
    server.answers["/p"] = flat(80)
    await bench.run(1)
    prices = (await bench.get("/prices"))["prices"]
    assert [each["per_kwh"] for each in prices] == pytest.approx([0.3, 0.08])


async def test_a_source_that_has_stopped_publishing_raises_the_alarm(start, tmp_path, server):
    server.answers["/p"] = price_text([50] * 24, MONDAY - timedelta(days=1))
    bench = await start(site_with(tmp_path, f'url = "{server.url}/p"'), {"lift": 1}, step_s=60)
    await bench.run(3)
    assert "all its prices are in the past" in (await bench.alarms("prices"))["tariff.url"]


async def test_the_loop_goes_on_while_the_server_is_silent(start, tmp_path, server):
    server.answers["/p"] = flat(50)
    site = site_with(tmp_path, f'url = "{server.url}/p", poll_minutes = 1, timeout_seconds = 45')
    bench = await start(site, {"lift": 1}, step_s=60)
    server.answers["/p"] = flat(80)
    server.may_answer.clear()
    beats, polling = len(bench.written("lift_heartbeat")), bench.service.orders.price_polling
    for _ in range(3):
        await bench.drift(1)
        await bench.service.tick()
        assert await until(lambda: len(server.asked) == 2, 30)
    assert len(bench.written("lift_heartbeat")) == beats + 3
    assert polling.is_running
    assert await price(bench) == 50
    server.may_answer.set()
    await asyncio.wait([polling.task])
    assert await price(bench) == 80
