import json
import random

import pytest

from sqcodecs.encoded import RECIPE, SLICE
from sqcodecs.registry import by_name
from squashfs_py.store.store import Store
from tests.cli.stores import prose
from tests.cluster.packing import assert_as_if_local, sqpack
from tests.offline.packing import contents, write_files
from tests.support import assert_one_line, run
from tools.samples import containers


def varied(top, texts):
    files = {f"text/{n}": prose(n, 1500) for n in range(texts)}
    files |= {f"versions/{n}": prose(999, 9000) + prose(n, 200) for n in range(4)}
    files |= {f"wrapped/{name}": content for name, content in containers.of_every_kind(3000).items()}
    members = {str(n): random.Random(0).randbytes(300) * 3 + bytes([n]) * 99 for n in range(5)}
    files |= {"classes.jar": containers.zipped(members), "photo.jpg": containers.jpeg(30, 30)}
    files["slope.png"] = containers.png(bytes(x * x // 7 % 251 for x in range(30000)))
    return write_files(top, files | {"noise": random.Random(1).randbytes(5000), "tiny": b"x"})


def features_of(store):
    with Store(str(store)) as opened:
        headers = [opened.records.header(number) for number, _ in opened.index.records.items()]
    names = {SLICE: "group", RECIPE: "container", by_name("cm").id: "cm", by_name("jpeg").id: "jpeg"}
    found = {names.get(header.codec, "bases" if header.bases else None) for header in headers}
    found |= {"bases" for header in headers if header.bases and header.codec not in (SLICE, RECIPE)}
    return found | {"dictionary" for header in headers if header.dictionary}


@pytest.mark.parametrize(
    ("options", "features"),
    [
        ("--profile fast", {"dictionary", "bases"}),
        ("--profile default", {"dictionary", "bases", "group", "container", "jpeg"}),
        ("--profile small", {"group", "container", "jpeg"}),
        ("--profile max", {"dictionary", "bases", "container", "cm", "jpeg"}),
    ],
)
def test_the_store_is_that_of_a_local_run(cluster, tmp_path, options, features):
    tree, store = varied(tmp_path / "tree", 200 if "cm" in features else 350), tmp_path / "store"
    assert not sqpack(tree, store, *options.split(), "--scheduler", cluster.address).stderr
    assert_as_if_local(tree, store, *options.split())
    assert features <= features_of(store)
    assert any(map(cluster.calls, cluster.workers))


def test_so_it_is_over_several_batches_and_after_an_update(cluster, tmp_path):
    base = random.Random(0).randbytes(400_000)
    tree = write_files(tmp_path / "tree", {f"{n}": base + prose(n, 50_000) for n in range(10)})
    write_files(tree, {f"text/{n}": prose(n, 1500) for n in range(200)})
    options = "--batch", "2M"
    for _ in range(2):
        sqpack(tree, tmp_path / "store", *options, "--scheduler", cluster.address.removeprefix("tcp://"))
        assert_as_if_local(tree, tmp_path / "store", *options)
        write_files(tree, {"3": base + b"changed", "text/new": prose(777, 1500)})


def test_slow_results_are_checked_by_the_other_worker(cluster, tmp_path):
    sizes = [270_001, 270_002, 270_003]
    tree = write_files(tmp_path / "tree", {str(size): prose(size, size)[:size] for size in sizes})
    sqpack(tree, tmp_path / "store", "--codec", "bzip2", "--profile", "max", "--scheduler", cluster.address)
    one, other = map(cluster.calls, cluster.workers)
    for size in sizes:
        encoder, checker = (one, other) if f"encode bzip2 {size}" in one else (other, one)
        assert f"check {size}" in checker and f"check {size}" not in encoder


def test_an_encrypted_store_and_an_estimate(cluster, tmp_path):
    files = {"a": prose(1, 3000)}
    words = write_files(tmp_path / "tree", files), tmp_path / "store", "--scheduler", cluster.address
    estimates = [json.loads(sqpack(*each, "-n", "--json").stdout) for each in (words, words[:2])]
    assert estimates[0] == estimates[1]
    assert any(map(cluster.calls, cluster.workers))
    (tmp_path / "secret").write_text("a password of some length")
    locked = "--password-file", tmp_path / "secret"
    sqpack(*words, "--encrypt", *locked)
    assert run("sqstore", "cat", tmp_path / "store", "a", *locked, text=False).stdout == files["a"]


def test_a_batch_too_small_for_the_cluster_is_pointed_out(cluster, tmp_path):
    tree = write_files(tmp_path / "tree", {"a": b"a"})
    done = sqpack(
        tree, tmp_path / "store", "--profile", "max", "--batch", "4M", "--scheduler", cluster.address
    )
    assert_one_line(done, "only 1 of the cluster's 2 threads", "--batch 8M")
    assert contents(tmp_path / "store") == {"a": b"a"}


@pytest.mark.parametrize("fault", ["", "miscall", "lack"])
def test_workers_decode_the_stored_chunks_that_an_update_needs(cluster, tmp_path, fault):
    old = prose(1, 9000)[:9000]
    tree = write_files(tmp_path / "tree", {"a": old, "b": old + prose(2, 1000)[:1000]})
    for store in "store", "local":
        sqpack(tree, tmp_path / store, "--profile", "max")
    write_files(tree, {"c": old + b"and more"})
    for worker in cluster.workers:
        cluster.afflict(worker, fault)
    sqpack(tree, tmp_path / "store", "--profile", "max", "--scheduler", cluster.address)
    assert_as_if_local(tree, tmp_path / "store", "--profile", "max")
    calls = [call for worker in cluster.workers for call in cluster.calls(worker)]
    assert (calls.count("check 9000"), calls.count("check 10000")) == (1, 1)


def test_a_damaged_chunk_is_healed_as_it_is_locally(cluster, tmp_path):
    files = {"a": prose(1, 20000)}
    tree, options = write_files(tmp_path / "tree", files), ("--profile", "max", "--parity", "0")
    sqpack(tree, tmp_path / "store", *options)
    with max((tmp_path / "store/packs").iterdir(), key=lambda pack: pack.stat().st_size).open("r+b") as pack:
        pack.seek(2000)
        pack.write(b"rot")
    run("sqstore", "cat", tmp_path / "store", "a", status=3)
    assert not sqpack(tree, tmp_path / "store", *options, "--scheduler", cluster.address).stderr
    assert contents(tmp_path / "store") == files
