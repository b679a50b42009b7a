"""`python -m tests.faults --seeds 50`: many fault runs, and the time that output takes to resume after a kill."""

import argparse
import shutil
import statistics
import sys
import tempfile
from itertools import groupby
from pathlib import Path

from regimewatch.deploy.local import LocalServices
from tests.faults.scenarios import GROUP, scenario
from tests.faults.suite import play


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.faults", description=__doc__)
    parser.add_argument("--seeds", type=int, default=GROUP, help="how many")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error("--seeds must be 1 or more")

    directory, outcomes = Path(tempfile.mkdtemp(prefix="regimewatch-faults-")), []
    with LocalServices(directory / "services") as services:
        for _, seeds in groupby(range(options.first, options.first + options.seeds), lambda seed: seed // GROUP):
            for outcome in play([scenario(seed) for seed in seeds], services, directory):
                resumed = "".join(f"; resumed in {seconds:.1f} s" for seconds in outcome.recoveries)
                print("FAILED" if outcome.failure else "ok", f"{outcome.scenario}{resumed}", flush=True)
                if outcome.failure:
                    print(outcome.failure, flush=True)
                outcomes.append(outcome)

    if times := [seconds for outcome in outcomes for seconds in outcome.recoveries]:
        median = statistics.median(times)
        print(f"From a kill to resumed output, {len(times)} kills: median {median:.1f} s, longest {max(times):.1f} s")
    failed = sum(outcome.failure is not None for outcome in outcomes)
    print(f"{len(outcomes) - failed} passed, {failed} failed")
    if not failed:
        shutil.rmtree(directory)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
