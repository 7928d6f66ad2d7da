import contextlib
import sqlite3
from datetime import timedelta
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ops_service.live.records.housekeeping import Housekeeping
from ops_service.live.records.journal import Journal
from ops_service.live.timekeeper import Timekeeper
from ops_service.site.schema.service import StoreKeys
from ops_service.store import database, readings
from ops_service.store.database import StoreError
from ops_service.store.records import AuditEntry, Point
from ops_service.store.store import Store
from tests.support.basics import DATA, MONDAY, waterops
from tests.support.rig import OPERATOR, get, minutes, rig

DAY = timedelta(days=1)


def sample_store(folder, version):
    sample = DATA / f"store-format-{version}.sql"
    with contextlib.closing(sqlite3.connect(folder / database.FILE_NAME)) as old:
        old.executescript(sample.read_text())
    return contextlib.closing(Store(folder))


def test_a_store_of_format_2_opens_whole(tmp_path):
    with sample_store(tmp_path, 2) as store:
        (incident,) = store.incidents.latest(9)
        assert (incident.stage, incident.evidence[0].node) == ("possible", "farm")
        assert incident.assessment.suspects
        assert [task.incident_id for task in store.tasks.latest(9)] == [1, 1]
        assert store.alarms.latest(9)[0].subject == store.notices.latest(9)[0].webhook == "room"
        assert store.holds.latest(9)[0].kind == "hydrant"
        ledgers = store.plans, store.audit, store.state_history
        assert [len(ledger.latest(99)) for ledger in ledgers] == [2, 17, 5]
        levels = store.points("reading", "tank_hill_level", MONDAY, MONDAY + DAY)
        assert [point.at for point in levels][:5] == [MONDAY + minutes(5 * k) for k in range(5)]


def test_a_store_of_format_1_opens_whole(tmp_path):
    with sample_store(tmp_path, 1) as store:
        assert store.plans.latest(1)[0].plan.actions[0].target == "lift"
        assert store.commands.latest(9)[-1].outcome == "confirmed"
        assert store.audit.latest(99)[-1].event == "started"
        assert store.holds.latest(1)[0].by == "duty operator"
        assert store.points("reading", "tank_hill_level", MONDAY, MONDAY + DAY)[
            0
        ].value == pytest.approx(3, abs=0.05)
        assert store.setting("mode")["mode"] == "approve"
        assert len(store.outbox) == len(store.outbox.oldest(9999)[1]) > 0


def test_a_migration_applies_whole_or_not_at_all(tmp_path, monkeypatch):
    Store(tmp_path).close()
    first = database.MIGRATIONS
    monkeypatch.setattr(database, "MIGRATIONS", (*first, "CREATE TABLE more (a); nonsense"))
    with pytest.raises(StoreError, match="syntax"):
        Store(tmp_path)
    monkeypatch.setattr(database, "MIGRATIONS", (*first, "CREATE TABLE more (a)"))
    Store(tmp_path).close()
    monkeypatch.setattr(database, "MIGRATIONS", first)
    with pytest.raises(StoreError, match=rf"format {len(first) + 1} .* upgrade waterops"):
        Store(tmp_path)


def test_one_service_at_a_time(tmp_path):
    with contextlib.closing(Store(tmp_path)), pytest.raises(StoreError, match="another waterops"):
        Store(tmp_path)


def test_a_file_that_is_no_store_is_left_alone(tmp_path):
    (tmp_path / database.FILE_NAME).write_text("notes " * 100)
    with pytest.raises(StoreError, match="not a database"):
        Store(tmp_path)
    assert (tmp_path / database.FILE_NAME).read_text() == "notes " * 100


def test_old_points_go_and_the_audit_log_stays(tmp_path):
    with contextlib.closing(Store(tmp_path)) as store:
        store.add_points([Point("reading", "a'; --", MONDAY + k * DAY, k) for k in range(3)])
        store.audit.add(AuditEntry(at=MONDAY, by="a", event="b", subject="c", detail="d"), MONDAY)
        list(store.forget_before(MONDAY + DAY))
        assert [
            point.value for point in store.points("reading", "a'; --", MONDAY, MONDAY + 9 * DAY)
        ] == [1, 2]
        assert len(store.audit.latest(9)) == 1


@given(
    st.lists(
        st.lists(
            st.tuples(st.integers(1, 3), st.integers(0, 30), st.floats(-9, 9)),
            min_size=1,
            max_size=6,
        ),
        max_size=9,
    ),
    st.integers(0, 12),
)
@settings(max_examples=40)
def test_readings_read_the_same_however_far_their_sorting_has_come(
    tmp_path_factory, batches, cut_at
):
    folder, expected = tmp_path_factory.mktemp("store"), {}
    with mock.patch.multiple(readings, SORT_AFTER_BATCHES=2, SERIES_AT_ONCE=1):
        store = Store(folder)
        for k, batch in enumerate(batches):
            with store.transaction():
                written = store.readings.write([(*row, 0) for row in batch])
            store.readings.written(written)
            expected |= {(series, ms): value for series, ms, value in batch}
            store.readings.sort_some(), store.readings.sort_some()
            if k == cut_at:
                store.close()
                store = Store(folder)
            for series in (1, 2, 3):
                found = store.readings.between(series, 5, 25)[["at_ms", "value"]].tolist()
                assert found == sorted(
                    (ms, v) for (s, ms), v in expected.items() if s == series and 5 <= ms <= 25
                )
        store.close()


async def test_a_store_past_its_size_drops_the_oldest_history_and_says_so(tmp_path):
    with contextlib.closing(Store(tmp_path)) as store:
        now = MONDAY + 10 * DAY
        for day in range(10):
            first_ms = 1000 * int((MONDAY + day * DAY).timestamp())
            with store.transaction():
                written = store.readings.write([(1, first_ms + k, 1.0, 0) for k in range(70_000)])
            store.readings.written(written)
            with mock.patch.object(readings, "SORT_AFTER_BATCHES", 1):
                list(iter(store.readings.sort_some, False))
        time = Timekeeper(lambda: now, None, store)
        journal = Journal(store, time.now, "site", False)
        housekeeping = Housekeeping(StoreKeys(max_megabytes=10), time, journal)
        with store.transaction():
            store.add_switches([("lift", MONDAY + 9 * DAY, True)])
        for _ in range(20):
            await housekeeping.tidy()
        assert 7 < store.megabytes() <= 10
        assert MONDAY + 3 * DAY < store.oldest_time() < MONDAY + 6 * DAY
        assert store.audit.latest(1)[0].event == "retention"


@pytest.mark.long
async def test_a_backup_of_a_running_service_restores_in_advisory_mode(tmp_path):
    site, file = tmp_path / "site.toml", tmp_path / "backup.zip"
    async with rig(tmp_path) as (loop, api):
        await loop.run_for(minutes(20))
        audit, history = (
            await get(api, "/audit"),
            await get(api, "/history", name="tank_hill_level"),
        )
        waterops("backup", site, "--out", file)
        assert "another waterops" in waterops("restore", site, file, status=2).stderr
        await api.post(
            "/holds", json={"pump": "lift", "speed": 0, "end": "2026-03-03T00:00", **OPERATOR}
        )
    (tmp_path / "cut.zip").write_bytes(file.read_bytes()[:-200])
    assert (
        "not a whole waterops backup"
        in waterops("restore", site, tmp_path / "cut.zip", status=2).stderr
    )
    assert "What was there is in" in waterops("restore", site, file).stderr
    async with rig(tmp_path, MONDAY + minutes(30)) as (loop, api):
        assert (await get(api, "/audit"))[-len(audit) :] == audit
        assert (await get(api, "/history", name="tank_hill_level"))["points"][:4] == history[
            "points"
        ][:4]
        assert (await get(api, "/holds"), await get(api, "/mode")) == ([], {"mode": "advisory"})
    with contextlib.closing(Store(next(tmp_path.glob("replaced-*")))) as replaced:
        assert replaced.holds.latest(1)
