"""Fail each call to the disk in turn, under seeded workloads, and hold the store to its promises."""

import argparse
import sys
import time
from collections import Counter

from tools.powercut.promises import Broken

from .sweep import FAILURES, prepared
from .workloads import WORKLOADS


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.faults", description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=WORKLOADS)
    parser.add_argument("--failures", nargs="+", choices=FAILURES, default=FAILURES)
    parser.add_argument("--most", type=int, help="calls to fail for each workload and failure (default: all)")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    counts: Counter[str] = Counter()
    broken = 0
    for workload in args.workloads:
        started, possible = time.process_time(), 0
        with prepared(WORKLOADS[workload], args.seed) as sweep:
            for failure in filter(args.failures.__contains__, sweep.failures):
                possible += len(sweep.positions(failure))
                for position in sweep.positions(failure, args.most):
                    try:
                        sweep.run(failure, position)
                    except Broken as error:
                        broken += 1
                        print(f"{workload}: {error}", file=sys.stderr)
        counts += sweep.counts
        seconds = time.process_time() - started
        print(f"{sweep.counts['runs']:9,}  of {possible:,}: {workload} ({seconds:.0f} s)", flush=True)
    for what, count in sorted(counts.items()):
        print(f"{count:9,}  {what}")
    print(f"{broken:9,}  promises broken ({time.process_time():.0f} CPU seconds)")
    return 1 if broken else 0


if __name__ == "__main__":
    sys.exit(main())
