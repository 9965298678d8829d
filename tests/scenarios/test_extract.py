"""Extracting in batches, with C and without."""

import errno
import io
import os
import tarfile
from random import Random

import pytest

from squashfs_py.errors import DamagedError
from squashfs_py.offline.extract import batches, folder
from squashfs_py.offline.extract.tar import write_tar
from squashfs_py.offline.paths import select
from squashfs_py.store.records import Records
from squashfs_py.store.store import Store
from tests.cli.stores import damage
from tests.support import describe_tree, run


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """Mostly plain files and folders, with others among them."""
    top, random = tmp_path_factory.mktemp("extract") / "source", Random(1)
    deep = top.joinpath(*"abcdefghijklmnopqrst")
    deep.mkdir(parents=True)
    folders = [deep, *deep.parents[:20]]
    for number in range(200):
        path = random.choice(folders) / f"{random.choice('amz')}-{number}"
        if number % 4 == 0:
            path.mkdir()
            folders.append(path)
        elif number % 25 == 1:
            path.symlink_to("nowhere")
            continue
        else:
            path.write_bytes(random.randbytes(random.choice([0, 1, 5000])))
        os.chown(path, random.choice([0, 7]), random.choice([0, 8]))
        path.chmod(random.choice([0o644, 0o755, 0, 0o1777, 0o2750, 0o4711]))
        if number % 9 == 0:
            os.setxattr(path, "user.note", b"kept")
        os.utime(path, ns=(5, random.choice([-1, 10**18 + 1, 10**19])))
    (top / "damaged").write_bytes(random.randbytes(900))
    (top / "large").write_bytes(bytes(range(256)) * 5000)
    (top / "first").write_bytes(b"linked")
    os.link(top / "first", deep / "second")
    with (top / "sparse").open("wb") as file:
        file.truncate(70_000)
    run("sqpack", top, top.with_name("store"), "--profile", "fast")
    damage(top.with_name("store"), "damaged")
    return top


@pytest.fixture(params=["C", "Python"])
def extract(request, source, monkeypatch):
    """Returns the paths that it complains of."""
    assert folder._native
    monkeypatch.setattr(batches, "_BATCH_ENTRIES", 7)
    if request.param == "Python":
        monkeypatch.setattr(folder, "_native", None)

    def extract(target, alter=lambda nodes: nodes, jobs=None):
        complaints, descriptors = [], len(os.listdir("/proc/self/fd"))
        try:
            with Store(str(source.with_name("store"))) as store:
                nodes = alter(select(store, []))
                folder.extract(
                    store, nodes, str(target), lambda path, reason: complaints.append(path), jobs=jobs
                )
        finally:
            assert len(os.listdir("/proc/self/fd")) <= descriptors
        return complaints

    return extract


def test_all_but_damage_comes_out_as_it_went_in(source, extract, tmp_path):
    assert extract(tmp_path / "out") == [b"damaged"]
    expected = describe_tree(source)
    del expected[b"damaged"]
    assert describe_tree(tmp_path / "out") == expected


def test_one_job_starts_no_thread(extract, tmp_path, monkeypatch):
    monkeypatch.delattr("threading.Thread.start")
    assert extract(tmp_path / "out", jobs=1) == [b"damaged"]


def test_what_exists_is_kept_and_no_link_is_followed(source, extract, tmp_path):
    out = tmp_path / "out"
    (out / "a/b").mkdir(0o711, parents=True)
    (tmp_path / "outside").mkdir()
    (out / "a/b/c").symlink_to(tmp_path / "outside")
    taken = next(path for path in source.glob("a/b/z-*") if path.is_file()).relative_to(source)
    (out / taken).write_text("mine")
    assert extract(out) == [b"a/b/c", bytes(taken), b"damaged"]
    assert (out / taken).read_text() == "mine" and not os.listdir(tmp_path / "outside")
    assert (out / "a/b").stat().st_mode & 0o777 == 0o711
    assert sorted(os.listdir(out / "a/b")) == sorted(os.listdir(source / "a/b"))


def test_no_name_leads_out(extract, tmp_path):
    paths = [b"..", b"../escaped", b".", b"nul\0byte", b"no/such", b"trailing/"]

    def alter(nodes):
        top, *rest = nodes
        file = next(node for node in rest if node.inode.mode == 0o100644 and not node.inode.xattrs)
        return [top, *[file._replace(path=path) for path in paths]]

    assert set(extract(tmp_path / "out", alter)) == set(paths) - {
        b"../escaped"
    }  # which lies in a skipped one
    assert os.listdir(tmp_path) == ["out"] and not os.listdir(tmp_path / "out")


@pytest.mark.parametrize("error", [DamagedError("a lost run"), OSError(errno.EIO, "a bad sector")])
def test_all_that_a_failing_walk_has_reached_comes_out(source, extract, tmp_path, error):
    reached = []

    def failing(nodes):
        for node in nodes:
            reached.append(os.fsdecode(node.path))
            yield node
            if node.path == b"large":
                raise error

    with pytest.raises(type(error)):
        extract(tmp_path / "out", failing)
    assert [path for path in reached if not os.path.lexists(tmp_path / "out" / path)] == ["damaged"]
    assert (tmp_path / "out/large").read_bytes() == (source / "large").read_bytes()


@pytest.mark.parametrize("path", [b"first", b"large"])
def test_a_bad_sector_costs_only_its_file(source, extract, tmp_path, monkeypatch, path):
    with Store(str(source.with_name("store"))) as store:
        *_, (_, last_record) = store.tree.chunks(*store.tree.resolve(path)[1:])
    read = Records.read

    def read_but_one(records, record_id):
        if record_id == last_record:
            raise OSError(errno.EIO, "a bad sector")
        return read(records, record_id)

    monkeypatch.setattr(Records, "read", read_but_one)
    lost, expected = extract(tmp_path / "out"), describe_tree(source)
    assert {name for name in lost if not name.endswith(b"/second")} == {b"damaged", path}
    assert describe_tree(tmp_path / "out").keys() == expected.keys() - lost
    stream, left_out = io.BytesIO(), []
    with Store(str(source.with_name("store"))) as store:
        write_tar(store, select(store, []), stream, lambda path, reason: left_out.append(path))
    with tarfile.open(fileobj=io.BytesIO(stream.getvalue())) as archive:
        assert left_out == lost and "sparse" in archive.getnames()


@pytest.mark.parametrize("ending", ["full disk", "Ctrl-C"])
def test_an_early_end_leaves_only_whole_files(source, extract, small_disk, ending):
    def interrupted(nodes):
        yield from list(nodes)[:150]
        raise KeyboardInterrupt

    if ending == "full disk":
        free = os.statvfs(small_disk)
        (small_disk / "ballast").write_bytes(bytes(free.f_bavail * free.f_frsize - 100_000))
    with pytest.raises(OSError if ending == "full disk" else KeyboardInterrupt) as caught:
        extract(small_disk / "out", iter if ending == "full disk" else interrupted)
    assert ending == "Ctrl-C" or caught.value.errno == errno.ENOSPC
    for path in (small_disk / "out").rglob("*"):
        assert (
            not path.is_file()
            or path.read_bytes() == (source / path.relative_to(small_disk / "out")).read_bytes()
        )
