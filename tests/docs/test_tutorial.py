"""The tutorial works as written, in an empty folder, with the wheel that this checkout builds."""

import importlib.util
import os
import re
import subprocess
import sys

import pytest

from ops_service.rehearsal.site_file import free_port
from tests.docs.tutorial_reader import PAGE, Reader, log_pattern, steps
from tests.support.basics import ROOT
from tests.support.servers import missing, program

PAGE_PORTS = (4840, 1883, 8080)


def python(*arguments, **options):
    done = subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, timeout=300, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def installed(tmp_path):
    """An environment whose `waterops` is the wheel's. Its dependencies are those of the tests."""
    if importlib.util.find_spec("hatchling") is None:
        missing("hatchling, which builds the wheel, is not installed")
    wheels, target = tmp_path / "wheels", tmp_path / "installed"
    python("-m", "hatchling", "build", "--target", "wheel", "--directory", wheels, cwd=ROOT)
    (wheel,) = wheels.glob("waterops-*.whl")
    python("-m", "pip", "--isolated", "install", "--no-deps", "--no-index", "-t", target, wheel)
    environment = os.environ | {
        "PATH": f"{target / 'bin'}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": str(target),
        "PYTHONUNBUFFERED": "1",  # so that output and progress keep their order, as in a terminal
    }
    where = "import ops_service; print(ops_service.__file__)"
    assert python("-c", where, env=environment, cwd=wheels).startswith(str(target))
    return environment


@pytest.mark.long
def test_the_tutorial_works_as_written(installed, tmp_path):
    program("curl")
    folder, transcripts = tmp_path / "empty", tmp_path / "transcripts"
    folder.mkdir()
    transcripts.mkdir()
    free = set()
    while len(free) < len(PAGE_PORTS):
        free.add(free_port())
    (_, installation), *rest = steps(PAGE.read_text(encoding="utf-8"))
    assert "pip install waterops-*.whl" in installation  # the fixture stands in for this block

    with Reader(folder, transcripts, installed, dict(zip(PAGE_PORTS, free, strict=True))) as reader:
        for kind, content in rest:
            reader.follow(kind, content)

    assert (folder / "plan.png").read_bytes().startswith(b"\x89PNG")
    assert (folder / "waterops-data").is_dir() and (folder / "drill-data").is_dir()


def test_a_line_of_the_log_may_differ_only_in_what_varies():
    pattern = log_pattern("09:28:04 command_confirmed lift: command 2, speed 1, for flow test ...")
    assert pattern.search("23:00:59 command_confirmed lift: command 14, speed 1, for flow test: ok")
    assert not pattern.search("09:28:04 command_confirmed lift: command 2, speed 0, for flow test")
    assert not pattern.search("09:28:04 command_rejected lift: command 2, speed 1, for flow test")


def test_the_tutorial_shows_each_of_its_pictures():
    shown = re.findall(r"!\[.+\]\((.+)\)", PAGE.read_text(encoding="utf-8"))
    assert {PAGE.parent / name for name in shown} == set(PAGE.parent.glob("images/tutorial-*.png"))
