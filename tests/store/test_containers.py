"""Containers in a store: through sqpack, settling and a mount, and with all that a store can undergo."""

import json
import os
from functools import partial

import pytest

from sqcodecs.choose import recipes
from sqcodecs.containers import deflate
from sqcodecs.containers.opening import as_pieces
from sqcodecs.containers.recipe import Piece
from sqcodecs.encoded import RECIPE, Encoded
from sqcodecs.policy import Policy
from sqcodecs.registry import by_name
from squashfs_py import open_store
from squashfs_py.index import features
from squashfs_py.offline.check.run import check
from squashfs_py.offline.rewrite.pieces import add_living_pieces
from squashfs_py.offline.rewrite.purge import living_records
from squashfs_py.store import decoder, snapshots
from squashfs_py.store.ingest.scaffold import Scaffold
from squashfs_py.store.store import Store
from tests.offline.packing import packed
from tests.support import run, store_size
from tests.vfs.unmounted import CHUNK, Unmounted
from tools.samples import containers, content

FILES = containers.of_every_kind(20_000)
TEXT = content.noise(60_000).hex().encode()
GZIP = containers.gzip(TEXT)


@pytest.fixture
def fs(tmp_path):
    unmounted = Unmounted(tmp_path / "store")
    yield unmounted
    unmounted.close()


def pack(folder, files, *options, store="store"):
    (folder / "tree").mkdir(exist_ok=True)
    for name, data in files.items():
        (folder / "tree" / name).write_bytes(data)
    return run("sqpack", folder / "tree", folder / store, *options)


def assert_holds(path, files):
    with open_store(path) as store:
        assert {name: store.read_bytes(name) for name in store.listdir("")} == files
    report = check(str(path))
    assert report.sound and not report.leaked_records, vars(report)


def codecs(store, number):
    chunks = store.tree.chunks(number, store.tree.inode(number))
    return [store.records.header(record_id).codec for _, record_id in chunks]


def test_every_kind_through_every_offline_command(tmp_path):
    store = tmp_path / "store"
    report = json.loads(pack(tmp_path, FILES, "--json").stdout)
    assert {name.partition("+")[0] for name in report["algorithms"]} >= {"gzip", "zip", "png", "pdf"}
    assert "pdf+" in run("sqstore", "stats", store, text=True).stdout
    assert_holds(store, FILES)
    (store / "index.db").unlink()
    for command in ["repair"], ["recompress", "--profile", "max"], ["compact", "--purge"]:
        run("sqstore", command[0], store, *command[1:])
        assert_holds(store, FILES)
    with Store(str(store)) as opened:
        assert opened.has_feature(features.CONTAINERS)
        assert opened.blob_info(opened.tree.resolve(b"zip").number)[0] == "zip+cm"
    run("sqstore", "recompress", store, "--profile", "fast")
    with Store(str(store)) as opened:
        assert RECIPE not in {opened.records.header(key).codec for key, _ in opened.index.records.items()}


def test_a_container_shares_with_plain_files_and_is_reproducible(tmp_path, monkeypatch):
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "1")
    pack(tmp_path, {"a": TEXT}, "--parity", "0", store="plain")
    files = {"a": TEXT, "b": GZIP, "c": containers.zipped({"a": TEXT, "again": TEXT, "near": TEXT[9:]})}
    for name in "store", "again":
        pack(tmp_path, files, "--parity", "0", store=name)
    assert store_size(tmp_path / "store") < store_size(tmp_path / "plain") + 2000
    run("diff", "-r", "-x", "lock", tmp_path / "store", tmp_path / "again")
    assert_holds(tmp_path / "store", files)
    with Store(str(tmp_path / "plain")) as plain:
        assert plain.index.database.version == 1


def test_a_mount_settles_appends_to_and_edits_containers(new_mount, tmp_path):
    mount, files = new_mount().start(), dict(FILES)
    for name, data in files.items():
        (mount.path / name).write_bytes(data)
    run("sqstore", "compact", mount.path)
    for name in files:
        assert os.getxattr(mount.path / name, "user.sq.algorithm").decode().startswith(name.split()[0])
    with open(mount.path / "gzip", "ab") as appended, open(mount.path / "zip", "r+b") as edited:
        appended.write(GZIP)
        os.pwrite(edited.fileno(), b"edit", 500)
    files |= {"gzip": FILES["gzip"] + GZIP, "zip": FILES["zip"][:500] + b"edit" + FILES["zip"][504:]}
    mount.tear_down()
    assert_holds(mount.store, files)
    again = new_mount().start()
    assert {name: (again.path / name).read_bytes() for name in files} == files
    assert os.getxattr(again.path / "gzip", "user.sq.algorithm").startswith(b"gzip+")


def test_a_read_rebuilds_only_its_part(tmp_path, monkeypatch):
    plain = content.noise(4 << 20).hex().encode()
    file = containers.gzip(plain, containers.deflate(plain, 1))
    pack(tmp_path, {"a": file})
    rebuilt, rebuild = [], deflate.rebuild
    monkeypatch.setattr(deflate, "rebuild", lambda *parts: rebuilt.append(parts[3]) or rebuild(*parts))
    with Store(str(tmp_path / "store")) as store:
        node = store.tree.resolve(b"a")
        assert store.content(store.tree.chunk(node.number, node.inode, 2)) == file[2 << 20 : 3 << 20]
    assert 1 << 20 <= sum(rebuilt) < 2 << 20


def test_a_stream_that_was_settled_halfway_is_still_opened(fs):
    number = fs.file(b"a", GZIP[: 4 * CHUNK])
    fs.settle()
    fs.writing.write(number, 4 * CHUNK, GZIP[4 * CHUNK :])
    fs.settle()
    assert set(codecs(fs.store, number)[4:-1]) == {RECIPE}
    assert fs.read(number) == GZIP


def test_versions_that_only_snapshots_hold_are_opened(fs):
    number, versions = fs.file(b"a"), [containers.gzip(TEXT[start:]) for start in (0, 7)]
    for name, version in zip("ab", versions, strict=True):
        fs.writing.write(number, 0, version)
        snapshots.take(fs.store, name)
        fs.attributes.change(number, size=0)
    fs.settle()
    for snapshot, version in zip(fs.store.snapshots.all(), versions, strict=True):
        view = fs.store.at(snapshot)
        assert set(codecs(view, number)[:-1]) == {RECIPE}
        assert b"".join(data for _, data in view.extents(number, view.tree.inode(number))) == version


def test_deleting_a_container_frees_all_its_pieces(fs):
    fs.file(b"a", containers.zipped({str(seed): content.prose(200, seed) for seed in range(600)}))
    fs.settle()
    assert len([*fs.store.index.records.items()]) > 600
    fs.namespace.remove(1, b"a", is_directory=False)
    fs.lifetimes.sweep()
    assert not [*fs.store.index.records.items()]


def test_a_sweep_spares_pieces_that_wait_for_their_recipe(fs, monkeypatch):
    can_be_read = Scaffold.can_be_read
    monkeypatch.setattr(Scaffold, "can_be_read", lambda *each: fs.lifetimes.sweep() or can_be_read(*each))
    number = fs.file(b"a", GZIP)
    fs.settle()
    assert codecs(fs.store, number)[0] == RECIPE and not fs.store.index.orphans.page()


@pytest.mark.parametrize("fault", ["a recipe does not hold", "a reader would refuse it"])
def test_the_chunk_is_stored_plain_if(fault, fs, monkeypatch):
    if "hold" in fault:
        monkeypatch.setattr(Piece, "rebuilds", lambda piece: False)
    else:
        monkeypatch.setattr(decoder, "MAX_LOAD", len(TEXT))
    number = fs.file(b"a", GZIP)
    fs.settle()
    assert RECIPE not in codecs(fs.store, number)
    assert fs.read(number) == GZIP
    assert len([*fs.store.index.records.items()]) == len(codecs(fs.store, number))


@pytest.mark.parametrize("profile", ["default", "small"])
def test_status_promises_no_purge_of_the_pieces_that_files_need(tmp_path, profile):
    pack(tmp_path, FILES | {"nested": containers.zipped({"a.gz": GZIP})}, "--profile", profile)
    assert json.loads(run("sqstore", "status", tmp_path / "store", "--json").stdout)["purgeable_bytes"] < 1000


def test_stats_does_not_call_a_container_incompressible_before_it_is_settled(tmp_path):
    with open_store(tmp_path / "store", "w") as store:
        store.write_bytes("a.gz", GZIP)
        store.sync()
        text = run("sqstore", "stats", tmp_path / "store", "a.gz", text=True).stdout
    assert "is in drafts" in text and "(the rest)" not in text


def test_purge_rewrites_only_the_containers_that_need_it(tmp_path):
    plain = content.noise(1_300_000).hex().encode()
    files = {
        "long": containers.gzip(plain, containers.deflate(plain, 1)),
        "nested": containers.zipped({"a": GZIP}),
    }

    def heads():
        with Store(str(tmp_path / "store")) as store:
            return [store.records.header(store.tree.resolve(name.encode()).inode.head) for name in files]

    pack(tmp_path, files)
    before = heads()
    run("sqstore", "compact", tmp_path / "store", "--purge")
    assert heads() == before and {head.codec for head in before} == {RECIPE}


def test_a_recipe_that_costs_more_than_the_plain_bytes_is_not_used(fs, monkeypatch):
    """As if no codec of ours could shrink what it wraps."""
    monkeypatch.setattr(recipes, "quick", partial(Encoded, 0, 0))
    monkeypatch.setattr(recipes, "propose", lambda data, policy: (Encoded(0, 0, data), None))
    number = fs.file(b"a", GZIP)
    fs.settle()
    assert RECIPE not in codecs(fs.store, number)


def test_a_chunk_is_judged_by_what_it_takes_and_not_by_its_neighbours():
    plain = content.prose(50_000) * 20 + content.noise(1_000_000)
    file = containers.gzip(plain, containers.deflate(plain, 1))
    chunks = [(None, file[at : at + 200_000]) for at in range(0, len(file), 200_000)]
    assert all(recipes.pays(chunk, Policy()) for _, chunk in as_pieces(chunks, Policy(), 4 << 20))


def test_the_codec_jpeg_takes_a_picture_of_several_chunks_and_opens_nothing_else(tmp_path):
    fs = Unmounted(tmp_path / "store", Policy(codec=by_name("jpeg")))
    picture, other = fs.file(b"a", FILES["jpeg"]), fs.file(b"b", GZIP)
    fs.settle()
    assert codecs(fs.store, picture)[:2] == [RECIPE] * 2 and RECIPE not in codecs(fs.store, other)
    assert fs.store.blob_info(picture)[0] == "jpeg" and fs.read(picture) == FILES["jpeg"]
    fs.close()


@pytest.mark.parametrize("batch", [64 << 20, 200_000])
def test_any_number_of_threads_gives_the_same_store(tmp_path, batch):
    files = {str(seed): containers.gzip(content.noise(30_000, seed).hex().encode()) for seed in range(8)}
    (tmp_path / "tree").mkdir()
    for name, data in files.items():
        (tmp_path / "tree" / name).write_bytes(data)
    for jobs in 1, 3:
        packed(tmp_path / "tree", tmp_path / str(jobs), jobs=jobs, epoch=1, batch=batch)
    run("diff", "-r", "-x", "lock", tmp_path / "1", tmp_path / "3")
    assert_holds(tmp_path / "3", files)


def test_purge_leaves_nothing_of_a_part_that_was_cut_off(tmp_path):
    secret = content.noise(300, 1)
    plain = content.noise(1_300_000) + secret
    file = containers.gzip(plain, containers.deflate(plain, 0))
    pack(tmp_path, {"a": file})
    pack(tmp_path, {"a": file[: 1 << 20]})
    run("sqstore", "compact", tmp_path / "store", "--purge")
    assert not any(secret in path.read_bytes() for path in (tmp_path / "store/packs").iterdir())
    assert_holds(tmp_path / "store", {"a": file[: 1 << 20]})


def test_purge_leaves_nothing_that_a_stream_copied_from_a_part_that_was_overwritten(tmp_path):
    """Only the first chunk spells the secret. All the others refer back to it."""
    secret = content.noise(40, 1)
    plain = b"".join(secret + content.noise(3000, seed).hex().encode() for seed in range(2, 2000))
    plain = containers.gzip(plain, containers.deflate(plain, 0))  # so that its pieces wrap others
    file = containers.gzip(plain, containers.deflate(plain, 2))
    wiped = b"x" * (1 << 20) + file[1 << 20 :]
    assert secret not in wiped
    pack(tmp_path, {"a": file})
    pack(tmp_path, {"a": wiped})
    run("sqstore", "compact", tmp_path / "store", "--purge")
    with Store(str(tmp_path / "store")) as store:
        assert not any(secret in store.content(key) for key, _ in store.index.records.items())
    assert_holds(tmp_path / "store", {"a": wiped})


def test_purge_leaves_no_window_that_a_recipe_holds_of_another_chunk(fs):
    secret, empty = content.noise(40, 1), b"\0\0\0\xff\xff"
    first = b"\0\x28\0\xd7\xff" + secret + empty * 4095  # as many blocks as a segment takes
    head = b"\x1f\x8b\x08\x08".ljust(6 * CHUNK - len(first) - 1, b"a") + b"\0"
    number = fs.file(b"a", head + first + empty * 500 + b"\1" + empty[1:] + bytes(8))
    fs.settle()
    last = fs.store.tree.chunk(number, fs.store.tree.inode(number), 6)
    assert secret in fs.store.records.read(last)[1]
    living = living_records(fs.store, lambda: None)
    add_living_pieces(fs.store, living, lambda: None)
    assert last not in living
