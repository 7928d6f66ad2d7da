"""Takes each real utility's model through `init` and `plan pumps`, against its own rules."""

from __future__ import annotations

import tempfile
from pathlib import Path

from benchmarks.referee import options, waterops
from ops_service.planning.plan import Plan
from ops_service.planning.ranks import Rank, is_worse, severities

HEADINGS = ("Model", "Cost", "Own rules", "Shortfalls", "Unavoidable", "Own rules' shortfalls",
            "Against the own rules", "Seconds")  # fmt: skip


def standing(plan: Plan) -> str:
    """By the first rank in which the two differ, and then by cost."""
    if plan.own_rules is None:
        return "they cannot be solved"
    ours, theirs = severities(plan.shortfalls), severities(plan.own_rules.shortfalls)
    for rank in Rank:
        name = rank.name.lower().replace("_", " ")
        if is_worse([ours[rank]], [theirs[rank]]):
            return f"WORSE in {name}"
        if is_worse([theirs[rank]], [ours[rank]]):
            return f"better in {name}"
    if plan.cost == plan.own_rules.cost:
        return "the same"
    return "cheaper" if plan.cost < plan.own_rules.cost else "DEARER"


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--models", nargs="+", help="names without .inp; by default, all")
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="a folder for the site files and the plans")
    chosen = parser.parse_args()
    print(f"| {' | '.join(HEADINGS)} |\n{'|---' * len(HEADINGS)}|")
    missed = []
    for network in sorted((chosen.shared / "networks/utilities").glob("*.inp")):
        if chosen.models and network.stem not in chosen.models:
            continue
        with tempfile.TemporaryDirectory() as scratch:
            site, out = (Path(chosen.keep or scratch, network.stem + e) for e in (".toml", ".json"))
            waterops("init", network, "--out", site, "--force")
            limits = ("--seconds", chosen.seconds, "--seed", chosen.seed)
            wall_s = waterops("plan", "pumps", site, *limits, "--out", out)[1]
            plan = Plan.model_validate_json(out.read_bytes())
        own = plan.own_rules
        cells = (
            network.stem,
            f"{plan.cost:,.0f}",
            own and f"{own.cost:,.0f}",
            len(plan.shortfalls),
            sum(each.unavoidable for each in plan.shortfalls),
            own and len(own.shortfalls),
            standing(plan),
            f"{wall_s:.0f}",
        )
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
        missed += [f"{network.stem}: {m.text}" for m in plan.shortfalls if not m.unavoidable]
    print("\nNot shown to be unavoidable:", *missed or ["none"], sep="\n")


if __name__ == "__main__":
    main()
