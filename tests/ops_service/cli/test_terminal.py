"""What a person at a terminal sees, and what a program gets through a pipe."""

import contextlib
import json
import os
import re
import subprocess

import pytest

from tests.support.basics import COMMAND, NIGHT_IS_CHEAP, hill_site, waterops

pty = pytest.importorskip("pty")


def at_terminal(*arguments, stdout=None):
    """What the screen is sent, and what is piped."""
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [*COMMAND, *map(str, arguments)],
        stdout=stdout or theirs,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "120"},
    ) as process:
        os.close(theirs)
        screen = b""
        with contextlib.suppress(OSError):
            while part := os.read(ours, 65_536):
                screen += part
        os.close(ours)
        piped = process.communicate()[0]
    assert process.returncode == 0, screen
    return screen.decode(), piped


@pytest.fixture
def site(tmp_path):
    return hill_site(tmp_path, f"tariff.hourly = {NIGHT_IS_CHEAP}")


@pytest.mark.long
def test_a_terminal_gets_a_bar_with_the_best_cost_and_a_summary_without_json(site):
    screen, _ = at_terminal("plan", "pumps", site, "--evaluations", 400)
    costs = [float(cost) for cost in re.findall(r"best cost so far ([\d.]+)", screen)]
    assert costs == sorted(costs, reverse=True) != []
    assert costs[-1] >= float(re.search(r"Cost ([\d.]+)", screen)[1]) - 0.01
    assert '"actions"' not in screen
    assert "--out" in screen


@pytest.mark.long
def test_a_pipe_gets_the_json_whether_or_not_someone_watches(site):
    arguments = ("plan", "pumps", site, "--evaluations", 20)
    unwatched = waterops(*arguments)
    _, piped = at_terminal(*arguments, stdout=subprocess.PIPE)
    assert json.loads(piped) == json.loads(unwatched.stdout)
    assert "\x1b" not in unwatched.stdout + unwatched.stderr
