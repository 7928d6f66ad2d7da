"""The page that an engineer signs off against cites only tests that exist."""

import re

from tests.support.basics import ROOT

TESTS = ROOT / "tests"


def test_each_invariant_cites_tests_that_exist():
    page = (TESTS.parent / "docs/explanation/control-core.md").read_text(encoding="utf-8")
    rows = dict(re.findall(r"(?m)^\| (\d+) \|.*\|(.*)\|$", page))
    code = "".join(path.read_text(encoding="utf-8") for path in TESTS.rglob("test_*.py"))
    assert list(rows) == [str(number) for number in range(1, 11)]
    for cited in rows.values():
        names = re.findall(r"`(\w+)`", cited)
        assert names and [name for name in names if f"def test_{name}(" not in code] == []
