"""Hundreds of mixed clients on a mount with a tiny cache: `python -m tools.crowd [--driver D] [--seed N] ...`.

A first crowd works and leaves, and the mount must then stop writing. A second loses the mount in the midst of its
work. The run fails on an error, on wrong data, on a client that stands still, on a daemon that does not exit, if
something that was synced is gone, or if `sqstore check` objects. The seed fixes what each client does, though not
how they interleave.
"""

import argparse
import itertools
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tools.bench import mounts
from tools.bench.process import BenchError, Job, product, run
from tools.bench.stillness import await_stillness
from tools.crowd_clients import OTHERS, PAIR, Syncer, build_tree, content
from tools.crowd_watch import STALL_SECONDS, Crowd
from tools.soak_work import require

CACHES = ("1M", "2M", "4M", "8M", "16M")
_SETTLING_STALLS = 5  # how many times as long as a client the mount may take to settle


def finish_within(job: Job, seconds: float, what: str) -> None:
    try:
        job.process.wait(seconds)
    except subprocess.TimeoutExpired:
        job.process.kill()
        raise BenchError(f"{what} did not end in {seconds:g} s") from None
    job.finish()


def terminate(crowd: Crowd, daemon: mounts.Daemon, seconds: float) -> None:
    crowd.excuse_errors()
    daemon.job.process.terminate()
    finish_within(daemon.job, seconds, "the daemon")
    crowd.kill()  # some could live on the kernel's caches for ever
    crowd.await_end()


def unmount(crowd: Crowd, daemon: mounts.Daemon, seconds: float) -> None:
    """A busy mount must refuse, and go on. It must let go once its clients are killed in their calls."""
    command = product("sqmount"), "-u", daemon.path
    try:
        finish_within(Job(command), seconds, "`sqmount -u`")
    except BenchError as error:
        if "in use" not in str(error):
            raise
    else:
        raise BenchError("`sqmount -u` took a mount away from its clients")
    crowd.work(0.5)
    crowd.excuse_errors()
    crowd.kill()
    crowd.await_end()
    finish_within(Job(command), _SETTLING_STALLS * seconds, "`sqmount -u`")
    finish_within(daemon.job, seconds, "the daemon")


def kill(crowd: Crowd, daemon: mounts.Daemon, seconds: float) -> None:
    """Only what an fsync covered is sure to survive this."""
    crowd.excuse_errors()
    daemon.job.process.kill()
    try:
        daemon.job.process.wait(seconds)
    except subprocess.TimeoutExpired:
        raise BenchError("the daemon outlived SIGKILL") from None
    crowd.kill()
    crowd.await_end()


ENDINGS = {"sigterm": terminate, "sigkill": kill, "unmount": unmount}


def require_synced(store: Path, crowd: Crowd) -> None:
    for kind, folder, steps in zip(crowd.kinds, crowd.folders, crowd.steps, strict=True):
        if kind is Syncer:
            path = folder / "synced"
            kept = subprocess.run([product("sqstore"), "cat", store, path], capture_output=True, check=False)
            require(kept.stdout.startswith(content(path, 0, steps * Syncer.RECORD)), path)


def crowd_a_mount(folder: Path, plan: argparse.Namespace) -> None:
    store, log = folder / "store", folder / "log"
    kinds = [*PAIR * plan.pairs, *itertools.islice(itertools.cycle(OTHERS), plan.others)]
    options = f"log={log}" + ("" if plan.cache == "default" else f",cache={plan.cache}")
    build_tree(folder / "tree")
    run(product("sqpack"), folder / "tree", store)
    with mounts.serving([product("sqmount"), "-f", "--driver", plan.driver, "-o", options, store]) as daemon:
        with Crowd(daemon, kinds, f"first{plan.seed}", plan.driver, plan.stall) as crowd:
            crowd.work(plan.seconds)
            crowd.finish()
        print(crowd.summary(), flush=True)
        started = time.monotonic()
        await_stillness(store, daemon.job.process.pid, _SETTLING_STALLS * plan.stall)
        print(f"the store stands still after {time.monotonic() - started:.1f} s", flush=True)
        with Crowd(daemon, kinds, f"second{plan.seed}", plan.driver, plan.stall) as crowd:
            crowd.work(plan.seconds / 3)
            started = time.monotonic()
            ENDINGS[plan.ending](crowd, daemon, plan.stall)
        print(f"{crowd.summary()}\nended in {time.monotonic() - started:.1f} s", flush=True)
    run(product("sqstore"), "check", store)
    require_synced(store, crowd)
    if complaints := [line for line in log.read_text().splitlines() if "mounted" not in line]:
        raise BenchError("the daemon complained:\n" + "\n".join(complaints))


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.crowd", description=__doc__)
    add = parser.add_argument
    add("--seconds", type=float, default=30, help="for the first crowd; the second gets a third")
    add("--driver", choices=("kernel", "fusepy"), default="kernel")
    add("--seed", type=int, default=0)
    add("--pairs", type=int, default=150, help="of an appender and its tailing reader")
    add("--others", type=int, default=110, help="clients of the other kinds")
    add("--cache", help="a size, or `default`; otherwise the seed picks from 1M to 16M")
    add("--ending", choices=ENDINGS, help="otherwise the seed picks")
    add("--stall", type=float, default=STALL_SECONDS, help="the seconds that a client may stand still")
    plan = parser.parse_args()
    if min(plan.pairs, plan.others) < 0 or not plan.pairs + plan.others:
        parser.error("--pairs and --others must make at least one client")
    chance = random.Random(plan.seed)
    cache, ending = chance.choice(CACHES), chance.choice(list(ENDINGS))
    plan.cache, plan.ending = plan.cache or cache, plan.ending or ending
    print(f"cache={plan.cache}, ending by {plan.ending}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        try:
            crowd_a_mount(Path(folder), plan)
        except BenchError as error:
            print(f"crowd: {error}", file=sys.stderr)
            return 1
    print("no error, no stall, and the store is sound")
    return 0


if __name__ == "__main__":
    sys.exit(main())
