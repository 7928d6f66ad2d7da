"""The fault suite's run, with the seconds from each fault's end until all is in hand again."""

from __future__ import annotations

import argparse
import asyncio
import tempfile
from pathlib import Path

from tests.support import servers
from tests.system.test_faults import BEFORE_THE_CHANGE, FAULTS, run_faults

ALLOWED_S = 30


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=3)
    seed = parser.parse_args().seed
    with (
        tempfile.TemporaryDirectory() as name,
        servers.mosquitto(Path(name)) as broker,
        servers.influxdb(Path(name)) as influxdb,
    ):
        seconds = asyncio.run(
            run_faults(Path(name), broker, influxdb, seed, FAULTS, BEFORE_THE_CHANGE["autumn"])
        )
    for fault, took in seconds.items():
        print(f"{fault}: {took:.1f} s, {took / ALLOWED_S:.2f} of what is allowed")


if __name__ == "__main__":
    main()
