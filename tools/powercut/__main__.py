"""Cut the power at every point of seeded workloads, until enough distinct states have passed."""

import argparse
import errno
import itertools
import sys
import time
from contextlib import nullcontext
from random import Random

from ..passwords import encrypting
from .events import Fault
from .promises import Broken
from .recorder import Recorder, recording
from .sweep import Sweep, record
from .workloads import WORKLOADS, Workload, every_job, rekeying, resuming

_SLOW = ("sharing", "streaming")  # to examine, so only their first round has a cut at every point


def run_round(recorder: Recorder, sweep: Sweep, seed: int, workloads: dict[str, Workload]) -> None:
    """One workload; then a new writer after a cut in it, and after a kill; then a workload on a failing disk."""
    random = Random(seed)
    name = list(workloads)[seed % len(workloads)]
    first, _ = record(recorder, workloads[name], seed)
    if name in _SLOW:
        sweep.run(name, first, None if seed < len(workloads) else set(random.sample(first.points, 30)))
    else:
        sweep.run(name, first)
        syncs = [point for point, event in enumerate(first.events) if event.kind == "sync"]
        starts = {
            "after a cut": first.after_cut(random.choice(syncs), random),
            "after a kill": first.after_kill(random.choice(syncs)),
        }
        for label, start in starts.items():
            sweep.run(label, record(recorder, resuming, seed + 1, start)[0])
    fault = Fault(random.randrange(40), random.choice((errno.EIO, errno.ENOSPC)), within="packs")
    failing, _ = record(recorder, every_job, seed, fault=fault)
    sweep.run("on a failing disk", failing, set(random.sample(failing.points, 30)))


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.powercut", description=__doc__)
    parser.add_argument("--states", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0, help="of the first round")
    parser.add_argument(
        "--encrypt", action="store_true", help="on encrypted stores, whose passwords change too"
    )
    args = parser.parse_args()
    workloads = {"rekeying": rekeying, **WORKLOADS} if args.encrypt else WORKLOADS
    sweep = Sweep(Random(args.seed))
    with recording() as recorder, encrypting() if args.encrypt else nullcontext():
        for seed in itertools.count(args.seed):
            try:
                run_round(recorder, sweep, seed, workloads)
            except Broken as error:
                print(f"seed {seed}: {error}", file=sys.stderr)
                return 1
            print(f"seed {seed}: {sweep.states.total()} states", file=sys.stderr)
            if sweep.states.total() >= args.states:
                break
    for label, count in sweep.states.items():
        print(f"{count:7} {label}")
    print(
        f"{sweep.states.total():7} distinct states kept every promise ({time.process_time():.0f} CPU seconds)"
    )
    return 0


if __name__ == "__main__":
    sys.exit(main())
