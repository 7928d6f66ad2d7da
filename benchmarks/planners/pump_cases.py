"""Plans each public pump case with several seeds, and has the referee score every plan."""

from __future__ import annotations

import resource
import statistics
import tempfile
from pathlib import Path

from benchmarks.referee import add_referee_option, options, score, waterops

# The cost to compare with, and the seconds allowed. Anytown with 1 to 3 starts, van Zyl and
# Richmond have published costs, and Poormond has published lower bounds. The others are our own
# baselines, or the network's own rules.
CASES = {
    "anytown-1": (391_698, 30),
    "anytown-2": (361_860, 30),
    "anytown-3": (357_554, 30),
    "anytown-variable": (332_315, 30),
    "vanzyl": (325.14, 30),
    "poormond-1": (108.89, 10),
    "poormond-2": (111.15, 10),
    "poormond-3": (122.90, 10),
    "poormond-4": (136.56, 10),
    "poormond-5": (92.48, 10),
    "richmond": (90.02, 120),
    "ctown": (568, 30),
    "net6": (6439, 300),
}


def main() -> None:
    parser = options(__doc__)
    add_referee_option(parser)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--seconds", type=float, help="in place of each case's own")
    chosen = parser.parse_args()
    for case in chosen.cases:
        (reference, seconds), site = CASES[case], chosen.shared / f"cases/pumps-{case}.toml"
        costs, walls, broken = [], [], []
        for seed in chosen.seeds:
            with tempfile.TemporaryDirectory() as folder:
                plan = Path(folder, "plan.json")
                limits = ("--seconds", chosen.seconds or seconds, "--seed", seed)
                walls.append(waterops("plan", "pumps", site, *limits, "--out", plan)[1])
                verdict = score(chosen, site, plan)
            costs.append(verdict["cost"])
            broken += verdict["violations"]
        median = statistics.median(costs)
        megabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
        print(
            f"{case}: median {median:,.2f}, {median / reference:.4f} of the reference; "
            f"seeds {[round(cost, 2) for cost in costs]}; longest {max(walls):.1f} s; "
            f"largest process so far {megabytes:.0f} MB; violations {broken}",
            flush=True,
        )


if __name__ == "__main__":
    main()
