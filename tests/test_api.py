import errno
import io
import multiprocessing
import random
import signal
import stat
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor

import pytest

import squashfs_py
from squashfs_py import BusyError, DamagedError, StoreError, open_store
from squashfs_py.vfs.writeback import Writeback
from tests.cli.stores import damage, listing, prose
from tests.support import run


@pytest.fixture
def path(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def store(path):
    with open_store(path, "w") as opened:
        yield opened


def test_the_surface_is_small_and_lazy():
    assert all(getattr(squashfs_py, name) for name in squashfs_py.__all__)
    run(sys.executable, "-c", "import sys, squashfs_py; assert 'squashfs_py.api' not in sys.modules")


def test_what_is_written_is_read_back_settled(path):
    with open_store(path, "w", codec="BZIP2") as store:
        store.mkdir("a/b", parents=True)
        store.write_bytes("a/b/text", prose(1, 20_000))
        store.write_bytes(b"a/\xff", bytearray(b"odd"))
        store.open("unclosed", "wb").write(b"dropped")
        kept = store.open("open", "wb")
        kept.write(b"still open")
    with open_store(path, "w") as store:
        assert store.read_bytes("/a/b/../b/text") == prose(1, 20_000)
        assert store.read_bytes("unclosed") + store.read_bytes("open") == b"droppedstill open"
        assert list(store.walk("a")) == [("a", ["b"], ["\udcff"]), ("a/b", [], ["text"])]
        status = store.stat("a/b/text")
        assert (status.st_size, status.st_mode) == (20_000, stat.S_IFREG | 0o644)
        assert status.st_mtime == pytest.approx(status.st_mtime_ns / 1e9)
    assert listing(path)["a/b/text"]["algorithm"] == "bzip2"
    run("sqstore", "check", path)


@pytest.mark.parametrize("mode", ["w+b", "a+b"])
def test_files_behave_as_real_ones(store, tmp_path, mode):
    chance = random.Random(mode)
    with store.open("file", mode) as ours, (tmp_path / "real").open(mode) as real:
        for _ in range(200):
            offset, size = chance.randrange(3 << 20), chance.choice([0, 1, 5000, 300_000])
            name, *arguments = chance.choice(
                [
                    ("seek", offset),
                    ("seek", 0, 2),
                    ("read", size),
                    ("write", chance.randbytes(size)),
                    ("truncate", offset),
                ]
            )
            assert getattr(ours, name)(*arguments) == getattr(real, name)(*arguments)
            ours.flush(), real.flush()
    assert store.read_bytes("file") == (tmp_path / "real").read_bytes()


def test_other_libraries_take_the_files(store):
    with store.open("a.zip", "xb") as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("inner", "one\ntwo\n")
    assert io.TextIOWrapper(zipfile.ZipFile(store.open("a.zip")).open("inner")).readlines() == [
        "one\n",
        "two\n",
    ]


def test_links_stay_inside(store, tmp_path):
    (tmp_path / "outside").write_text("secret")
    store.mkdir("real/sub", parents=True)
    store.symlink("/real/sub", "jump")
    store.symlink("../made", "real/dangling")
    store.symlink(tmp_path / "outside", "escape")
    store.write_bytes("jump/../dangling", b"through")
    assert store.read_bytes("../../made") == b"through"
    assert not store.exists("escape") and store.readlink("jump") == "/real/sub"
    assert stat.S_ISLNK(store.stat("jump", follow_symlinks=False).st_mode)
    store.remove("jump")
    assert store.listdir("real") == ["dangling", "sub"]


def test_refusals_name_the_path(store):
    store.mkdir("folder")
    store.write_bytes("folder/file", b"kept")
    store.symlink("loop", "loop")
    for number, call, *arguments in [
        (errno.ENOENT, store.read_bytes, "nothing"),
        (errno.ENOENT, store.write_bytes, "nothing/file", b""),
        (errno.ENOENT, store.remove, "nothing"),
        (errno.EISDIR, store.write_bytes, "folder", b""),
        (errno.ENOTDIR, store.listdir, "folder/file"),
        (errno.ENOTDIR, store.read_bytes, "folder/file/"),
        (errno.ELOOP, store.read_bytes, "loop"),
        (errno.EEXIST, store.open, "folder/file", "xb"),
        (errno.EEXIST, store.mkdir, "/"),
        (errno.ENOTEMPTY, store.remove, "folder"),
        (errno.EINVAL, store.remove, "/"),
        (errno.EINVAL, store.rename, "folder", "folder/inside"),
        (errno.ENAMETOOLONG, store.mkdir, "n" * 256),
    ]:
        with pytest.raises(OSError) as caught:
            call(*arguments)
        assert (caught.value.errno, caught.value.filename) == (number, arguments[0])
    with pytest.raises(TypeError):
        store.write_bytes("folder/file", "text")
    with pytest.raises(ValueError, match="binary"):
        store.open("folder/file", "w")
    assert store.read_bytes("folder/file") == b"kept"


def test_wrong_arguments_make_no_store(path):
    for options in {"mode": "a"}, {"mode": "w", "profile": "maxx"}, {"mode": "w", "codec": "zsdt"}:
        with pytest.raises(ValueError):
            open_store(path, **options)
    with pytest.raises(StoreError, match="no such store"):
        open_store(path)
    assert not path.exists()


def test_one_writer_and_readers_that_see_one_moment(store, path):
    store.write_bytes("file", b"old")
    store.sync()
    with pytest.raises(BusyError):
        open_store(path, "w")
    with open_store(path) as reader, store.open("file") as replaced:
        store.write_bytes("new", b"new")
        store.rename("new", "file")
        store.sync()
        assert reader.read_bytes("file") == replaced.read() == b"old"
        with pytest.raises(OSError, match="Read-only"):
            reader.write_bytes("file", b"")
    with pytest.raises(ValueError, match="closed"):
        reader.listdir()


def test_threads_share_a_store(store):
    def work(seed):
        store.mkdir(f"shared/{seed % 3}", parents=True, exist_ok=True)
        store.write_bytes(f"shared/{seed % 3}/{seed}", b"%d" % seed * 1000)
        return store.read_bytes(f"shared/{seed % 3}/{seed}") == b"%d" % seed * 1000

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(work, range(200)))


@pytest.mark.usefixtures("without_parity")
def test_damage_is_never_wrong_bytes(path):
    with open_store(path, "w") as store:
        store.write_bytes("file", prose(1, 9000))
    damage(path, "file")
    with open_store(path) as store, pytest.raises(DamagedError):
        store.read_bytes("file")


def test_a_program_that_forgets_to_close_loses_nothing(path):
    program = (
        "import squashfs_py, sys; squashfs_py.open_store(sys.argv[1], 'w').write_bytes('f', b'x' * 5_000_000)"
    )
    assert not run(sys.executable, "-c", program, path).stderr
    with open_store(path) as store:
        assert store.read_bytes("f") == b"x" * 5_000_000


def test_after_a_fork_a_reader_works_and_a_writer_is_the_parents(path):
    writer = open_store(path, "w")
    writer.write_bytes("file", b"shared")
    writer.sync()
    context = multiprocessing.get_context("fork")
    may_end, is_running = context.Event(), context.Event()

    def child():
        is_running.set()
        assert reader.read_bytes("file") == b"shared"
        with pytest.raises(StoreError, match="fork"):
            writer.write_bytes("file", b"")
        writer.close()
        assert may_end.wait(60)

    with open_store(path) as reader:
        process = context.Process(target=child)
        process.start()
        try:
            assert is_running.wait(60)
            writer.close()
            open_store(path, "w").close()  # the child does not hold the lock
        finally:
            may_end.set()
            process.join(60)
        assert process.exitcode == 0 and reader.read_bytes("file") == b"shared"


@pytest.mark.parametrize("step", ["write", "discard"], ids=["writing", "saving"])
def test_ctrl_c_cannot_part_the_index_from_the_dirty_data(tmp_path, monkeypatch, step):
    original = getattr(Writeback, step)

    def interrupted(*arguments):
        original(*arguments)
        monkeypatch.undo()
        signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), open_store(tmp_path / "store", "w") as store:
            monkeypatch.setattr(Writeback, step, interrupted)
            store.open("file", "wb").raw.write(b"content")
            store.sync()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    with open_store(tmp_path / "store") as store:
        assert store.read_bytes("file") == b"content"
