"""Runs the installed command, and the independent referee that scores its plans."""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path
from typing import Any


def options(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("shared", type=Path, help="the folder of public networks, data and cases")
    return parser


def add_referee_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--referee-python", required=True, help="one with owa-epanet and numpy")


def waterops(*arguments: object) -> tuple[str, float]:
    """What the command printed, and its wall time."""
    began = time.perf_counter()
    command = [sys.executable, "-m", "ops_service.cli", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode > 1 or "Traceback" in done.stderr:
        raise SystemExit(done.stderr)
    return done.stdout, time.perf_counter() - began


def score(
    chosen: argparse.Namespace, site: Path, plan: Path, planner: str = "pumps"
) -> dict[str, Any]:
    """Empty for a site that the referee cannot score."""
    command = [
        chosen.referee_python,
        "-B",
        chosen.shared / "referee/referee.py",
        planner,
        site,
        plan,
    ]
    return json.loads(subprocess.run(command, capture_output=True, text=True).stdout or "{}")
