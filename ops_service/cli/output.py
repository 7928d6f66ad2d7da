"""Results go to standard output or to files; progress goes to standard error."""

from __future__ import annotations

import logging
import math
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from connectors.files.text import FileError

if TYPE_CHECKING:
    from ops_service.site.site import Site
    from simulator_twin.network.elements import Network

NO_PLAN, BAD_INPUT, FAILED = 1, 2, 3
MOST_WARNINGS = 5


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def warn_of_model(subject: Site | Network) -> None:
    """Says what the network file alone shows to be wrong. `waterops check` finds more."""
    from ops_service.site.review.model_file import model_warnings

    found = model_warnings(subject)
    for text in found[:MOST_WARNINGS]:
        say(f"warning: {text}")
    if len(found) > MOST_WARNINGS:
        say(f"warning: `waterops check` lists {len(found) - MOST_WARNINGS} more")


def show_progress(level: int = logging.INFO) -> None:
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%H:%M:%S", level=logging.WARNING)
    for package in ("ops_service", "connectors"):
        logging.getLogger(package).setLevel(level)


def finite(value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise typer.BadParameter("give a number")
    return value


def check_target(path: Path | None, *inputs: Path | None) -> None:
    """Refuses, before any work is done, an output that cannot be written or that is an input."""
    if path is None:
        return
    if path.is_dir():
        raise FileError(f"{path}: that is a folder; give a file name")
    if not path.parent.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise FileError(f"{path}: cannot write there; the folder must exist and be writable")
    if any(each and path.exists() and each.exists() and path.samefile(each) for each in inputs):
        raise FileError(f"{path}: that is an input; write to another file")


def check_two_targets(out: Path | None, other: Path | None, option: str, *inputs: Path) -> None:
    """For `--out` and a second output, which `option` names."""
    for target in (out, other):
        check_target(target, *inputs)
    if out and other and out.resolve() == other.resolve():
        raise typer.BadParameter("give --out another file", param_hint=option)


def write_file(path: Path, text: str | bytes) -> None:
    """A file that exists is replaced whole or not at all."""
    special = path.is_symlink() or (path.exists() and not path.is_file())
    draft = path if special else path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_bytes(text.encode() if isinstance(text, str) else text)
        if not special:
            draft.replace(path)
    except OSError as error:
        if not special:
            draft.unlink(missing_ok=True)
        raise FileError(f"{path}: cannot write it: {error.strerror}") from None
