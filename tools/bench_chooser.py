"""Hold the chooser against trying everything: `python -m tools.bench_chooser [FOLDER] [--per-file SIZE]`.

The default folder is the `mixed` corpus. "Everything" is each algorithm at its strongest level on each block,
with no filter. Sizes are payloads and times are CPU seconds. The status is 1 if a target is missed.
"""

import argparse
import sys
from collections import defaultdict
from pathlib import Path
from time import process_time
from typing import NamedTuple

from sqcodecs import console
from sqcodecs.frame.blocks import block_size, encode_block
from sqcodecs.policy import Policy
from sqcodecs.registry import CODECS
from sqcodecs.study.kinds import HEAD_SIZE, kind_of
from tools import corpora

SIZE_TARGET = 1.01
TIME_TARGET = 0.25
MAX = Policy("max")
STRONGEST_LEVELS = {"zstd": 19, "lz4": 12, "brotli": 11, "lzma": 10}  # the others' defaults are theirs


class Trial(NamedTuple):
    size: int
    chosen: int
    chosen_time: float
    smallest: int
    smallest_time: float


def try_block(content: bytes) -> Trial:
    start = process_time()
    chosen = len(encode_block(content, MAX, is_kept=False).encoded.payload)  # all the work of `best_alg`
    middle = process_time()
    smallest = min(len(codec.encode(content, STRONGEST_LEVELS.get(codec.name))) for codec in CODECS)
    return Trial(len(content), chosen, middle - start, smallest, process_time() - middle)


def try_folder(folder: Path, per_file: int | None) -> dict[str, list[Trial]]:
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    trials: dict[str, list[Trial]] = defaultdict(list)
    with console.progress("trying", len(paths), "file") as advance:
        for path in paths:
            data = path.read_bytes()[:per_file]
            blocks = (data[at : at + block_size(MAX)] for at in range(0, len(data), block_size(MAX)))
            trials[kind_of(data[:HEAD_SIZE])] += map(try_block, blocks)
            advance(1)
    return trials


def shares(trials: list[Trial]) -> tuple[float, float, float]:
    """Against everything: size, size with no credit for blocks where the chooser does better, and time."""
    smallest = max(sum(trial.smallest for trial in trials), 1)
    return (
        sum(trial.chosen for trial in trials) / smallest,
        sum(max(trial.chosen, trial.smallest) for trial in trials) / smallest,
        sum(trial.chosen_time for trial in trials) / sum(trial.smallest_time for trial in trials),
    )


def row(name: str, trials: list[Trial]) -> list[str]:
    size, chosen, chosen_time, smallest, smallest_time = map(sum, zip(*trials, strict=True))
    totals = [f"{size:,}", f"{chosen:,}", f"{smallest:,}", f"{chosen_time:.1f}", f"{smallest_time:.1f}"]
    return [name, *totals, *(f"{share:.3f}" for share in shares(trials))]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.bench_chooser", description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--per-file", type=console.parse_size, metavar="SIZE", help="read only this much")
    arguments = parser.parse_args()
    folder = arguments.folder or corpora.ensure("mixed", corpora.DEFAULT_DIR)
    try_block(b"load every algorithm before the clock runs")
    by_kind = try_folder(folder, arguments.per_file)
    if not by_kind:
        parser.error(f"{folder} holds no files")
    trials = [trial for each in by_kind.values() for trial in each]
    header = ("kind", "input", "chooser", "everything", "its s", "their s", "size", "losses only", "time")
    print(console.table([row(*item) for item in [*sorted(by_kind.items()), ("all", trials)]], header))
    size, _, time = shares(trials)
    print(f"size {size:.3f} (target {SIZE_TARGET}), time {time:.3f} (target {TIME_TARGET})")
    return int(size > SIZE_TARGET or time > TIME_TARGET)


if __name__ == "__main__":
    sys.exit(main())
