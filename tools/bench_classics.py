"""Hold the classic algorithms against their targets: `python -m tools.bench_classics [FILE]`.

The default input is the standard library's top-level .py files, joined. Needs `gzip`, `bzip2` and `compress`
(Debian: ncompress). Times are CPU seconds, the least of several runs. The status is 1 if a target is missed.
"""

import argparse
import math
import resource
import shutil
import subprocess
import sys
import sysconfig
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

from sqcodecs.registry import Codec, by_name

# The most that each may take, as a multiple of a yardstick.
SIZE_TARGETS = {
    "huffman": ("entropy", 1.015),
    "lzw": ("compress", 1.03),
    "sequitur": ("gzip -9", 1.10),
    "arith": ("gzip -9", 1.2),
}
TIME_TARGETS = {"fibonacci": 1, "golomb": 1, "rice": 1, "huffman": 1, "lzw": 1, "arith": 6, "sequitur": 6}
GROWTH_TARGET = 12  # for ten times the input


def cpu_time() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def least_time(work: Callable[[], object], runs: int) -> float:
    times = []
    for _ in range(runs):
        start = cpu_time()
        work()
        times.append(cpu_time() - start)
    return min(times)


def pipe(command: str, data: bytes) -> bytes:
    return subprocess.run(command.split(), input=data, stdout=subprocess.PIPE, check=True).stdout


def entropy(data: bytes) -> int:
    """Of order 0, in bytes."""
    return round(sum(count * math.log2(len(data) / count) for count in Counter(data).values()) / 8)


def measure(codec: Codec, data: bytes, runs: int) -> tuple[int, float, float]:
    """The size, and the seconds to encode and to decode."""
    payload = codec.encode(data)
    if codec.decode(payload, len(data)) != data:
        raise SystemExit(f"{codec.name} does not give its input back")
    encode, decode = partial(codec.encode, data), partial(codec.decode, payload, len(data))
    return len(payload), least_time(encode, runs), least_time(decode, runs)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--runs", type=int, default=5)
    args = parser.parse_args()
    if missing := [tool for tool in ("gzip", "bzip2", "compress") if not shutil.which(tool)]:
        parser.error(f"{missing[0]} is not installed")
    files = [args.file] if args.file else sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    data = b"".join(file.read_bytes() for file in files)
    tenths = [data[len(data) * part // 10 : len(data) * (part + 1) // 10] for part in range(10)]

    sizes = {"entropy": entropy(data)} | {tool: len(pipe(tool, data)) for tool in ("compress", "gzip -9")}
    bzip2_encode = least_time(partial(pipe, "bzip2 -9", data), args.runs)
    bzip2_decode = least_time(partial(pipe, "bzip2 -d", pipe("bzip2 -9", data)), args.runs)
    print(f"input {len(data):,}; " + "; ".join(f"{name} {size:,}" for name, size in sizes.items()))
    print(f"bzip2 -9 encodes in {bzip2_encode:.3f} s and decodes in {bzip2_decode:.3f} s\n")
    print("| Algorithm | Bytes | Size | Encode / bzip2 | Decode / bzip2 | Growth, encode | Growth, decode |")
    print("|---" * 7 + "|")

    misses = []

    def cell(value: float, target: float, digits: int = 2) -> str:
        misses.append(value > target)
        return f"{value:.{digits}f} ({'MISSES' if value > target else '≤'} {target})"

    for name, time_target in TIME_TARGETS.items():
        size, encode, decode = measure(by_name(name), data, args.runs)
        parts = [measure(by_name(name), tenth, args.runs) for tenth in tenths]
        yardstick, size_target = SIZE_TARGETS.get(name, ("", 0))
        cells = [
            name,
            f"{size:,}",
            f"{cell(size / sizes[yardstick], size_target, 3)} of {yardstick}" if yardstick else "",
            cell(encode / bzip2_encode, time_target),
            cell(decode / bzip2_decode, time_target),
            cell(10 * encode / sum(part[1] for part in parts), GROWTH_TARGET, 1),
            cell(10 * decode / sum(part[2] for part in parts), GROWTH_TARGET, 1),
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
    return int(any(misses))


if __name__ == "__main__":
    sys.exit(main())
