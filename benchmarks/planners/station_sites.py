"""Places water-quality stations on BWSN network 1, beside Sandia's Chama. EPANET scores both."""

from __future__ import annotations

import json
import re
import subprocess
import tempfile
from pathlib import Path

from benchmarks.referee import options, waterops


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--chama-python", required=True, help="one with wntr, chama and highspy")
    parser.add_argument("--cases", type=int, default=1032, help="for Chama, and again to score")
    asked = parser.parse_args()
    network, ours = (asked.shared / "networks/bwsn1.inp").resolve(), {}
    with tempfile.TemporaryDirectory() as folder:
        site, out = Path(folder, "site.toml"), Path(folder, "stations.json")
        site.write_text(f"network = {json.dumps(str(network))}\n")
        for count in (5, 20):
            _, seconds = waterops("site-sensors", site, "--count", count, "--out", out)
            ours[count] = json.loads(out.read_text()) | {"seconds": seconds}
        out.write_text(json.dumps(ours))
        # WNTR refuses the file's unit of quality.
        text = re.sub(r"(?im)^(\s*Quality\s+Chemical)\s.*$", r"\1 mg/L", network.read_text())
        (network := Path(folder, network.name)).write_text(text)
        baseline = Path(__file__).with_name("chama_stations.py")
        subprocess.run([asked.chama_python, baseline, network, str(asked.cases), out], check=True)


if __name__ == "__main__":
    main()
