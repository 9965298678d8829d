"""Many workers read one remote store through `sq://`."""

import json
import sys
from hashlib import sha256
from random import Random

from tests.cli.stores import prose
from tests.offline.packing import write_files
from tests.servers import isolated, proxy, s3_server, s3_url  # noqa: F401
from tests.support import run

WORKERS = 2
# In a process of its own, since Dask leaves threads and handlers behind. Every worker reads every file at once.
READER = """
import hashlib, json, sys
import fsspec
from dask.bag import read_text
from distributed import Client

address, plain, locked, password = sys.argv[1:]

def digest(file):
    with file as opened:
        return hashlib.sha256(opened.read()).hexdigest()

def report(client, store, options):
    files = fsspec.open_files(f"sq://**/*.*::{store}", **options)
    read = [
        {file.path.lstrip("/"): client.submit(digest, file, workers=[worker], pure=False) for file in files}
        for worker in client.nthreads()
    ]
    lines = read_text(f"sq://logs/*.log::{store}", blocksize=400_000, storage_options=options)
    print(json.dumps([client.gather(read), lines.map(int).sum().compute()]))

with Client(address) as client:
    report(client, plain, {})
    report(client, locked, {"sq": {"password": password}})
"""


def test_every_worker_reads_all_of_a_store_in_s3(s3_url, own_cluster, tmp_path):  # noqa: F811
    files = {f"notes/{n}.txt": prose(n, 3000) for n in range(6)} | {
        "noise.bin": Random(0).randbytes(2_500_000)
    }
    files |= {f"logs/{n}.log": b"".join(b"%019d\n" % line for line in range(60_000)) for n in range(2)}
    run("sqpack", write_files(tmp_path / "tree", files), tmp_path / "store", "--profile", "fast")
    (tmp_path / "secret").write_text("a password of some length")
    run("sqstore", "copy", tmp_path / "store", s3_url)
    run(
        "sqstore",
        "copy",
        tmp_path / "store",
        f"{s3_url}.sqs",
        "--encrypt",
        "--password-file",
        tmp_path / "secret",
    )
    for _ in range(WORKERS):
        own_cluster.add_worker()
    digests = {name: sha256(content).hexdigest() for name, content in files.items()}
    words = own_cluster.address, s3_url, f"{s3_url}.sqs", "a password of some length"
    reports = run(sys.executable, "-c", READER, *words).stdout.splitlines()
    assert [*map(json.loads, reports)] == [[[digests] * WORKERS, 2 * sum(range(60_000))]] * 2
