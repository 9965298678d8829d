"""Writes a sample store, and remembers what it was given, so that no expectation comes from reading back."""

import os
import shutil
import stat
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from sqcodecs.choose.similarity import signature
from sqcodecs.context import Context, Dictionary
from sqcodecs.encoded import Encoded, encode
from sqcodecs.filters import Filter
from sqcodecs.registry import by_name
from squashfs_py.host.parity.healing import pack_object
from squashfs_py.store import snapshots
from squashfs_py.store.format.header import DATA, DICTIONARY, TWIN, Header, digest_of
from squashfs_py.store.format.packs import DATA_LANE, SPARE
from squashfs_py.store.format.policy_ids import MAX, NAMED
from squashfs_py.store.own_xattrs import kept_xattrs
from squashfs_py.store.transaction import Transaction
from squashfs_py.store.writable import WritableStore
from squashfs_py.vfs.base import Caller
from squashfs_py.vfs.filesystem import Vfs

from .expected import Line, describe

FILE = stat.S_IFREG | 0o644
DIRECTORY = stat.S_IFDIR | 0o755


class Author:
    def __init__(self, path: Path, parity: int = 0) -> None:
        self._parity = parity
        self.path = path
        self.snapshots: dict[str, list[Line]] = {}  # what each must hold
        self._data: dict[int, dict[int, bytes]] = {}  # by inode and offset
        self._contents: dict[int, bytes] = {}  # by record
        self._unused: dict[int, tuple[Header, bytes]] = {}  # dictionaries
        self.open()

    def open(self) -> None:
        self.store = WritableStore(str(self.path), create=True, parity=self._parity)
        self.vfs = Vfs(self.store)
        self.changes = self.vfs.changes

    def number(self, path: bytes) -> int:
        return self.store.tree.resolve(path).number

    def place(self, path: bytes) -> tuple[int, bytes]:
        directory, name = os.path.split(path)
        return self.number(directory), name

    def make(self, path: bytes, mode: int = FILE, device: int = 0, target: bytes = b"", **fields: Any) -> int:
        create = self.changes.namespace.create
        number, inode = create(*self.place(path), mode, Caller(1000, 100), device=device, target=target)
        self.store.index.inodes.put(number, inode._replace(**fields))
        return number

    def write(self, number: int, data: bytes, offset: int = 0) -> int:
        """At the start of a chunk, and over nothing or over exactly one earlier write."""
        self.changes.writing.write(number, offset, data)
        self._data.setdefault(number, {})[offset] = data
        return number

    def file(self, path: bytes, data: bytes) -> int:
        return self.write(self.make(path), data)

    def amend(self, number: int, offset: int, data: bytes, *, cut: bool = False) -> None:
        """Write into a file of one chunk, and save that. With `cut`, the file is first truncated to `offset`."""
        content = self._data[number][0]
        if cut:
            self.changes.attributes.change(number, size=offset)
            content = content[:offset]
        self.changes.writing.write(number, offset, data)
        self._data[number] = {0: content[:offset].ljust(offset, b"\0") + data + content[offset + len(data) :]}
        self.store.commit()

    def dictionary(self, content: bytes) -> int:
        """It must come to be used."""
        record_id = self.store.records.new_ids(2)[0]
        codec, _, payload = encode(content, by_name("zstd"))
        header = Header(DICTIONARY, record_id, MAX, codec, 0, len(content), len(payload), digest_of(content))
        self._unused[record_id] = header, payload
        self._contents[record_id] = content
        return record_id

    def leaning(
        self, path: str, data: bytes, codec: str, dictionary: int, *bases: int, filter: Filter | None = None
    ) -> int:
        """A file of one record with exactly this context. Returns the record's id."""
        known = self._contents
        context = Context(
            Dictionary(known[dictionary]) if dictionary else None, tuple(map(known.__getitem__, bases))
        )
        return self.encoded(
            path, data, encode(data, by_name(codec), None, filter, context), dictionary, bases
        )

    def encoded(
        self, path: str, data: bytes, encoded: Encoded, dictionary: int = 0, bases: tuple[int, ...] = ()
    ) -> int:
        store, (codec, filter_id, payload) = self.store, encoded
        record_id, policy_id = store.records.new_ids(1)[0], MAX if filter_id else NAMED + codec
        header = Header(
            DATA,
            record_id,
            policy_id,
            codec,
            filter_id,
            len(data),
            len(payload),
            digest_of(data),
            dictionary,
            bases,
        )
        number = self.make(path.encode(), size=len(data), held=len(data))
        with ExitStack() as adding:
            if dictionary in self._unused:
                first, stored = self._unused.pop(dictionary)
                adding.enter_context(store.adding(DATA_LANE, [(first, stored)]))
                adding.enter_context(
                    store.adding(SPARE, [(first._replace(kind=TWIN, id=dictionary + 1), stored)])
                )
            adding.enter_context(store.adding(DATA_LANE, [(header, payload)], [signature(data)]))
            store.change(Transaction.set_chunk, number, 0, record_id)
        self._data[number], self._contents[record_id] = {0: data}, data
        return record_id

    def remove(self, path: bytes) -> None:
        self.changes.namespace.remove(*self.place(path), is_directory=False)

    def snapshot(self, name: str) -> None:
        snapshots.take(self.store, name)
        self.snapshots[name] = self.expected()

    def delete_snapshot(self, name: str) -> None:
        snapshots.remove(self.store, [name])
        del self.snapshots[name]

    def with_snapshots(self, live: list[Line]) -> list[Line]:
        return live + [line | {"snapshot": name} for name, lines in self.snapshots.items() for line in lines]

    def expected(self) -> list[Line]:
        return describe(
            (path, number, inode, kept_xattrs(inode), sorted(self._data.get(number, {}).items()))
            for path, number, inode in self.store.tree.walk()
        )

    def close(self) -> list[Line]:
        expected = self.expected()
        self.vfs.close(settle=True)
        return expected

    def lose_power(self) -> None:
        """Leave the files as they are in the midst of a commit, whose own record got there and whose draft did not."""
        number = self.file(b"never acknowledged", b"this draft is torn")
        note = (self.path / "lock").read_bytes()
        self.store.commit()
        draft = self.store.records.place(self.store.tree.inode(number).head)
        del self._data[number]  # the next writer gives that number out again
        with open(self.path / pack_object(draft.pack), "r+b") as pack:
            pack.seek(draft.offset + draft.length - 8)
            pack.write(bytes(8))
        remains = shutil.copytree(self.path, self.path.with_suffix(".remains"))
        (remains / "lock").write_bytes(note)
        self.store.close()
        shutil.rmtree(self.path)
        remains.rename(self.path)
