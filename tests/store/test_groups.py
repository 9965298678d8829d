"""The profile `small` and its solid groups, with all that a store can undergo."""

import json
import os

import pytest

from sqcodecs.choose import groups
from sqcodecs.context import Context
from sqcodecs.encoded import SLICE, Encoded, decode, encode_slice
from sqcodecs.errors import CorruptDataError
from sqcodecs.policy import Policy
from squashfs_py import open_store
from squashfs_py.offline.check.run import check
from squashfs_py.store import snapshots
from squashfs_py.store.cache import ChunkCache
from squashfs_py.store.decoder import Decoder
from squashfs_py.store.format.policy_ids import DEFAULT, SMALL
from squashfs_py.store.ingest.ingest import Ingest
from squashfs_py.store.store import Store
from tests.offline.packing import contents, packed
from tests.support import run, store_size
from tests.vfs.unmounted import Unmounted
from tools.samples import containers, content

TEXTS = {f"{seed}.txt": content.noise(1000, seed).hex().encode() for seed in range(20)}
FILES = TEXTS | {"a.mo": content.catalogue(1), "noise": content.noise(5000, 99)}


@pytest.fixture
def fs(tmp_path):
    unmounted = Unmounted(tmp_path / "store", Policy("small"))
    yield unmounted
    unmounted.close()


def pack(folder, files, store="store", profile="small", **options):
    tree = folder / "tree"
    tree.mkdir(exist_ok=True)
    for path in tree.iterdir():
        if path.name not in files:
            path.unlink()
    for name, data in files.items():
        if not (tree / name).exists():
            (tree / name).write_bytes(data)
    packed(tree, folder / store, profile=profile, delete=True, **options)
    return folder / store


def assert_holds(path, files):
    assert contents(path) == files
    report = check(str(path))
    assert report.sound and not report.leaked_records, vars(report)


def heads(path):
    with Store(str(path)) as store:
        files = [node for node in store.tree.walk() if node.inode.head]
        return {os.fsdecode(node.path): store.records.header(node.inode.head) for node in files}


def everything_decoded(path):
    with Store(str(path)) as store:
        return b"".join(store.content(record_id) for record_id, _ in store.index.records.items())


def test_groups_through_every_offline_command(tmp_path):
    store = pack(tmp_path, FILES)
    found = heads(store)
    assert {name for name in FILES if found[name].codec != SLICE} == {"noise"}
    with Store(str(store)) as opened:
        algorithm, stored = opened.blob_info(opened.tree.resolve(b"0.txt").number)
        assert algorithm == "zstd" and 900 < stored < 1200
        assert opened.blob_info(opened.tree.resolve(b"a.mo").number)[0] == "gettext+zstd"
    stats = json.loads(run("sqstore", "stats", store, "--json").stdout)
    assert stats["by_algorithm"]["zstd"]["stored"] == pytest.approx(20 * stored, rel=0.02)
    (store / "index.db").unlink()
    run("sqstore", "repair", store)
    assert_holds(store, FILES)
    for profile, codecs in ("default", {0, 1}), ("small", {0, SLICE}):
        run("sqstore", "recompress", store, "--profile", profile)
        assert {header.codec for header in heads(store).values()} - {3} == codecs
        assert_holds(store, FILES)


@pytest.mark.usefixtures("without_parity")
def test_groups_are_reproducible_and_only_they_upgrade_a_store(tmp_path):
    one, other = (
        pack(tmp_path, FILES, name, epoch=1, jobs=jobs) for name, jobs in (("one", 1), ("other", 3))
    )
    run("diff", "-r", "-x", "lock", one, other)
    for store, version in (one, 2), (pack(tmp_path, FILES, profile="default"), 1):
        with Store(str(store)) as opened:
            assert opened.index.database.version == version


def test_versions_of_a_file_meet_in_one_group(tmp_path, monkeypatch):
    monkeypatch.setitem(groups._SHAPES, "small", groups._SHAPES["small"]._replace(size=8000))
    later = {f"later {name}": content.revised(text, 1) for name, text in TEXTS.items()}
    found = heads(pack(tmp_path, TEXTS | later))
    assert len({header.bases for header in found.values()}) == 10
    assert all(found[name].bases == found[f"later {name}"].bases for name in TEXTS)


def test_a_later_version_leans_on_a_slice_unless_it_must_read_quicker(tmp_path):
    store = pack(tmp_path, TEXTS)
    files = TEXTS | {name: content.revised(TEXTS[f"{name}.txt"], 1) for name in "01"}
    found = heads(pack(tmp_path, files))
    assert [found[name].bases for name in "01"] == [(found[f"{name}.txt"].id,) for name in "01"]
    files |= {"2": content.revised(TEXTS["2.txt"], 1)}
    quick = heads(pack(tmp_path, files, profile="default"))["2"]
    assert (quick.policy_id, quick.bases) == (DEFAULT, ())
    assert_holds(store, files)


def test_default_groups_the_binary_pieces_of_a_container(tmp_path):
    classes = {str(seed): b"\0\1".join(content.prose(900, seed).split()) for seed in range(30)}
    files = {"a.jar": containers.zipped(classes), "plain": classes["0"] + b"!"}
    store = pack(tmp_path, files, profile="default")
    found = heads(store)
    with Store(str(store)) as opened:
        assert [opened.records.header(piece).codec for piece in found["a.jar"].bases].count(SLICE) >= 30
    assert found["plain"].codec != SLICE
    assert_holds(store, files)


def test_purge_dissolves_only_the_groups_that_hold_a_deleted_file(tmp_path):
    store = pack(tmp_path, TEXTS)
    before = heads(store)
    assert json.loads(run("sqstore", "status", store, "--json").stdout)["purgeable_bytes"] < 100
    run("sqstore", "compact", store, "--purge")
    assert heads(store) == before
    kept = dict([*TEXTS.items()][1:])
    assert TEXTS["0.txt"] in everything_decoded(pack(tmp_path, kept))
    run("sqstore", "compact", store, "--purge")
    assert TEXTS["0.txt"][:40] not in everything_decoded(store)
    assert {header.codec for header in heads(store).values()} == {SLICE}
    assert_holds(store, kept)


def test_compact_dissolves_a_group_that_is_mostly_dead(tmp_path):
    store = pack(tmp_path, TEXTS)
    kept = dict([*TEXTS.items()][:4])
    before = store_size(pack(tmp_path, kept))
    assert "deleted or older data" in run("sqstore", "stats", store, text=True).stdout
    run("sqstore", "compact", store)
    assert store_size(store) < before - 15_000
    assert_holds(store, kept)


@pytest.mark.usefixtures("without_parity")
def test_packing_again_heals_the_files_of_a_damaged_group(tmp_path):
    store = pack(tmp_path, TEXTS)
    with Store(str(store)) as opened:
        group = opened.records.place(heads(store)["0.txt"].bases[0])
        path = opened.backend.path(group.pack)
    with open(path, "r+b") as file:
        os.pwrite(file.fileno(), bytes(64), group.offset + 500)
    assert not check(str(store)).sound
    assert_holds(pack(tmp_path, TEXTS, reread=True), TEXTS)


def test_slices_that_are_fetched_together_decode_their_group_once(tmp_path):
    store = pack(tmp_path, TEXTS)
    with Store(str(store)) as opened:
        decoder = Decoder(opened.records.read, ChunkCache(0))
        sources = {name: decoder.fetch(header.id) for name, header in heads(store).items()}
        assert {name: decoder.finish(source) for name, source in sources.items()} == TEXTS
        assert decoder.decoded_chunks == len(TEXTS) + 1


def test_a_snapshot_keeps_its_slice_and_the_last_one_frees_the_group(fs):
    numbers = {name.encode(): fs.file(name.encode(), text) for name, text in TEXTS.items()}
    snapshots.take(fs.store, "before")
    fs.settle()
    for name in numbers:
        fs.namespace.remove(1, name, is_directory=False)
    view = fs.store.at(*fs.store.snapshots.all())
    head = view.tree.inode(numbers[b"3.txt"]).head
    assert fs.store.records.header(head).codec == SLICE and view.content(head) == TEXTS["3.txt"]
    snapshots.remove(fs.store, ["before"])
    fs.lifetimes.sweep()
    fs.store.editor.free_orphans()
    assert not [*fs.store.index.records.items()]


def test_files_that_are_deleted_while_their_group_is_written(fs, monkeypatch):
    numbers = [fs.file(name.encode(), text) for name, text in TEXTS.items()]
    write = Ingest._write_group

    def delete_first(*arguments):
        for name in [*TEXTS][:10]:
            fs.namespace.remove(1, name.encode(), is_directory=False)
        write(*arguments)

    monkeypatch.setattr(Ingest, "_write_group", delete_first)
    monkeypatch.setattr("squashfs_py.store.ingest.ingest._WRITE_RECORDS", 4)
    fs.settle()
    assert [fs.read(number) for number in numbers[10:]] == [*TEXTS.values()][10:]


def test_a_folder_of_a_mount_takes_it_as_its_policy(new_mount):
    mount = new_mount().start()
    os.setxattr(mount.path, "user.sq.policy", b"small")
    for name, data in FILES.items():
        (mount.path / name).write_bytes(data)
    run("sqstore", "compact", mount.path)
    assert os.getxattr(mount.path / "a.mo", "user.sq.algorithm") == b"gettext+zstd"
    with open(mount.path / "0.txt", "ab") as file:
        file.write(b"more")
    mount.tear_down()
    assert heads(mount.store)["1.txt"][2:4] == (SMALL, SLICE)
    assert_holds(mount.store, FILES | {"0.txt": FILES["0.txt"] + b"more"})


def test_the_python_api(tmp_path):
    with open_store(tmp_path / "store", "w", profile="small") as store:
        for name, data in TEXTS.items():
            store.write_bytes(name, data)
    assert {header.codec for header in heads(tmp_path / "store").values()} == {SLICE}
    assert_holds(tmp_path / "store", TEXTS)


@pytest.mark.parametrize(
    ("encoded", "bases"),
    [
        (encode_slice(4, 0), (b"123456",)),
        (encode_slice(0, 0), ()),
        (encode_slice(0, 0), (b"123", b"456")),
        (Encoded(SLICE, 0, b"\0\0"), (b"123",)),
        (Encoded(SLICE, 0, b""), (b"123",)),
    ],
)
def test_a_malformed_slice_is_refused(encoded, bases):
    with pytest.raises(CorruptDataError):
        decode(encoded, 3, Context(None, bases))
