import contextlib
import subprocess
import sys
import time
from datetime import UTC, datetime
from pathlib import Path

import pytest

from ops_service.rehearsal.demo_networks import example_network

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
HILL = DATA / "hill.inp"
NET3 = example_network("Net3")
MONDAY = datetime(2026, 3, 2, tzinfo=UTC)
NIGHT_IS_CHEAP = [0.05] * 8 + [0.30] * 16
COMMAND = [sys.executable, "-m", "ops_service.cli"]


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"the public benchmark file {name} is not beside the checkout")
    return path


def waterops(*arguments, status=0, cwd=None):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, cwd=cwd, timeout=300
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def eventually(probe, timeout_s=60):
    """The first true result of a probe."""
    deadline = time.monotonic() + timeout_s
    while not (result := probe()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return result


def hill_site(folder, more=""):
    path = folder / "site.toml"
    path.write_text(f'network = "{HILL.as_posix()}"\n{more}')
    return path


@contextlib.contextmanager
def started(*arguments):
    """Yields the process and the first line that it prints."""
    with subprocess.Popen(
        [*COMMAND, *map(str, arguments)], stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process, process.stdout.readline().strip()
        finally:
            process.terminate()
            process.communicate(timeout=30)
