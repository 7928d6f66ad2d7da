"""Copies a store into one file, and back."""

from __future__ import annotations

import contextlib
import os
import shutil
import sqlite3
import tempfile
import zipfile
import zlib
from datetime import UTC, datetime
from pathlib import Path

from ops_service.store import accounts
from ops_service.store.database import FILE_NAME, StoreError, hold_lock
from ops_service.store.order_records import IsolationStep
from ops_service.store.records import AuditEntry
from ops_service.store.store import Store

COMPANIONS = (FILE_NAME, f"{FILE_NAME}-wal", f"{FILE_NAME}-shm", accounts.FILE_NAME)


def back_up(folder: Path, target: Path) -> None:
    """The copy is of one moment, even while the service runs. Only its owner can read it."""
    if not (source := folder / FILE_NAME).is_file():
        raise StoreError(f"there is no store in {folder}")
    try:
        with tempfile.TemporaryDirectory(prefix=".backup-", dir=target.parent) as scratch:
            copy, draft = Path(scratch, FILE_NAME), Path(scratch, "backup.zip")
            with contextlib.closing(
                sqlite3.connect(f"{source.resolve().as_uri()}?mode=ro", uri=True)
            ) as db:
                db.execute("VACUUM INTO ?", (str(copy),))
            with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.write(copy, FILE_NAME)
                if (folder / accounts.FILE_NAME).exists():
                    archive.write(folder / accounts.FILE_NAME, accounts.FILE_NAME)
            draft.chmod(0o600)
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            draft.replace(target)
    except (OSError, sqlite3.Error) as error:
        raise StoreError(f"cannot back up {source} to {target}: {error}") from None


def restore(source: Path, folder: Path, configured_mode: str) -> Path | None:
    """Returns the folder into which the store that was there has been moved."""
    now = datetime.now(UTC)
    try:
        with (
            hold_lock(folder),
            tempfile.TemporaryDirectory(prefix=".restore-", dir=folder) as scratch,
        ):
            _unpack(source, Path(scratch))
            _make_safe(Path(scratch), source, configured_mode, now)
            names = [n for n in COMPANIONS if n != accounts.FILE_NAME or Path(scratch, n).exists()]
            old = [folder / name for name in names if (folder / name).exists()]
            aside = (
                Path(tempfile.mkdtemp(prefix=f"replaced-{now:%Y%m%d-%H%M%S}-", dir=folder))
                if old
                else None
            )
            for path in old if aside else ():
                shutil.move(path, aside or folder)
            for path in filter(Path.exists, (Path(scratch, name) for name in names)):
                path.replace(folder / path.name)
            return aside
    except OSError as error:
        raise StoreError(f"cannot restore {source} into {folder}: {error}") from None


def _unpack(source: Path, scratch: Path) -> None:
    try:
        with zipfile.ZipFile(source) as archive:
            for name in (FILE_NAME, *{accounts.FILE_NAME} & set(archive.namelist())):
                Path(archive.extract(name, scratch)).chmod(0o600)
        with contextlib.closing(sqlite3.connect(scratch / FILE_NAME)) as db:
            if (verdict := db.execute("PRAGMA integrity_check").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(verdict)
    except (zipfile.BadZipFile, KeyError, EOFError, zlib.error, sqlite3.Error) as error:
        raise StoreError(f"{source} is not a whole waterops backup: {error}") from None
    accounts.read_accounts(scratch)


def _make_safe(folder: Path, source: Path, configured_mode: str, now: datetime) -> None:
    """The field has moved on since the backup, so nothing in it may act until a person says so."""
    with contextlib.closing(Store(folder)) as store, store.transaction():
        store.put_setting("mode", {"mode": "advisory", "site": configured_mode})
        store.put_setting("approval", None)
        store.put_setting("sessions", {})
        for hold in store.holds.where("kind", "isolation"):
            if not hold.value:
                store.holds.remove(hold.id)
        for each in store.isolations.where("current", True):
            if each.stage == "release_ordered":  # the latch may have been set again since
                step = IsolationStep(
                    at=now, stage="release_sent", by="waterops", detail="restored; left to a crew"
                )
                update = {"stage": step.stage, "steps": [*each.steps, step]}
                store.isolations.update(each.model_copy(update=update))
        for incident in store.incidents.where("closed", None):
            proposal = incident.proposal
            if proposal and not proposal.dispatched:
                store.incidents.update(
                    incident.model_copy(update={"proposal": None, "approved": None})
                )
        for approval in store.approvals.where("ended", None):
            stage = "superseded" if approval.stage == "given" else approval.stage
            ending = {"stage": stage, "ended": now, "detail": "the store was restored"}
            store.approvals.update(approval.model_copy(update=ending))
        detail = "the mode is advisory; compare holds and isolations with the field"
        store.audit.add(
            AuditEntry(at=now, by="waterops", event="restored", subject=source.name, detail=detail),
            now,
        )
