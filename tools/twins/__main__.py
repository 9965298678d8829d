"""Compare a mount with a real directory: `python -m tools.twins [--driver D] [--examples N] [--seed N]`.

Run it as root, which it needs to act as several users. TMPDIR should lie on ext4.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis.stateful import run_state_machine_as_test

from tools.twins.machine import Stage, Twins


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.twins", description=__doc__)
    parser.add_argument("--driver", choices=("kernel", "fusepy"), default="kernel")
    parser.add_argument("--examples", type=int, default=500, help="sequences to run")
    parser.add_argument("--steps", type=int, default=60, help="operations in each")
    parser.add_argument("--remount-every", type=int, default=300, metavar="STEPS")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--shrink", action="store_true", help="look for a shorter failing sequence")
    arguments = parser.parse_args()
    if os.geteuid():
        parser.error("only root can act as several users; run it with sudo")
    how = settings(
        max_examples=arguments.examples,
        stateful_step_count=arguments.steps,
        phases=[Phase.generate, Phase.shrink] if arguments.shrink else [Phase.generate],
        deadline=None,
        database=None,
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    with (
        tempfile.TemporaryDirectory() as folder,
        Stage(Path(folder), arguments.driver, arguments.remount_every) as stage,
    ):
        machine: Any = seed(arguments.seed)(lambda: Twins(stage))  # a factory does as well as a class
        run_state_machine_as_test(machine, settings=how)
    print(
        f"{stage.steps} operations agreed, {stage.refusals} of them refused; "
        f"{stage.remounts} remounts, {stage.snapshots_taken} snapshots"
    )
    return 0


if __name__ == "__main__":
    sys.exit(main())
