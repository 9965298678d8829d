"""What C answers from prepared replies is what the handlers would, and is never out of date."""

import os
import shutil
import socket
from contextlib import closing
from pathlib import Path
from stat import S_IFCHR, S_IFDIR, S_IFLNK
from types import SimpleNamespace

import pytest

from squashfs_py.index import schemas
from squashfs_py.index.rows import MAX_TIME, ROOT, Inode
from squashfs_py.mount import protocol as p
from squashfs_py.mount.handlers import by_opcode, entries
from squashfs_py.mount.handlers.connection import Connection
from squashfs_py.mount.prepared import Prepared
from squashfs_py.store import snapshots
from squashfs_py.store.store import Store
from squashfs_py.vfs.filesystem import Vfs
from squashfs_py.vfs.owner import AS_STORED, Owner
from tests.mount.calls import kernel_driver, opened
from tests.support import run
from tests.vfs.unmounted import CALLER, Unmounted

CLOSE = p.RELEASE_IN.pack(0)


class Kernel:
    """Plays the kernel's part over a pair of sockets."""

    def __init__(self, vfs):
        self.helper_calls = 0
        self.pages = {}
        self._near, self._far = socket.socketpair(type=socket.SOCK_SEQPACKET)
        helpers = SimpleNamespace(is_busy=lambda: self.helper_calls, is_busy_with=lambda node: False)
        connection = Connection(vfs, helpers, lambda code, body: self._store(body), bytes)
        self._handlers = by_opcode(connection)
        self._prepared = Prepared(connection, [0] * 64)
        self._buffer = memoryview(bytearray(4096))
        self._receive = self._prepared.receiver(self._far.fileno(), self._buffer)

    def by_handler(self, name, node, body):
        opcode = p.OPCODES[name]
        self._prepared.counts[opcode] += 1
        reply = self._handlers[opcode](node, memoryview(bytes(p.BODY) + body))
        self._prepared.follow_ups.get(opcode, int)(node)
        return reply

    def by_c(self, name, node, body):
        """None if it leaves the request to a handler."""
        self._near.send(p.IN_HEADER.pack(0, p.OPCODES[name], 1, node, 0, 0, 0) + body)
        self._near.send(bytes(p.BODY))
        if self._receive(None, False) > p.BODY:
            assert self._receive(None, False) == p.BODY
            return None
        while (message := self._near.recv(1 << 18))[8:16] == bytes(8):
            self._store(message[p.OUT_HEADER.size :])
        assert p.OUT_HEADER.unpack_from(message) == (len(message), 0, 1)
        return message[p.OUT_HEADER.size :]

    def close(self):
        self._near.close()
        self._far.close()

    def _store(self, body):
        self.pages[p.NOTIFY_STORE_OUT.unpack_from(body)[0]] = body[p.NOTIFY_STORE_OUT.size :]


@pytest.fixture
def fs(tmp_path):
    unmounted = Unmounted(tmp_path / "store")
    yield unmounted
    unmounted.close()


@pytest.fixture
def kernel(fs, request):
    fs.vfs.owner = getattr(request, "param", AS_STORED)
    played = Kernel(fs.vfs)
    yield played
    played.close()


def listing(offset=0, room=4096):
    return p.READ_IN.pack(offset, room)


def opening(flags=os.O_RDONLY):
    return p.OPEN_IN.pack(flags, 0)


def prepare(kernel, folder):
    """The first only learns that the store has come to rest."""
    for _ in range(2):
        kernel.by_handler("READDIRPLUS", folder, listing())


@pytest.mark.parametrize("kernel", [AS_STORED, Owner(7, None), Owner(None, 8)], indirect=True)
def test_listings_attributes_and_holds_are_those_of_the_handlers(fs, kernel):
    folder = fs.directory(b"folder")
    following = fs.directory(b"following", folder)
    fs.directory(b"empty", following)
    for length, time in (1, -1), (8, -(10**9)), (9, 10**18 + 1), (255, 0):
        number = fs.file(b"n" * length, b"x" * 513 * length, folder)
        fs.attributes.change(number, uid=(1 << 32) - 2, size=1 << 40, atime=time, mtime=time - 1)
    fs.namespace.link(number, folder, b"again")
    fs.namespace.create(folder, b"device", S_IFCHR | 0o600, CALLER, device=(1 << 32) - 1)
    fs.namespace.create(folder, b"link", S_IFLNK, CALLER, target=b"somewhere")
    prepare(kernel, folder)
    for node in folder, following:
        assert kernel.by_c("GETATTR", node, bytes(16)) == kernel.by_handler("GETATTR", node, bytes(16))
    for offset in 0, 1, 2, *range(1 << 30, (1 << 30) + 8):
        for room in 408, 1000, 4096:
            fs.vfs.holds.clear()
            reply, holds = kernel.by_c("READDIRPLUS", folder, listing(offset, room)), fs.vfs.holds.copy()
            fs.vfs.holds.clear()
            assert reply == kernel.by_handler("READDIRPLUS", folder, listing(offset, room))
            assert holds == fs.vfs.holds
    assert kernel.by_c("READDIRPLUS", folder, listing(77)) is None


def test_folders_of_hundreds_are_prepared_too(fs, kernel):
    folder = fs.directory(b"folder")
    for number in range(300):
        fs.file(b"%d" % number, directory=folder)
    prepare(kernel, ROOT)
    whole = listing(room=1 << 16)
    assert kernel.by_c("READDIRPLUS", folder, whole) == kernel.by_handler("READDIRPLUS", folder, whole)


def test_a_batch_ends_where_its_inodes_are_scattered_over_the_index(fs, monkeypatch):
    """As in a cache whose files are spread over folders by their hashes."""
    monkeypatch.setattr(schemas, "RUN_ROWS", 8)
    close, scattered, rest = folders = [fs.directory(name) for name in (b"close", b"scattered", b"rest")]
    names = (b"%03d" % number for number in range(1000))
    for folder in [close] * 20 + [scattered, *[rest] * 7] * 40:
        fs.file(next(names), directory=folder)
    fs.commit()
    fs.vfs.view(fs.store.index.inodes.freeze)
    batches = [fs.vfs.view(fs.vfs.listings.whole, fs.store.tree, first, 9, 1024) for first in folders]
    assert [(list(each.folders), len(each.inodes)) for each in batches] == [([close], 20), ([], 0), ([], 0)]


def test_a_mounted_snapshot_is_prepared_as_it_was(fs):
    folder = fs.directory(b"folder")
    changed = fs.file(b"changed", directory=folder)
    fs.file(b"removed", directory=folder)
    snapshots.take(fs.store, "then")
    then = fs.stat(changed)
    fs.attributes.change(changed, mode=0o600)
    fs.namespace.remove(folder, b"removed", is_directory=False)
    fs.file(b"added", directory=folder)
    fs.commit()
    with closing(Vfs(Store(fs.path, at="then"))) as vfs, closing(Kernel(vfs)) as kernel:
        batch = vfs.view(vfs.listings.whole, vfs.store.tree, folder, 1, 1024)
        assert batch.names == [(folder, b"changed"), (folder, b"removed")] and batch.inodes[0][:9] == then
        prepare(kernel, folder)
        for name, body in ("READDIRPLUS", listing()), ("GETATTR", bytes(16)):
            assert kernel.by_c(name, folder, body) == kernel.by_handler(name, folder, body)


def test_a_time_past_64_bits_is_left_to_the_handlers(fs, kernel):
    fs.attributes.change(fs.file(), mtime=MAX_TIME)
    prepare(kernel, ROOT)
    assert kernel.by_c("READDIRPLUS", ROOT, listing()) is None


@pytest.mark.parametrize("event", ["transaction", "forget", "helper"])
def test_what_ends_a_prepared_listing(fs, kernel, event):
    number = fs.file()
    prepare(kernel, ROOT)
    assert kernel.by_c("READDIRPLUS", ROOT, listing())
    if event == "transaction":
        fs.attributes.change(number, mode=0o600)
    elif event == "forget":
        kernel.by_handler("FORGET", number, p.FORGET_IN.pack(1))
    else:
        kernel.helper_calls = 1
    assert kernel.by_c("READDIRPLUS", ROOT, listing()) is None


def test_a_folder_keeps_its_offsets_if_it_changes_after_c_has_listed_it(fs, kernel):
    folder = fs.directory(b"folder")
    for name in b"first", b"second":
        fs.file(name, directory=folder)
    prepare(kernel, ROOT)
    rest = kernel.by_c("READDIRPLUS", folder, listing(1 << 30))
    fs.namespace.remove(folder, b"first", is_directory=False)
    prepare(kernel, ROOT)
    assert kernel.by_c("READDIRPLUS", folder, listing(1 << 30)) is None
    assert b"second" in rest and kernel.by_handler("READDIRPLUS", folder, listing(1 << 30)) == rest


@pytest.fixture
def next_file(fs, kernel):
    """A file that was prepared, because those before it have been opened in turn."""
    numbers = [fs.file(b"%d" % n, b"content") for n in range(20)]
    fs.commit()
    for number in numbers:
        if number in kernel._prepared.contents:
            return number
        kernel.by_handler("OPEN", number, opening())
    pytest.fail("nothing was prepared")


def test_c_fills_a_file_once_and_counts_its_handles(kernel, next_file):
    reply = kernel.by_c("OPEN", next_file, opening())
    assert kernel.pages.pop(next_file) == b"content"
    assert (
        kernel.by_c("OPEN", next_file, opening()) == reply == kernel.by_handler("OPEN", next_file, opening())
    )
    assert next_file not in kernel.pages
    for left in 3, 2, 1:
        assert kernel._prepared.handles[next_file] == left
        assert kernel.by_c("RELEASE", next_file, CLOSE) == b""
    assert next_file not in kernel._prepared.handles


@pytest.mark.parametrize("flags", [os.O_WRONLY, os.O_RDWR, os.O_TRUNC, os.O_DIRECT])
def test_c_never_fills_a_file_that_was_opened_otherwise(kernel, next_file, flags):
    assert kernel.by_c("OPEN", next_file, opening(flags)) is None
    handle = p.OPEN_OUT.unpack(kernel.by_handler("OPEN", next_file, opening(flags)))[0]
    assert kernel.by_c("OPEN", next_file, opening()) is None
    assert (kernel.by_c("RELEASE", next_file, p.RELEASE_IN.pack(handle)) is None) == bool(
        flags & os.O_ACCMODE
    )


def test_c_never_fills_a_file_that_was_cut_meanwhile(fs, kernel, next_file):
    fs.attributes.change(next_file, size=3)
    assert kernel.by_c("OPEN", next_file, opening()) is None


def test_c_never_fills_a_file_that_may_be_read_without_an_open(fs):
    """Its pages may be locked for a READ that waits behind this OPEN."""
    numbers = [fs.file(b"%d" % n, b"content") for n in range(20)]
    fs.commit()
    with closing(Vfs(Store(fs.vfs.store.path))) as vfs, closing(Kernel(vfs)) as kernel:
        while numbers[0] not in kernel._prepared.contents:
            kernel.by_handler("READ", numbers.pop(0), p.READ_IN.pack(0, 4096))
        assert kernel.by_c("OPEN", numbers[0], opening()) is None
        assert kernel.by_c("READ", numbers[0], p.READ_IN.pack(0, 4096)) == b"content"


def test_no_failure_in_preparing_reaches_the_loop_that_receives(fs, kernel, monkeypatch):
    numbers, failures = [fs.file(b"%d" % n, b"content") for n in range(20)], set()

    def fail(*arguments):
        failures.add(type(arguments[0]))
        raise IndexError

    monkeypatch.setattr(fs.vfs.reading, "small_files", fail)
    monkeypatch.setattr(fs.vfs.listings, "whole", fail)
    prepare(kernel, ROOT)
    assert all(kernel.by_handler("OPEN", number, opening()) for number in numbers)
    assert len(failures) == 2


def test_c_reads_in_pieces(kernel, next_file):
    assert [kernel.by_c("READ", next_file, p.READ_IN.pack(at, 4)) for at in (0, 4)] == [b"cont", b"ent"]


@kernel_driver
@pytest.mark.parametrize("options, pure", [("", "0"), ("ro", "0"), ("", "1")])
def test_a_walk_sees_what_changes_just_ahead_of_it(new_mount, tmp_path, monkeypatch, options, pure):
    tree = tmp_path / "tree"
    names = [Path(f"{folder:02}/{file}") for folder in range(30) for file in range(5)]
    for number, name in enumerate(names):
        (tree / name.parent).mkdir(parents=True, exist_ok=True)
        (tree / name).write_bytes(b"%d " % number * (number * 997 % 9000))
    run("sqpack", tree, tmp_path / "store", "--profile", "fast")
    monkeypatch.setenv("SQCODECS_PURE", pure)
    mount = new_mount().start(options)
    changes = {
        30: lambda path: path.write_bytes(b"new"),
        55: lambda path: os.truncate(path, 5),
        80: lambda path: shutil.copy(path.with_name("4"), path),
        105: lambda path: path.with_name("added").touch(),
    }
    for number, name in enumerate(names):
        for top in (tree, mount.path) if number in changes and not options else ():
            changes[number](top / name)
        assert sorted(os.listdir(mount / name.parent)) == sorted(os.listdir(tree / name.parent))
        assert (mount / name).read_bytes() == (tree / name).read_bytes()
    if not options:
        with opened(mount / names[-1], os.O_RDONLY | os.O_DIRECT) as file:
            os.unlink(mount / names[-1])
            assert os.pread(file, 3, 0) == b"149"


@pytest.mark.parametrize("time", [0, -1, -(10**9), 10**18 + 1, MAX_TIME, -MAX_TIME])
@pytest.mark.parametrize("mode", [S_IFDIR | 0o755, S_IFCHR | 0o4600])
def test_an_entry_is_that_of_the_python_twin(mode, time):
    inode = Inode(mode, (1 << 32) - 2, 7, 3, 1 << 50, time, time // 2, time // 3, 513, device=(1 << 32) - 1)
    assert entries.pack_entry is not entries.pack_entry_in_python
    assert entries.pack_entry(1 << 62, inode) == entries.pack_entry_in_python(1 << 62, inode)


@kernel_driver
def test_root_has_the_kernel_read_ahead_by_a_chunk(mount):
    device = os.stat(mount.path).st_dev
    setting = Path(f"/sys/class/bdi/{os.major(device)}:{os.minor(device)}/read_ahead_kb")
    assert int(setting.read_text()) == (1024 if os.access(setting, os.W_OK) else 128)
