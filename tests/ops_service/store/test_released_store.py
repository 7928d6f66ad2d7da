"""A store that the released version wrote opens whole, and its orders are still enforced.

The sample ends at 06:30. Hold 1 stops the pump until 12:00, and hold 4 isolates trunk3. Hold 3
released trunk5, which has reopened. Hold 6 releases trunk4, and was never written.
"""

import contextlib
import sqlite3

import pytest

from ops_service.rehearsal.demo_networks import town
from ops_service.store.database import FILE_NAME
from tests.support.basics import MONDAY
from tests.support.control.bench import hours
from tests.support.control.sites import DATA
from tests.support.rig import rig_site

LEDGERS = ("commands", "audit", "moments")


@pytest.fixture
def old_rows(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / FILE_NAME)) as old:
        old.executescript((DATA / "store-format-2-orders.sql").read_text(encoding="utf-8"))
        return {name: old.execute(f"SELECT count(*) FROM {name}").fetchone()[0] for name in LEDGERS}


@pytest.fixture
def upgrade(start, tmp_path, old_rows):
    def latch(bench):
        for valve in ("trunk3", "trunk4"):
            bench.at_panel(valve, latched=True)

    def run(mode="automatic"):
        site = rig_site(tmp_path, town(watched=True), mode=mode)
        return start(
            site, {"lift": 1}, start=MONDAY + hours(7), levels={"tower": 6.5}, before=latch
        )

    return run


async def test_every_record_of_the_released_version_can_still_be_read(upgrade, old_rows):
    bench = await upgrade()
    assert all(old_rows.values())
    for name in ("commands", "audit"):
        assert (
            len(await bench.get(f"/{name}", before=old_rows[name] + 1, limit=1000))
            == old_rows[name]
        )
    assert {1, 2} <= {alarm["id"] for alarm in await bench.get("/alarms", history=True)}
    assert (
        len(bench.service.store.state_history.latest(99, old_rows["moments"] + 1))
        == old_rows["moments"]
    )
    assert (await bench.shown("lift"))["starts_today"] == 1


async def test_its_pump_hold_is_enforced_to_its_end(upgrade):
    bench = await upgrade()
    assert bench.follows("lift") == 0
    for _ in range(4):  # with the tower kept full, the pump's own rules leave it off
        bench.plant.set_level("tower", 6.5)
        await bench.drift(70)
    async for _ in bench.steps(15):
        assert bench.follows("lift") == 0
        assert (await bench.shown("lift"))["owner"] == "operator"
    await bench.run(15)
    assert bench.follows("lift") == 1
    assert [hold["id"] for hold in await bench.get("/holds")] == [4]


async def test_its_isolation_stays_in_force_until_a_person_lifts_it(upgrade):
    bench = await upgrade()
    await bench.run(10)
    (record,) = await bench.get("/isolations")
    assert (record["valve"], record["hold_id"], record["stage"]) == ("trunk3", 4, "shut")
    assert not bench.is_on("trunk3") and 0 not in bench.written("valve_trunk3_isolation")
    await bench.lift({"id": 4})
    assert bench.is_on("trunk3")


async def test_its_unwritten_release_goes_out_once_and_its_finished_one_not_at_all(upgrade):
    bench = await upgrade()
    assert bench.is_on("trunk4")
    for valve in ("trunk4", "trunk5"):
        bench.at_panel(valve, latched=True)
    await bench.stop()
    await bench.start()
    await bench.run(10)
    assert bench.written("valve_trunk4_isolation") == [0]
    assert bench.written("valve_trunk5_isolation") == []
    assert [hold["id"] for hold in await bench.get("/holds")] == [1, 4]


async def test_in_advisory_its_unwritten_release_becomes_a_crews_task(upgrade):
    bench = await upgrade("advisory")
    await bench.run(5)
    assert bench.writes == []
    assert await bench.tasks() == {"trunk4": 100}
