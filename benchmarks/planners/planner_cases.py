"""The public pressure, rotation and response cases under the referee, beside the published methods.

`scale` plans the larger networks; `objectives` compares the response's three objectives;
`utilities` rotates the zones that `init` proposes for four utilities' models.
"""

from __future__ import annotations

import json
import tempfile
from pathlib import Path

from benchmarks.planners.valve_sites import write_sites
from benchmarks.referee import add_referee_option, options, score, waterops

PLANNERS = {"pressure": (5, "aco"), "rotation": (20, "pso"), "response": (30, "ga")}
"""The seconds allowed, and the published method."""
FIGURES = {"mass": "mass_kg", "nodes": "node_hours", "recovery": "recovery_minutes"}


def run(chosen, site: Path, seconds: float, *more: object) -> tuple[dict, dict, float]:
    """The plan, the referee's verdict and the wall time."""
    planner = site.stem.partition("-")[0]
    with tempfile.TemporaryDirectory() as folder:
        plan = Path(folder, "plan.json")
        wall = waterops("plan", planner, site, "--seconds", seconds, "--out", plan, *more)[1]
        return json.loads(plan.read_text()), score(chosen, site, plan, planner), wall


def cases(chosen, planner: str) -> None:
    seconds, method = PLANNERS[planner]
    for site in sorted(chosen.shared.glob(f"cases/{planner}-*.toml")):
        figure = {"rotation": "uniformity", "response": "mass_kg"}.get(planner) or (
            "npri" if "reliability" in site.stem else "leakage_lps"
        )
        ours = [run(chosen, site, seconds, "--seed", seed)[1] for seed in chosen.seeds]
        theirs = run(chosen, site, seconds, "--method", method)[1]
        print(
            f"{site.stem}: {figure} {[each[figure] for each in ours]}, violations "
            f"{[v for each in ours for v in each['violations']]}; "
            f"{method} {theirs[figure]}, violations {theirs['violations']}",
            flush=True,
        )


def objectives(chosen) -> None:
    """The injection is over before the response begins, so that recovery is within the day."""
    text = (chosen.shared / "cases/response-net3-169.toml").read_text()
    text = text.replace("../networks", (chosen.shared / "networks").resolve().as_posix())
    for key, minute in (("start", 300), ("end", 420), ("respond", 420)):
        text = "\n".join(
            f"{key}_minute = {minute}" if line.startswith(f"{key}_minute") else line
            for line in text.splitlines()
        )
    with tempfile.TemporaryDirectory() as folder:
        site = Path(folder, "response-early.toml")
        site.write_text(
            text.replace("threshold_mg_per_l = 0.01", f"threshold_mg_per_l = {chosen.threshold}")
        )
        for objective, figure in FIGURES.items():
            found = {
                name: run(chosen, site, chosen.objective_seconds, "--objective", objective, *more)
                for name, more in (
                    ("by period", ()),
                    ("fixed", ("--fixed",)),
                    ("ga", ("--method", "ga")),
                )
            }
            said = "; ".join(
                f"{name} {verdict[figure]} {verdict['violations']}"
                for name, (_, verdict, _) in found.items()
            )
            print(
                f"{figure}: no action {found['ga'][0]['response']['no_action'][figure]}; {said}",
                flush=True,
            )


def scale(chosen) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_sites(chosen.shared, folder)
        text, wall = waterops(
            "site-valves", folder / "siting-modena.toml", "--count", 8, "--seconds", 55
        )
        print(f"siting-modena: {wall:.0f} s\n{text}", flush=True)
        for case, seconds in (
            ("pressure-ltown", 55),
            ("rotation-modena", 55),
            ("rotation-biws", 280),
        ):
            plan, verdict, wall = run(chosen, folder / f"{case}.toml", seconds)
            figures = {
                k: v
                for k, v in (plan["pressure"] or plan["rotation"]).items()
                if not isinstance(v, list)
            }
            print(
                f"{case}: {wall:.0f} s; {figures}; {len(plan['shortfalls'])} "
                f"shortfalls; referee {verdict}",
                flush=True,
            )


def utilities(chosen) -> None:
    """Rotation at 70% of demand, with the zones that `init` proposes."""
    for name in ("utilities/ky3", "utilities/ky5", "utilities/dtown", "biws"):
        with tempfile.TemporaryDirectory() as folder:
            site, plan = Path(folder, "site.toml"), Path(folder, "plan.json")
            waterops("init", chosen.shared / f"networks/{name}.inp", "--out", site, "--rotation")
            site.write_text(site.read_text().replace("# available_share", "available_share"))
            for seed in chosen.seeds:
                seconds = 60 if name == "biws" else 30
                _, took = waterops(
                    "plan", "rotation", site, "--seconds", seconds, "--seed", seed, "--out", plan
                )
                ours = json.loads(plan.read_text())["rotation"]
                said = (
                    f"{key} {ours[key]} against {ours['round_robin'][key]}"
                    for key in ("uniformity", "lowest_share", "supplied_share")
                )
                print(f"{name}, seed {seed}, {took:.0f} s: {'; '.join(said)}", flush=True)


def main() -> None:
    parser = options(__doc__)
    others = {"objectives": objectives, "scale": scale, "utilities": utilities}
    add_referee_option(parser)
    parser.add_argument("parts", nargs="+", choices=[*PLANNERS, *others])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--objective-seconds", type=float, default=15)
    parser.add_argument("--threshold", type=float, default=1.0, help="in mg/L, for `objectives`")
    chosen = parser.parse_args()
    for part in chosen.parts:
        cases(chosen, part) if part in PLANNERS else others[part](chosen)


if __name__ == "__main__":
    main()
