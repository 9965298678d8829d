"""Mixed work from nine processes on one mount: `python -m tools.soak [--seconds N] [--driver D] [--seed N]`.

Each process checks all that it reads against what it wrote, and once more after a remount. The run fails on an
error, on a process that stands still, on a daemon whose memory keeps growing, or if `sqstore check` objects.
"""

import argparse
import json
import multiprocessing
import os
import random
import statistics
import sys
import tempfile
import time
import traceback
from collections.abc import MutableSequence
from pathlib import Path
from typing import NamedTuple

from tools.bench import mounts
from tools.bench.process import BenchError, product, run
from tools.soak_work import WORKERS, fingerprint

STALL_SECONDS = 90
GROWTH_ALLOWED = 1.15  # of the last quarter's memory over that of the quarter before the middle
JUDGE_MEMORY_AFTER = 120  # seconds; in a shorter run the caches are still filling


class Plan(NamedTuple):
    folder: Path  # holds the store, the daemon's log, and what each worker leaves behind
    driver: str
    seconds: float
    seed: int


def work(plan: Plan, slot: int, point: Path, steps: MutableSequence[int]) -> None:
    try:
        worker = WORKERS[slot](point / str(slot), random.Random(f"{plan.seed} {slot}"), plan.driver)
        end = time.monotonic() + plan.seconds
        while time.monotonic() < end or not steps[slot]:
            worker.step()
            steps[slot] += 1
        worker.finish()
        (plan.folder / str(slot)).write_text(json.dumps(fingerprint(worker.folder)))
    except BaseException:
        traceback.print_exc()
        os._exit(1)


def only_child() -> int:
    (child,) = Path(f"/proc/self/task/{os.getpid()}/children").read_text().split()
    return int(child)


def resident_megabytes(pid: int) -> float:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def supervise(plan: Plan, point: Path, daemon: int) -> list[float]:
    """Run the workers to their end. Returns samples of the daemon's memory."""
    context = multiprocessing.get_context("spawn")
    steps = context.RawArray("q", len(WORKERS))
    processes = [
        context.Process(target=work, args=(plan, slot, point, steps), daemon=True)
        for slot in range(len(WORKERS))
    ]
    progress = [(0, time.monotonic())] * len(WORKERS)
    memory = []
    for process in processes:
        process.start()
    try:
        while any(process.exitcode != 0 for process in processes):
            time.sleep(0.25)
            memory.append(resident_megabytes(daemon))
            for slot, process in enumerate(processes):
                if process.exitcode:
                    raise BenchError(f"{WORKERS[slot].__name__} failed")
                if steps[slot] != progress[slot][0] or process.exitcode == 0:
                    progress[slot] = steps[slot], time.monotonic()
                elif time.monotonic() - progress[slot][1] > STALL_SECONDS:
                    raise BenchError(f"{WORKERS[slot].__name__} stood still for {STALL_SECONDS} s")
    finally:
        for process in processes:
            process.kill()
    print(
        f"{sum(steps)} steps:", ", ".join(f"{kind.__name__} {steps[at]}" for at, kind in enumerate(WORKERS))
    )
    return memory


def memory_by_quarter(samples: list[float]) -> list[float]:
    count = len(samples)
    return [statistics.median(samples[count * at // 4 : count * (at + 1) // 4 + 1]) for at in range(4)]


def soak(plan: Plan) -> None:
    folder, driver, seconds, _ = plan
    store, log = folder / "store", folder / "log"
    with mounts.ours(store, f"cache=32M,log={log}", driver) as mount:
        samples = supervise(plan, mount.path, only_child())
    quarters = memory_by_quarter(samples)
    print("daemon's MB by quarter:", *(f"{size:.0f}" for size in quarters), f"(peak {max(samples):.0f})")
    with mounts.ours(store, "ro", driver) as mount:
        for slot, kind in enumerate(WORKERS):
            if fingerprint(mount.path / str(slot)) != json.loads((folder / str(slot)).read_text()):
                raise BenchError(f"the files of {kind.__name__} differ after a remount")
    run(product("sqstore"), "check", store)
    if complaints := [line for line in log.read_text().splitlines() if "mounted" not in line]:
        raise BenchError("the daemon complained:\n" + "\n".join(complaints))
    if seconds >= JUDGE_MEMORY_AFTER and quarters[3] > quarters[1] * GROWTH_ALLOWED:
        raise BenchError("the daemon's memory keeps growing")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.soak", description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--driver", choices=("kernel", "fusepy"), default="kernel")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        try:
            soak(Plan(Path(folder), arguments.driver, arguments.seconds, arguments.seed))
        except BenchError as error:
            print(f"soak: {error}", file=sys.stderr)
            return 1
    print("no error, no stall, and the store is sound")
    return 0


if __name__ == "__main__":
    sys.exit(main())
