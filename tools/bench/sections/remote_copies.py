"""Images, and a real S3 server behind a proxy that adds 20 ms to each request."""

import os
import random
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from unittest.mock import patch

from squashfs_py import open_store
from tools.bench import mounts
from tools.bench.packers import size_of
from tools.bench.process import BenchError, product, run
from tools.bench.rows import OURS, Row
from tools.bench.sections.copies import change_one_file, store_of_small_files
from tools.bench.workbench import Workbench, medians
from tools.servers import s3
from tools.servers.proxy import Proxy

LOCAL, COMPACTED, MEDIAN = "a local mount", "the compacted store", "the median file"
URL = f"s3://{s3.BUCKET}/store"
_DELAY = 0.02
_MOST_REQUESTS, _MOST_BYTES = 15, 2e6
_SMALL = 16 << 10


@contextmanager
def far_s3(bench: Workbench) -> Iterator[Proxy]:
    """Inside this, `URL` leads to an empty place, for this process and its children."""
    (folder := bench.fresh_path()).mkdir()
    with patch.dict(os.environ, SQ_REMOTE_TIMEOUT="60"):
        for name in s3.foreign_variables():
            del os.environ[name]
        os.environ.update(s3.environment(9))
        with closing(s3.S3Server(folder)) as server, closing(Proxy(server.port, _DELAY)) as proxy:
            os.environ.update(s3.environment(proxy.port))
            yield proxy


def image(bench: Workbench) -> Iterator[Row]:
    store = shutil.copytree(bench.image(bench.tree, "default"), bench.fresh_path())
    made = bench.fresh_path().with_suffix(".sqs")
    run(product("sqstore"), "compact", store)
    run(product("sqstore"), "copy", store, made)
    sizes = {OURS: float(made.stat().st_size), COMPACTED: size_of(store)}
    yield Row(f"{bench.corpus} as an image: size", "bytes", sizes, 1.0, COMPACTED)


def one_file(bench: Workbench) -> Iterator[Row]:
    """Each from a new mount."""
    small = sorted(
        path for path in bench.tree.rglob("*") if path.is_file() and 0 < path.stat().st_size <= _SMALL
    )
    chosen = random.Random(0).sample(small, min(len(small), bench.scaled(30)))
    requests, sizes = [], []
    with far_s3(bench) as proxy:
        run(product("sqstore"), "copy", bench.image(bench.tree, "default"), URL)
        for path in chosen:
            proxy.seen.clear()
            with mounts.ours(URL) as mount:
                if (mount.path / path.relative_to(bench.tree)).read_bytes() != path.read_bytes():
                    raise BenchError(f"{path} reads wrongly from S3")
                time.sleep(10 * _DELAY)  # what is fetched ahead counts too
            requests.append(len(proxy.seen))
            sizes.append(sum(down for _, _, down in proxy.seen))
        proxy.delay, many, over = 0, random.Random(1).sample(small, min(len(small), bench.scaled(1000))), 0
        for path in many:  # a few lean on dozens of others, all over the pack
            proxy.seen.clear()
            with open_store(URL) as store:
                store.read_bytes(path.relative_to(bench.tree))
            over += len(proxy.seen) > _MOST_REQUESTS or sum(down for _, _, down in proxy.seen) > _MOST_BYTES
    title = f"Mount {bench.corpus} from S3 and read one small file, the worst of {len(chosen)}"
    middle = len(chosen) // 2
    yield Row(
        f"{title}: requests", "count", {OURS: max(requests), MEDIAN: sorted(requests)[middle]}, _MOST_REQUESTS
    )
    yield Row(f"{title}: bytes", "bytes", {OURS: max(sizes), MEDIAN: sorted(sizes)[middle]}, _MOST_BYTES)
    yield Row(
        f"Of {len(many):,} small files, each read alone from S3: those over either limit",
        "count",
        {OURS: over},
        0,
    )


def tar(bench: Workbench) -> Iterator[Row]:
    def read(store: Path | str) -> tuple[float, float]:
        started = time.perf_counter()
        with mounts.ours(store, "ro") as mount:
            return time.perf_counter() - started, run("sh", "-c", 'tar -cf - -C "$0" . | cat', mount.path)

    store = bench.image(bench.tree, "default")
    with far_s3(bench):
        run(product("sqstore"), "copy", store, URL)
        samples = bench.alternate({OURS: partial(read, URL), LOCAL: partial(read, store)})
    yield Row(
        f"`tar` of {bench.corpus} from S3, cold",
        "seconds",
        medians(samples, lambda each: each[1]),
        1.5,
        LOCAL,
    )
    yield Row(
        f"Mounting {bench.corpus} from S3", "seconds", medians(samples, lambda each: each[0]), None, LOCAL
    )


def second_copy(bench: Workbench, files: int) -> Iterator[Row]:
    store = store_of_small_files(bench, count := bench.scaled(files))
    with far_s3(bench) as proxy:
        run(product("sqstore"), "copy", store, URL)
        change_one_file(store, count)
        proxy.seen.clear()
        seconds = run(product("sqstore"), "copy", store, URL)
    title = f"Second copy of {count:,} files to S3, after one small file changed"
    yield Row(f"{title}: sent", "bytes", {OURS: sum(up for _, up, _ in proxy.seen)}, 200e3)
    yield Row(f"{title}: time", "seconds", {OURS: seconds})


EXPERIMENTS: dict[str, Callable[[Workbench], Iterator[Row]]] = {
    "image": image,
    "s3-one-file": one_file,
    "s3-tar": tar,
    "s3-second-copy": partial(second_copy, files=15_000),
    "s3-second-copy-million": partial(second_copy, files=1_000_000),
}
