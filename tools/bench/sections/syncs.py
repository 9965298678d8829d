"""Small synced writes: the bytes that they make the daemon write."""

import os
import random
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from tools import synthetic
from tools.bench import mounts
from tools.bench.process import BenchError
from tools.bench.rows import OURS, Row, show
from tools.bench.workbench import Workbench

LINE, PAGE = 100, 4096


def _written_by(pid: int) -> int:
    return int(re.findall(r"wchar: (\d+)", Path(f"/proc/{pid}/io").read_text())[0])


def _bytes_to_save(bench: Workbench, start: bytes, writes: Iterable[tuple[int, bytes]]) -> int:
    """Sync each write to a file that was packed as `start`, and count until the last `fsync` returns."""
    store, expected = bench.fresh_path(), bytearray(start)
    with mounts.ours(store) as mount:
        (mount.path / "file").write_bytes(start)
    with mounts.ours(store) as mount, (mount.path / "file").open("r+b", buffering=0) as file:
        assert mount.pid
        before = _written_by(mount.pid)
        for offset, data in writes:
            os.pwrite(file.fileno(), data, offset)
            os.fsync(file.fileno())
            expected[offset : offset + len(data)] = data
        written = _written_by(mount.pid) - before
    with mounts.ours(store) as mount:
        if (mount.path / "file").read_bytes() != expected:
            raise BenchError("the synced file came back changed")
    return written


def log_lines(bench: Workbench) -> Iterator[Row]:
    count = bench.scaled(20_000)
    lines = (line.encode()[: LINE - 1].ljust(LINE - 1) + b"\n" for line in synthetic.access_log(seed=11))
    written = _bytes_to_save(bench, b"", zip(range(0, count * LINE, LINE), lines, strict=False))
    title = f"{count:,} synced lines of {LINE} bytes, appended to a log: written for each"
    yield Row(title, "bytes", {OURS: written / count}, 1000)


def random_pages(bench: Workbench) -> Iterator[Row]:
    count, size, rng = bench.scaled(5000), max(PAGE, bench.scaled(64e6)), random.Random(12)
    lines = synthetic.access_log(seed=13)
    for kind, make in (("text", lambda size: synthetic.take(lines, size)[:size]), ("noise", rng.randbytes)):
        places = iter(lambda: rng.randrange(size // PAGE) * PAGE, None)
        written = _bytes_to_save(bench, make(size), ((place, make(PAGE)) for place in islice(places, count)))
        title = f"{count:,} random synced writes of 4 KiB in {show(size, 'bytes')} of {kind}: written"
        yield Row(title, "bytes", {OURS: written, "the writes": count * PAGE}, 3.0, "the writes")


EXPERIMENTS = {"log-lines": log_lines, "random-pages": random_pages}
