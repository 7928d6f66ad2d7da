"""One seeded run of the real service through every fault, then the invariants over all of it."""

import asyncio
import itertools
import os
import random
import resource
import signal
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from ops_service.live.safety_gate.setpoint_ranges import allowed
from ops_service.planning.devices import Device
from ops_service.store.store import Store
from tests.support import servers
from tests.support.basics import waterops
from tests.support.fault_rig import FaultRig
from tests.support.peers import send
from tests.support.rig import OPERATOR

BEFORE_THE_CHANGE = {
    "spring": datetime(2026, 3, 28, 22, tzinfo=UTC),
    "autumn": datetime(2026, 10, 24, 22, tzinfo=UTC),
}


async def restart_the_broker(rig):
    rig.mosquitto.stop()
    await rig.step(5)
    rig.mosquitto.start()
    return "outstations"


async def restart_the_plc(rig):
    await rig.field.servers["plc"].stop()
    server = rig.field.servers.pop("plc")
    await rig.until(lambda state: not all(each["connected"] for each in state["connectors"]))
    await rig.step(5)
    fresh = type(server)(server._settings, rig.field.receive)
    await fresh.start()
    rig.field.servers["plc"], server.stop = fresh, fresh.stop
    return "plc"


async def cut_the_links(rig):
    for relay in rig.relays.values():
        relay.refuses = True
        relay.cut()
    await rig.step(5)
    for relay in rig.relays.values():
        relay.refuses = False
    return "plc"


async def black_hole_the_links(rig):
    for relay in rig.relays.values():
        relay.swallows = True
    await rig.step(6)
    await rig.until(lambda state: not any(each["connected"] for each in state["connectors"]))
    assert not rig.field.plant.setpoints()
    for relay in rig.relays.values():
        relay.swallows = False
    return "outstations"


async def deliver_a_command_late(rig):
    rig.relays["outstations"].flowing.clear()
    order = {"kind": "valve", "target": "north_inlet", "value": 77, "minutes": 10, **OPERATOR}
    assert (await rig.api.post("/commands", json=order)).json()["outcome"] == "failed"
    await rig.step(6)
    rig.relays["outstations"].flowing.set()
    await rig.step(2)
    assert 77 not in [raw for _, name, raw in rig.writes if name.endswith("setpoint")]


async def kill_it_during_a_dispatch(rig):
    rig.on_write = lambda name: name.endswith("setpoint") and rig.process.kill()
    order = {
        "kind": "valve",
        "target": "west_inlet",
        "value": 80,
        "end": (rig.now + rig.skew + timedelta(hours=2)).isoformat(),
    }
    await rig.api.post("/holds", json=order | OPERATOR)
    await asyncio.to_thread(rig.process.wait, 60)
    rig.kill()
    rig.on_write = None
    await rig.step(4, 0)
    assert not rig.field.plant.setpoints()
    await rig.start()
    assert "stopped before it was read back" in str(await rig.get("/commands"))
    return "service"


def children(pid):
    tasks = Path(f"/proc/{pid}/task").iterdir()
    return [int(child) for task in tasks for child in (task / "children").read_text().split()]


async def kill_the_workers(rig):
    workers = [worker for helper in children(rig.process.pid) for worker in children(helper)]
    assert workers
    await rig.api.post("/plans", json=OPERATOR)
    for pid in workers:
        os.kill(pid, signal.SIGKILL)
    await rig.step(2)


async def fill_the_disk(rig):
    unlimited = resource.prlimit(rig.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(rig.process.pid, resource.RLIMIT_FSIZE, (1, unlimited[1]))
    await rig.until(lambda state: "control loop failed" in str(state["problems"]))
    first = rig.now
    await rig.step(4)
    assert not rig.field.plant.setpoints()
    assert (await rig.api.put("/mode", json={"mode": "advisory", **OPERATOR})).status_code == 503
    assert (await rig.api.get("/health")).status_code == 503
    resource.prlimit(rig.process.pid, resource.RLIMIT_FSIZE, unlimited)
    await rig.until(lambda state: "control loop failed" not in str(state["problems"]))
    kept = await rig.get(
        "/history",
        name="tank_tower_level",
        start=(first + rig.skew + timedelta(seconds=1)).isoformat(),
    )
    assert len({point["at"] for point in kept["points"]}) >= 4
    return "control loop"


async def jump_the_clock(rig):
    for leap in (timedelta(hours=5, seconds=7), -timedelta(hours=5, seconds=3)):
        rig.skew += leap
        await rig.step(2)
        await rig.recovered()
    return "clock"


async def send_rubbish(rig):
    late, early = (rig.now + rig.skew + timedelta(days=days) for days in (-2, 2))
    payloads = [
        b"{",
        b"\xff\xfe",
        b'{"value": NaN}',
        b'{"value": 1e999}',
        b'{"value": "high"}',
        b"[" * 5000,
        b"",
    ]
    payloads += [
        f'{{"value": 1.0, "time": "{at.isoformat()}"}}'.encode() for at in (late, late, early)
    ]
    await send(rig.mosquitto.port, *(("water/tank_tower_level", each) for each in payloads))
    await rig.field.publish()
    await rig.step(2)
    assert (await rig.get("/state"))["tanks"][0]["level_m"] == pytest.approx(
        rig.field.plant.levels_m()[0], abs=0.3
    )


FAULTS = [
    restart_the_broker, restart_the_plc, cut_the_links, black_hole_the_links,
    kill_it_during_a_dispatch,
    deliver_a_command_late, kill_the_workers, fill_the_disk, jump_the_clock, send_rubbish,
]  # fmt: skip


async def run_faults(folder, mosquitto, influxdb, seed, faults, start, influx_hours=24):
    """Returns the seconds that each recovery took."""
    rig, seconds, seen = FaultRig(folder, start, mosquitto, influxdb, seed), {}, {}
    async with rig.running():
        await rig.recovered()
        await rig.api.post(
            "/holds",
            json={
                "kind": "isolation",
                "target": "trunk5",
                "value": 1,
                **OPERATOR,
            },
        )
        await rig.step(2)
        isolated_from = len(rig.history)
        second = await asyncio.to_thread(
            waterops, "serve", folder / "served.toml", "--port", 0, status=2
        )
        assert "another waterops" in second.stderr
        await rig.step(24 if not faults else 0)

        if influx_hours:
            influxdb.stop()
            rig.excused = "InfluxDB"
        back_at = rig.now + timedelta(hours=influx_hours)
        try:
            for fault in random.Random(seed).sample(faults, len(faults)):
                seen |= await record(rig)
                gaps = await gaps_on_record(rig)
                subject = await fault(rig)
                seconds[fault.__name__] = await rig.recovered()
                assert subject is None or (await gaps_on_record(rig)).count(subject) > gaps.count(
                    subject
                ), fault.__name__
            while rig.now < back_at:
                await rig.step(pause_s=0.08)
        finally:
            if influx_hours:
                influxdb.start()
        rig.excused = None
        seconds["restart_influxdb"] = await rig.recovered()
        await check_invariants(rig, seen, isolated_from)
    return seconds


async def gaps_on_record(rig):
    return [
        entry["subject"] for entry in await rig.get("/audit", limit=1000) if entry["event"] == "gap"
    ]


async def record(rig):
    """All that the service has said that it keeps."""
    span = {"start": "2026-01-01T00:00", "end": "2027-01-01T00:00"}
    points = (await rig.get("/history", name="tank_tower_level", **span))["points"]
    found, before = {("reading", point["at"]): True for point in points}, 2**62
    while page := await rig.get("/audit", limit=1000, before=before):
        found |= {("audit", entry["id"]): entry for entry in page}
        before = page[-1]["id"]
    return found


async def check_invariants(rig, seen, isolated_from):
    kept = await record(rig)
    assert {key: kept.get(key) for key in seen} == seen
    readings = [key for key in kept if key[0] == "reading"]
    query = "SELECT quality FROM reading WHERE \"name\" = 'tank_tower_level'"
    await rig.until(lambda _: len(rig.influxdb.rows(rig.database, query)) >= len(readings))

    events = [entry["event"] for key, entry in kept.items() if key[0] == "audit"]
    assert events.count("command_failed") < 20, "a link that is down is not tried at every tick"
    assert rig.field.meter.violation_s == 0
    assert all(positions["trunk5"] == 0 for _, positions, _ in rig.history[isolated_from:])
    for _, name, raw in rig.writes:
        tag = rig.site.tags[name]
        if tag.measure == "valve_setpoint":
            span = allowed(rig.site, Device("valve", tag.keys.element))
            assert span.least <= raw <= span.most + 1e-4
        assert tag.measure not in ("speed_setpoint", "isolation") or raw in (
            (0, 100) if "pump" in name else (1,)
        )
    switches = [
        at
        for (_, old, _), (at, new, told) in itertools.pairwise(rig.history)
        if old["lift"] != new["lift"] and "lift" in told
    ]
    assert all(
        later - earlier >= timedelta(minutes=20) for earlier, later in itertools.pairwise(switches)
    )
    assert "Traceback" not in (rig.folder / "log").read_text().replace(
        "the control loop failed\nTraceback", ""
    )


@pytest.fixture
def own_influxdb(tmp_path):
    with servers.influxdb(tmp_path) as server:
        yield server


@pytest.mark.long
async def test_every_fault_during_a_day_without_influxdb_and_the_spring_change(
    tmp_path, mosquitto, own_influxdb
):
    seconds = await run_faults(
        tmp_path, mosquitto, own_influxdb, 1, FAULTS, BEFORE_THE_CHANGE["spring"]
    )
    assert len(seconds) == len(FAULTS) + 1


@pytest.mark.long
async def test_the_autumn_change_has_a_plan_in_each_of_its_hours(tmp_path, mosquitto, influxdb):
    await run_faults(
        tmp_path, mosquitto, influxdb, 2, [], BEFORE_THE_CHANGE["autumn"], influx_hours=0
    )
    store = Store(tmp_path)
    starts = sorted(record.start for record in store.plans.latest(99))
    store.close()
    assert starts[-1] > BEFORE_THE_CHANGE["autumn"] + timedelta(hours=3, minutes=20)
    assert max(later - earlier for earlier, later in itertools.pairwise(starts)) <= timedelta(
        minutes=80
    )
