"""The folders stay small enough to take in at a glance."""

from collections import Counter

from tests.support.basics import ROOT

MOST_MODULES = 16


def test_no_folder_has_more_than_sixteen_modules():
    tops = "simulator_twin", "connectors", "ops_service", "tests", "benchmarks"
    files = (file for top in tops for file in (ROOT / top).rglob("*.py"))
    counts = Counter(file.parent for file in files if "node_modules" not in file.parts)
    assert len(counts) > len(tops)
    assert {folder: n for folder, n in counts.items() if n > MOST_MODULES} == {}
