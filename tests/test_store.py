import contextlib
import sqlite3
from datetime import timedelta
from pathlib import Path

import pytest

from ops_service.store import database
from ops_service.store.database import StoreError
from ops_service.store.records import AuditEntry, Point
from ops_service.store.store import Store
from tests.support import MONDAY

DAY = timedelta(days=1)


def test_a_store_of_format_1_opens_whole(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / database.FILE_NAME)) as old:
        old.executescript((Path(__file__).parent / "data" / "store-format-1.sql").read_text())
    with contextlib.closing(Store(tmp_path)) as store:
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
    with pytest.raises(StoreError, match=r"format 3 .* upgrade waterops"):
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
