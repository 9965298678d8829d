"""Extracts a store by docs/format alone, to prove that those pages are enough. It never writes to the store.

    python tools/read_store.py STORE DEST [--at SNAPSHOT] [--from-packs] [--privileged] [--password-file FILE]

It shares no code with squashfs_py, and takes only the decoding of payloads from sqcodecs. It is written to be
read beside store.md: the whole index is held in memory, and nothing is tuned.
"""

import argparse
import fcntl
import os
import re
import shutil
import sqlite3
import stat
import sys
import tempfile
import unicodedata
import zlib
from collections import Counter, namedtuple
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from functools import lru_cache
from io import BytesIO
from itertools import accumulate, pairwise
from mmap import ACCESS_READ, mmap
from pathlib import Path
from typing import Any, NamedTuple

from blake3 import blake3
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from sqcodecs.context import Context, Dictionary
from sqcodecs.encoded import Encoded, decode
from sqcodecs.errors import CodecError

DATA, DICTIONARY, TWIN, PART, COMMIT, IMAGE = range(1, 7)
INODES, ENTRIES, CHUNKS, RECORDS, HINTS = range(5)
RECIPE, PATCH, LONG_LIST = 17, 21, 15
FEATURES, SNAPSHOTS, PAST_INODES, PAST_ENTRIES, PAST_CHUNKS = range(10, 15)
KNOWN_FEATURES = {b"dense", b"snapshots", b"containers", b"groups", b"patches", b"parity"}
# Each table's key columns and value columns, by the first letter of their coding.
TABLES = [
    *(("d", "pppppdddpspppspbb"), ("db", "d"), ("dd", "d"), ("d", "ddpppp"), ("d", "b")),
    *(("d", "p"), ("d", "p"), ("d", "p"), ("d", "pp"), ("d", "p")),
    *(("b", "p"), ("d", "db"), ("dd", "pppppdddpspppspbb"), ("dbd", "s"), ("ddd", "s")),
    ("d", "dpp"),
]
CODECS = (
    "raw zstd lz4 brotli lzma bzip2 deflate ppmd fibonacci golomb rice huffman sequitur lzw arith cm jpeg"
)
POLICIES = dict(enumerate(["fast", "default", "max", "small"], 1)) | dict(enumerate(CODECS.split(), 16))

Inode = namedtuple(
    "Inode",
    "mode uid gid links size atime mtime ctime holes head tail_sum chunk_shift policy parent device target xattrs",
)
Row = tuple[Any, ...]


class Unreadable(Exception):
    pass


def require(condition: object, complaint: str) -> None:
    if not condition:
        raise Unreadable(complaint)


def unzigzag(code: int) -> int:
    return -(code + 1) // 2 if code % 2 else code // 2


Bytes = bytes | mmap


def mapped(path: Path) -> Bytes:
    if path.is_symlink() or not path.is_file() or not path.stat().st_size:
        return b""
    with path.open("rb") as file:
        return mmap(file.fileno(), 0, access=ACCESS_READ)


def has_checksum(data: bytes, end: int) -> bool:
    return data[end : end + 4] == zlib.crc32(data[:end]).to_bytes(4, "little")


class Cursor(BytesIO):
    def take(self, count: int) -> bytes:
        data = self.read(count) if 0 <= count < 1 << 32 else None
        if data is None or len(data) != count:
            raise Unreadable("a field is cut short")
        return data

    def fixed(self, width: int) -> int:
        return int.from_bytes(self.take(width), "little")

    def number(self) -> int:
        value = 0
        for shift in range(0, 70, 7):
            byte = self.fixed(1)
            value += byte % 128 << shift
            if byte < 128:
                return value
        raise Unreadable("a number has more than 10 bytes")

    def numbers(self, count: int) -> list[int]:
        return [self.number() for _ in range(count)]


def read_column(plain: Cursor, coding: str, rows: int) -> list[Any]:
    base, width = unzigzag(plain.number()), plain.number()
    require(width <= 9, "a column is wider than 9 bytes")
    planes = plain.take(width * rows)
    values = []
    for row in range(rows):
        code = int.from_bytes(planes[row::rows], "little")
        if width == 0 or coding in "pb":
            values.append(base + code)
        elif coding == "s" and code == 0:
            values.append(0)
        else:
            base += unzigzag(code - 1 if coding == "s" else code)
            values.append(base)
    return [plain.take(length) for length in values] if coding == "b" else values


def read_dense_columns(plain: Cursor, codings: str, rows: int) -> list[list[Any]]:
    require(codings.endswith(TABLES[INODES][1]), "a dense block holds no inodes")
    count, time = plain.number(), unzigzag(plain.number())
    require(1 <= count <= 3 * rows, f"a pool has {count} times")
    pool = [time := time + gap for gap in read_column(plain, "p", count)]
    columns = [read_column(plain, coding, rows) for coding in codings]
    mode = len(codings) - len(Inode._fields)
    order = sorted(range(rows), key=lambda row: (columns[mode][row], row))
    for number in range(mode + 1, len(columns)):
        columns[number] = [value for _, value in sorted(zip(order, columns[number], strict=True))]
        if Inode._fields[number - mode].endswith("time"):
            require(all(0 <= place < count for place in columns[number]), "a time is not in the pool")
            columns[number] = [pool[place] for place in columns[number]]
    return columns


def read_block(block: bytes, codings: str, most_rows: int = 512) -> list[Row]:
    cursor = Cursor(block)
    codec, size = cursor.numbers(2)
    require(codec <= 3 and size <= 1 << 26, "a block has the wrong codec, or is too large")
    plain = Cursor(decode(Encoded(codec % 2, 0, cursor.read()), size))
    rows = plain.number()
    require(1 <= rows <= most_rows, f"a block has {rows} rows")
    if codec < 2:
        columns = [read_column(plain, coding, rows) for coding in codings]
    else:
        columns = read_dense_columns(plain, codings, rows)
    require(not plain.read(), "a block is longer than its columns")
    return list(zip(*columns, strict=True))


def read_long_list(data: bytes, record_id: int, content_hash: bytes) -> list[int]:
    require(
        data[-4:] == zlib.crc32(content_hash + data[:-4]).to_bytes(4, "little"), "a list of bases is damaged"
    )
    listed, ids = Cursor(data[:-4]), [record_id]
    for step in listed.numbers(listed.number()):
        ids.append(ids[-1] + unzigzag(step))
    return ids[1:]


def derive(master: bytes, purpose: str, salt: bytes | None = None) -> bytes:
    return HKDF(SHA256(), 32, salt, f"squashfs-py {purpose}".encode()).derive(master)


def unseal(key: bytes, nonce: bytes, sealed: bytes, associated: bytes = b"") -> bytes:
    with suppress(InvalidTag, ValueError):
        return AESGCM(key).decrypt(nonce, sealed, associated)
    raise Unreadable("a part of it is not authentic")


def read_master_key(files: list[Bytes], password: bytes | None) -> bytes | None:
    """From the key files. None for a plain store."""
    require(bool(files) == bool(password), "it needs a password" if files else "it is not encrypted")
    if not password:
        return None
    copies = []
    for file in files:
        for sector in file[:4096], file[4096:8192]:
            end = 36 + 76 * int.from_bytes(sector[10:12], "little")
            if sector[:8] == b"sqpykeys" and has_checksum(sector, end):
                copies.append(sector[:end])
    require(len({copy[20:36] for copy in copies}) == 1, "its key files are damaged, or are of two stores")
    newest = max(copies, key=lambda copy: int.from_bytes(copy[12:20], "little"))
    require(newest[8:10] == b"\1\0", "its key file is of a later version")
    with suppress(UnicodeError):
        password = (
            password.decode("utf-16").encode() if password[:2] in (b"\xff\xfe", b"\xfe\xff") else password
        )
    password = password.removeprefix(b"\xef\xbb\xbf").rstrip(b"\r\n")
    with suppress(UnicodeDecodeError):
        password = unicodedata.normalize("NFC", password.decode()).encode()
    work = 0
    for slot in (newest[at : at + 76] for at in range(36, len(newest), 76)):
        memory, passes, lanes = map(Cursor(slot).fixed, (4, 2, 2))
        work += memory * passes
        is_within = (
            1 <= passes <= 64 and 1 <= lanes <= 16 and 8 * lanes <= memory <= 1 << 20 and work <= 1 << 24
        )
        require(is_within, "its key file is past the limits")
        argon = Argon2id(salt=slot[12:28], length=32, iterations=passes, lanes=lanes, memory_cost=memory)
        with suppress(Unreadable):
            return unseal(argon.derive(password), bytes(12), slot[28:], newest[20:36] + slot[:28])
    raise Unreadable("wrong password")


class Record(NamedTuple):
    pack: "Pack"
    offset: int
    end: int
    kind: int
    id: int
    codec: int
    filter: int
    size: int
    stored: int
    dictionary: int | None
    bases: list[int]
    hash: bytes
    salt: int  # under which its checksum holds

    def content(self, context: Context = Context()) -> bytes:  # noqa: B008
        content = decode(Encoded(self.codec, self.filter, self.pack.payload(self)), self.size, context)
        require(blake3(content).digest()[:16] == self.hash, f"record {self.id} does not match its hash")
        return content

    def patch_body(self) -> tuple[bytes, bytes]:
        """The hash that its base must have, and what follows that, decoded."""
        payload = self.pack.payload(self)
        digest = blake3(self.size.to_bytes(4, "little") + payload, key=b"squashfs-py patch, not a content")
        require(digest.digest()[:16] == self.hash, f"record {self.id} does not match its hash")
        cursor = Cursor(payload)
        base_hash, (codec, size) = cursor.take(16), cursor.numbers(2)
        require(codec == 0 or (codec == 1 and size <= 1 << 17), f"patch {self.id} is wrongly encoded")
        require(len(self.bases) == 1 and not self.dictionary, f"patch {self.id} has the wrong context")
        return base_hash, decode(Encoded(codec, 0, cursor.read()), size)

    def patched(self, base: "Record", content: bytes) -> bytes:
        base_hash, body = self.patch_body()
        cursor, end, count = Cursor(body), 0, 0
        kept = cursor.number()
        require(base_hash == base.hash and kept <= min(base.size, self.size), f"patch {self.id} does not fit")
        result = bytearray(content[:kept].ljust(self.size, b"\0"))
        while cursor.tell() < len(body):
            gap, length = cursor.numbers(2)
            end, count = end + gap + length, count + 1
            require(end <= self.size and count <= 1024, f"patch {self.id} is too large")
            result[end - length : end] = cursor.take(length)
        return bytes(result)


class Pack:
    start = 20

    def __init__(self, number: int, data: Bytes) -> None:
        self.number = number
        self.data = data
        self.lane = self.salt = 0
        self._read_header()

    def payload(self, record: Record) -> bytes:
        return self.data[record.end - record.stored : record.end]

    def _read_header(self) -> None:
        head = self.data[:20]
        if head.startswith(b"sqpypack") and head[16:] == zlib.crc32(head[:16]).to_bytes(4, "little"):
            version, self.lane, self.salt = map(Cursor(head[8:]).fixed, (2, 2, 4))
            require(version in (1, 2), f"pack {self.number} has format version {version}")
        else:
            with suppress(Unreadable):
                self.salt = self._parse(20).salt

    def record(self, offset: int) -> Record:
        record = self._parse(offset)
        require(record.salt == self.salt, f"pack {self.number} is damaged at byte {offset}")
        return record

    def scan(self, offset: int = 0) -> Iterator[Record]:
        offset = max(offset, self.start)
        while offset < len(self.data) and (offset := self.data.find(b"\xd5", offset)) >= 0:
            try:
                record = self.record(offset)
            except Unreadable:
                offset += 1
                continue
            if record.end <= len(self.data):
                yield record
            offset = record.end

    def _parse(self, offset: int) -> Record:
        head = Cursor(self._plain_header(offset))
        marker, shape, _policy_id, codec, filter_id = head.take(5)
        kind = shape // 32
        record_id, size, stored = head.numbers(3)
        dictionary = head.number() if shape & 16 else None
        list_size = head.number() if (shape, codec) == (32 * DATA + LONG_LIST, RECIPE) else 0
        bases = [record_id - distance for distance in head.numbers(0 if list_size else shape % 16)]
        content_hash = head.take(16)
        seed = zlib.crc32(head.getvalue()[: head.tell()]) ^ head.fixed(4)
        require(list_size <= 1 << 16, f"pack {self.number} has no record at byte {offset}")
        long_list, end = self._rest(offset, head.tell(), list_size, stored)
        if list_size:
            bases = read_long_list(long_list, record_id, content_hash)
        context = bases if dictionary is None else [dictionary, *bases]
        require(
            marker == 0xD5
            and DATA <= kind <= IMAGE
            and (list_size or len(bases) <= 8)
            and max(size, stored) <= 80 << 20
            and (kind <= TWIN or (codec <= 1 and filter_id == 0))
            and all(kind == DATA and 0 < other < record_id for other in context),
            f"pack {self.number} has no record at byte {offset}",
        )
        return Record(
            *(self, offset, end, kind, record_id, codec, filter_id, size, stored),
            *(dictionary, bases, content_hash, seed ^ (self.number * 0x9E3779B1 + offset) % 2**32),
        )

    def _plain_header(self, offset: int) -> bytes:
        return self.data[offset : offset + 128]

    def _rest(self, offset: int, header_size: int, list_size: int, stored: int) -> tuple[bytes, int]:
        """A record's long list, and where the record ends."""
        start = offset + header_size
        return self.data[start : start + list_size], start + list_size + stored


class SealedPack(Pack):
    start = 52

    def __init__(self, number: int, data: Bytes, master: bytes) -> None:
        self._master, self._key = master, b""
        super().__init__(number, data)

    def payload(self, record: Record) -> bytes:
        return self._unseal(record.offset, 1, self.data[record.end - record.stored - 16 : record.end])

    def record(self, offset: int) -> Record:
        return self._parse(offset)

    def _read_header(self) -> None:
        head = self.data[:52]
        with suppress(Unreadable):
            self._key = derive(self._master, f"pack {self.number}", head[12:16] + head[20:36])
            self._unseal(0, 0, head[36:], head[:36])
            self.lane = int.from_bytes(head[10:12], "little")
        require(not self.lane or head[8:10] == b"\2\0", f"pack {self.number} has a later format version")
        for salted in () if self.lane else re.finditer(b"\xd5\0", self.data):
            with suppress(Unreadable):
                self._key = derive(
                    self._master, f"pack {self.number}", self.data[salted.end() : salted.end() + 20]
                )
                self._plain_header(salted.start())
                return

    def _lead(self, offset: int) -> bytes:
        return self.data[offset : offset + (23 if self.data[offset + 1 : offset + 2] == b"\0" else 2)]

    def _plain_header(self, offset: int) -> bytes:
        require(lead := self._lead(offset), f"pack {self.number} has no record at byte {offset}")
        start = offset + len(lead)
        return b"\xd5" + self._unseal(offset, 0, self.data[start : start + lead[-1] + 16], lead) + bytes(4)

    def _rest(self, offset: int, header_size: int, list_size: int, stored: int) -> tuple[bytes, int]:
        lead = self._lead(offset)
        start = offset + len(lead) + lead[-1] + 16
        if not list_size:
            return b"", start + stored + 16
        end = start + list_size + 16
        return self._unseal(offset, 2, self.data[start:end]), end + stored + 16

    def _unseal(self, offset: int, part: int, sealed: bytes, associated: bytes = b"") -> bytes:
        return unseal(
            self._key, offset.to_bytes(8, "little") + part.to_bytes(4, "little"), sealed, associated
        )


class Stretch(NamedTuple):
    """A COMMIT or IMAGE record, and those since the previous one."""

    last: Record
    others: list[Record]
    gapless: bool

    def pieces(self) -> Iterator[tuple[int, bytes]]:
        parts = [other for other in self.others if (other.kind, other.id) == (PART, self.last.id)]
        ending = Cursor(self.last.content())
        sequence, *_, part_count = ending.numbers(7)
        require((sequence, part_count) == (self.last.id, len(parts)), f"commit {self.last.id} lacks a part")
        for body in [*(part.content() for part in parts), ending.read()]:
            cursor = Cursor(body)
            while cursor.tell() < len(body):
                yield cursor.number(), cursor.take(cursor.number())

    def link(self) -> int:
        return Cursor(self.last.content()).numbers(6)[5] // 2

    def is_whole(self) -> bool:
        try:
            list(self.pieces())
            for other in self.others:
                other.patch_body() if other.codec == PATCH else other.content()
        except (Unreadable, CodecError):
            return False
        return self.gapless


def stretches(pack: Pack, start: int = 0) -> Iterator[Stretch]:
    start = max(start, pack.start)
    others: list[Record] = []
    gapless = pack.lane != 0
    for record in pack.scan(start):
        gapless &= record.offset == start
        start = record.end
        if record.kind in (COMMIT, IMAGE):
            yield Stretch(record, others, gapless)
            others, gapless = [], True
        else:
            others.append(record)


def read_runs(path: Path) -> dict[int, bytes]:
    def read(uri: str) -> dict[int, bytes]:
        with closing(sqlite3.connect(uri, uri=True)) as database:
            ask = database.execute
            require(ask("PRAGMA application_id").fetchone() == (0x73717079,), "index.db is not a store's")
            (version,) = ask("PRAGMA user_version").fetchone()
            require(version in (1, 2), f"index.db has format version {version}")
            schema = "CREATE TABLE runs (number INTEGER PRIMARY KEY, data BLOB NOT NULL)"
            require(
                ask("SELECT sql FROM sqlite_master").fetchall() == [(schema,)], "index.db has other tables"
            )
            return dict(ask("SELECT number, data FROM runs WHERE typeof(data) = 'blob'"))

    require(path.is_file(), "index.db is missing; try --from-packs")
    try:
        return read(f"{path.absolute().as_uri()}?mode=ro")
    except sqlite3.OperationalError:
        with tempfile.TemporaryDirectory() as folder:  # SQLite has a crashed transaction to roll back
            shutil.copyfile(f"{path}-journal", f"{folder}/index.db-journal")
            return read(shutil.copyfile(path, Path(folder, "index.db")).as_uri())


class Files(NamedTuple):
    """Of a store, in whichever form."""

    keys: list[Bytes]
    packs: dict[int, Bytes]
    runs: Callable[[], dict[int, bytes]]


def read_folder(path: Path) -> Files:
    keys = [mapped(file.resolve()) for file in (path / "sq.key", path / "sq.key.spare") if file.is_file()]
    files = [file for file in (path / "packs").iterdir() if file.is_file() and not file.is_symlink()]
    files = [file for file in files if re.fullmatch(r"([0-9]{6}|[1-9][0-9]{6,})\.pack", file.name)]
    return Files(keys, {int(file.stem): mapped(file) for file in files}, lambda: read_runs(path / "index.db"))


def read_manifest(data: Bytes) -> bytes:
    """The first sound copy, from those that start in the first byte or in the last 4096."""
    tail = data[-4096:]
    for copy in data[:4096], *(tail[found.start() :] for found in re.finditer(b"sqpycopy", tail)):
        end = 94 + int.from_bytes(copy[92:94], "little")
        if copy.startswith(b"sqpycopy") and has_checksum(copy, end):
            require(copy[8:12] in (b"\1\0\1\0", b"\1\0\2\0"), "it is of a later version")
            return copy[:end]
    raise Unreadable("it has no sound manifest")


def read_rows(table: Cursor, width: int) -> Iterator[tuple[int, ...]]:
    count = table.number()
    columns = [table.numbers(count) for _ in range(width)]
    columns[1] = list(accumulate(map(unzigzag, columns[1])))
    return zip(*columns, strict=True)


def read_copy(path: Path) -> Files:
    """An image, or a remote store in a local folder: see remote.md."""
    image = mapped(path.resolve())
    manifest = read_manifest(image if path.is_file() else mapped(path / "manifest"))
    generation, table_at, table_size = map(Cursor(manifest[20:]).fixed, (8, 8, 8))
    require(generation > 0, "its first copy has not finished")

    def part(kind: int, number: int, where: int, size: int) -> Bytes:
        if image:
            start = where if kind == 2 else table_at + table_size + where
            return image[start : start + size]
        require(kind <= 2, "a part is of an unknown kind")
        name = f"{number:06d}-{where:012x}.{('pack', 'runs', 'contents')[kind]}"
        return mapped(path / ("index" if kind else "packs") / name)

    contents = Cursor(part(2, generation, table_at, table_size)[: 1 << 26])
    require(
        zlib.crc32(contents.getvalue()) == Cursor(manifest[60:]).fixed(4), "its table of contents is damaged"
    )
    size, stored = contents.numbers(2)
    require(size <= 1 << 26, "its table of contents is too large")
    table = Cursor(decode(Encoded(1, 0, contents.take(stored)), size))
    parts = {row[:2]: part(*row[:2], *row[3:]) for row in read_rows(table, 5) if not row[2]}
    runs, ends = {0: contents.read()}, Counter[int]()
    for bundle, number, gap, length in read_rows(table, 4):
        ends[bundle] += gap + length
        runs[number] = parts.get((1, bundle), b"")[ends[bundle] - length : ends[bundle]]
    packs = {number: data for (kind, number), data in parts.items() if kind == 0}
    return Files([manifest[94:]] if manifest[94:] else [], packs, lambda: runs)


class Lineage(NamedTuple):
    token: bytes
    root: bytes
    dropped: int
    steps: list[tuple[bytes, int, int]]
    names: set[bytes]


def read_lineage(data: bytes, master: bytes | None) -> Lineage:
    """See lineage.md."""
    require(data.startswith(b"sqpyline") and has_checksum(data, len(data) - 4), "a lineage is damaged")
    body = data[8:-4]
    body = unseal(derive(master, "notes"), body[:12], body[12:], b"sqpyline") if master else body
    cursor = Cursor(body)
    root, (_base, dropped, count, former) = cursor.take(8), cursor.numbers(4)
    require(0 < count <= 1024 and former <= 1024, "a lineage is too long")
    steps = [(cursor.take(8), cursor.number(), cursor.number()) for _ in range(count)]
    names = {cursor.take(8) for _ in range(former)}
    received = cursor.number() if cursor.tell() < len(body) else 0
    names.update(step[0] for step in steps[max(0, received - dropped) :])
    return Lineage(steps[-1][0], root, dropped, steps, names)


def require_unmixed(path: Path, master: bytes | None) -> None:
    found = []
    for file in sorted(path.glob("sq.id." + "[0-9a-f]" * 16))[:4096]:
        with suppress(Unreadable, OSError):
            if file.is_file() and not file.is_symlink():
                lineage = read_lineage(mapped(file)[: 1 << 16], master)
                found += [lineage] if file.suffix == f".{lineage.token.hex()}" else []

    def replaces(one: Lineage, other: Lineage) -> bool:
        is_forgotten = one.root == other.root and other.dropped + len(other.steps) <= one.dropped
        return one is not other and (is_forgotten or other.token in one.names)

    newest = [each for each in found if not any(replaces(other, each) for other in found)]
    require(len(newest) == 1 or not found, "it is a mix of two copies")


def is_copy(path: Path) -> bool:
    return path.is_file() or ((path / "manifest").is_file() and not (path / "index.db").exists())


class Store:
    """Hold a shared `flock` on its folder `packs`, if a writer may be about."""

    def __init__(
        self, path: Path, from_packs: bool = False, at: bytes | None = None, password: bytes | None = None
    ) -> None:
        files = read_copy(path) if is_copy(path) else read_folder(path)
        self._master = master = read_master_key(files.keys, password or os.environb.get(b"SQ_PASSWORD"))
        require_unmixed(path, master)
        packs = [SealedPack(*pack, master) if master else Pack(*pack) for pack in files.packs.items()]
        self.packs = {pack.number: pack for pack in sorted(packs, key=lambda pack: pack.number)}
        self.tables: list[dict[Row, Row]] = [{} for _ in TABLES]
        self._journals = [pack for pack in self.packs.values() if pack.lane in (0, 1)]
        self._replay(*(self._load_image() if from_packs else self._load_checkpoint(files.runs())))
        if from_packs:
            found = (record for pack in self.packs.values() for record in pack.scan() if record.kind <= TWIN)
            self.tables[RECORDS] = {(record.id,): (record.pack.number, record.offset) for record in found}
        self.snapshots = {name: key[0] for key, (_, name) in sorted(self.tables[SNAPSHOTS].items()) if name}
        if at is not None:
            require(at in self.snapshots, "it has no such snapshot")
            self._go_back(self.snapshots[at])
        self._entries, self._chunks = self._by_first_key(ENTRIES), self._by_first_key(CHUNKS)
        self._dictionary = lru_cache(4)(self._load_dictionary)
        self._group = lru_cache(16)(lambda record_id: self._record(record_id, DATA).content())

    def walk(self) -> Iterator[tuple[bytes, int, Inode]]:
        """Each path with its inode, a directory before its contents. The root's path is empty."""
        waiting = [(b"", 1, 1)]
        directories = set()
        while waiting:
            path, number, parent = waiting.pop()
            require((number,) in self.tables[INODES], f"inode {number} is missing")
            inode = Inode(*self.tables[INODES][number,])
            if stat.S_ISDIR(inode.mode) or number == 1:
                is_sound = stat.S_ISDIR(inode.mode) and inode.parent == parent and number not in directories
                require(is_sound and len(path) <= 65536, f"directory {number} is out of place")
                directories.add(number)
                for name, child in reversed(self._entries.get(number, [])):
                    is_name = re.fullmatch(rb"[^/\0]{1,255}", name) and name not in (b".", b"..")
                    require(is_name, f"directory {number} holds a forbidden name")
                    waiting.append((os.path.join(path, name), child, number))
            yield path, number, inode

    def extents(self, number: int, inode: Inode) -> Iterator[tuple[int, bytes]]:
        """A file's data, as offsets and contents."""
        tail = self._chunks.get(number, [])
        require(12 <= inode.chunk_shift <= 24 and 0 <= inode.size <= 1 << 50, "its inode is out of range")
        require(sum(record for _, record in tail) % 2**32 == inode.tail_sum, "a chunk is missing")
        held = 0
        for position, record_id in [(0, inode.head)] * bool(inode.head) + tail:
            content, start = self._chunk(record_id), position << inode.chunk_shift
            require(len(content) <= min(1 << inode.chunk_shift, inode.size - start), "a chunk is too long")
            held += len(content)
            yield start, content
        require(held == inode.size - inode.holes, "a chunk is missing")

    def _load_checkpoint(self, runs: dict[int, bytes]) -> tuple[int, int, int, int]:
        if self._master:
            key, runs[0] = derive(self._master, "index"), runs.get(0, b"").removeprefix(b"sqpyseal")
            for number, row in list(runs.items()):
                del runs[number]
                with suppress(Unreadable, OverflowError):
                    runs[number] = unseal(key, row[:12], row[12:], number.to_bytes(8, "little"))
        manifest = Cursor(runs.get(0, b""))
        require(manifest.fixed(4) == zlib.crc32(runs[0][4:]), "the manifest fails its checksum")
        sequence, *_, ending, resume_pack, resume_offset, _next_run = manifest.numbers(9)
        for table, (key_codings, _) in enumerate(TABLES):
            if table > 9 and manifest.tell() == len(runs[0]):
                break
            block = manifest.take(manifest.number())
            for *_, number, checksum, _ in read_block(block, key_codings + "dpp", 1 << 20) if block else ():
                require(number in runs and zlib.crc32(runs[number]) == checksum, f"run {number} is damaged")
                self._apply(2 * table, runs[number])
        return sequence, resume_pack, resume_offset, ending // 2

    def _load_image(self) -> tuple[int, int, int, int]:
        for pack in reversed(self._journals):
            for stretch in stretches(pack):
                if stretch.last.kind == IMAGE and stretch.is_whole():
                    for piece in stretch.pieces():
                        self._apply(*piece)
                    return stretch.last.id, pack.number + 1, 0, stretch.link()
        raise Unreadable("the packs hold no whole image")

    def _replay(self, checkpoint: int, resume_pack: int, resume_offset: int, link: int) -> None:
        found = [
            stretch
            for pack in self._journals
            if pack.number >= resume_pack
            for stretch in stretches(pack, resume_offset if pack.number == resume_pack else 0)
        ]
        commits = {stretch.last.id: stretch for stretch in found if stretch.last.kind == COMMIT}
        newest = max([checkpoint, *(stretch.last.id - (stretch.last.kind == COMMIT) for stretch in found)])
        newest += newest + 1 in commits and commits[newest + 1].is_whole()
        for sequence in range(checkpoint + 1, newest + 1):
            require(sequence in commits, f"commit {sequence} is missing")
            pack, named = commits[sequence].last.pack, commits[sequence].link()
            follows = (named == link or not (named and link)) and pack.number >= resume_pack
            require(follows, f"commit {sequence} is from another copy")
            link, resume_pack = pack.salt, pack.number
            for piece in commits[sequence].pieces():
                self._apply(*piece)

    def _apply(self, tag: int, block: bytes) -> None:
        require(tag // 2 < len(TABLES), "a piece names an unknown table")
        table, (key, value) = self.tables[tag // 2], TABLES[tag // 2]
        for row in read_block(block, key if tag % 2 else key + value):
            if tag % 2:
                table.pop(row, None)
            else:
                table[row[: len(key)]] = row[len(key) :]
        for (name,) in self.tables[FEATURES]:
            require(name in KNOWN_FEATURES, f"it uses the unknown feature {name!r}")

    def _go_back(self, snapshot: int) -> None:
        for live, past in (INODES, PAST_INODES), (ENTRIES, PAST_ENTRIES), (CHUNKS, PAST_CHUNKS):
            rows = self.tables[live]
            for key, value in sorted(self.tables[past].items(), reverse=True):
                if key[-1] >= snapshot:
                    rows[key[:-1]] = value
            self.tables[live] = {
                key: value
                for key, value in rows.items()
                if key[0] < snapshot and (Inode(*value).links if live == INODES else value[0])
            }

    def _by_first_key(self, table: int) -> dict[int, list[Row]]:
        groups: dict[int, list[Row]] = {}
        for (first, second), (value,) in sorted(self.tables[table].items()):
            groups.setdefault(first, []).append((second, value))
        return groups

    def _record(self, record_id: int, kind: int) -> Record:
        pack, offset, *_ = self.tables[RECORDS].get((record_id,), (None, None))
        require(pack in self.packs, f"record {record_id} is lost")
        record = self.packs[pack].record(offset)
        require((record.id, record.kind) == (record_id, kind), f"record {record_id} is not in its place")
        (hint,) = self.tables[HINTS].get((record_id,), (b"",))
        require(record.hash.startswith(hint[:4]), f"record {record_id} is from another store")
        require(record.size <= 1 << 24, f"record {record_id} is too large")
        return record

    def _load_dictionary(self, record_id: int) -> Dictionary:
        try:
            return Dictionary(self._record(record_id, DICTIONARY).content())
        except (Unreadable, CodecError):
            return Dictionary(self._record(record_id + 1, TWIN).content())

    def _chunk(self, record_id: int) -> bytes:
        records = [self._record(record_id, DATA)]
        while records[-1].codec == PATCH:
            require(records[-1].bases, f"patch {records[-1].id} has no base")
            within = len(records) <= 256 and sum(record.stored for record in records) <= 1 << 25
            require(within, "it has too many patches")
            records.append(self._record(records[-1].bases[0], DATA))
        content = self._content(records[-1].id, 0, {}, [0])
        for base, patch in pairwise(reversed(records)):
            content = patch.patched(base, content)
        return content

    def _content(self, record_id: int, depth: int, decoded: dict[int, bytes], loads: list[int]) -> bytes:
        if record_id not in decoded:
            record = self._record(record_id, DATA)
            loads.append(loads[-1] + max(record.size, record.stored))
            require(depth <= 8 and len(loads) <= 32769 and loads[-1] <= 1 << 27, "its context is too large")
            dictionary = self._dictionary(record.dictionary) if record.dictionary else None
            bases = tuple(self._content(base, depth + 1, decoded, loads) for base in record.bases)
            may_be_group = depth and record.size > 1 << 18 and not (dictionary or bases)
            decoded[record_id] = (
                self._group(record_id) if may_be_group else record.content(Context(dictionary, bases))
            )
        return decoded[record_id]


def extended_attributes(inode: Inode) -> dict[bytes, bytes]:
    cursor, attributes = Cursor(inode.xattrs), {}
    while cursor.tell() < len(inode.xattrs):
        name, value = map(cursor.take, cursor.numbers(2))
        attributes[name] = value
    if inode.policy - 256 in POLICIES:
        attributes[b"user.sq.policy"] = POLICIES[inode.policy - 256].encode()
    return attributes


def create(store: Store, path: bytes, number: int, inode: Inode, privileged: bool) -> None:
    """Fails if the name exists, so nothing is ever written through a link."""
    kind = stat.S_IFMT(inode.mode)
    if kind == stat.S_IFDIR:
        os.mkdir(path, 0o700)
    elif kind == stat.S_IFLNK:
        os.symlink(inode.target, path)
    elif kind == stat.S_IFREG:
        with open(path, "xb") as file:
            try:
                for offset, content in store.extents(number, inode):
                    file.seek(offset)
                    file.write(content)
                file.truncate(inode.size)
            except BaseException:
                os.unlink(path)
                raise
    else:
        require(privileged or kind in (stat.S_IFIFO, stat.S_IFSOCK), "a device needs --privileged")
        major, minor = inode.device >> 8 & 0xFFF, inode.device >> 20 << 8 | inode.device & 0xFF
        os.mknod(path, kind | 0o600, os.makedev(major, minor))


def set_attributes(path: bytes, inode: Inode, privileged: bool) -> None:
    if privileged:  # first, since it clears setuid bits and capabilities
        os.chown(path, inode.uid, inode.gid, follow_symlinks=False)
    try:
        # An access list can take away the right to set the others, and sorts before them.
        for name, value in sorted(extended_attributes(inode).items(), reverse=True):
            if privileged or name.startswith((b"user.", b"system.posix_acl_")):
                os.setxattr(path, name, value, follow_symlinks=False)
    finally:
        if not stat.S_ISLNK(inode.mode):
            os.chmod(path, inode.mode & (0o7777 if privileged else 0o1777))
        os.utime(path, ns=(inode.atime, inode.mtime), follow_symlinks=False)


def extract(store: Store, destination: bytes, privileged: bool) -> list[str]:
    """Returns a line for each failure. `destination` must be new, and stays private until the very end."""
    failures = []
    made: dict[int, tuple[bytes, Inode]] = {}
    directories = {b""}  # those that we made: a failed one's name could be a link, on a disk that folds case
    errors = OSError, ValueError, OverflowError, Unreadable, CodecError
    for name, number, inode in list(store.walk()):
        path = os.path.join(destination, name)
        try:
            require(os.path.dirname(name) in directories, "its directory could not be made")
            if number in made:
                os.link(made[number][0], path, follow_symlinks=False)
                continue
            create(store, path, number, inode, privileged)
        except errors as error:
            if number == 1:
                raise
            failures.append(f"{os.fsdecode(path)!r}: {getattr(error, 'strerror', error)}")
            continue
        made[number] = path, inode
        if stat.S_ISDIR(inode.mode):
            directories.add(name)
    for path, inode in reversed(made.values()):
        try:
            set_attributes(path, inode, privileged)
        except errors as error:
            failures.append(f"{os.fsdecode(path)!r}: attributes: {getattr(error, 'strerror', error)}")
    return failures


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description="Extract a store. Exits with 3 if anything was left out.")
    parser.add_argument(
        "store", type=Path, help="a folder, an image, or a remote store that has been downloaded"
    )
    parser.add_argument("destination", type=os.fsencode, help="a folder that does not exist yet")
    parser.add_argument("--at", type=os.fsencode, metavar="SNAPSHOT", help="in place of the live tree")
    parser.add_argument("--from-packs", action="store_true", help="do without index.db")
    parser.add_argument(
        "--privileged",
        action="store_true",
        help="trust the store with owners, devices, setuid bits and all extended attributes; needs root",
    )
    parser.add_argument("--password-file", type=Path, metavar="FILE", help="(default: SQ_PASSWORD)")
    args = parser.parse_args(arguments)
    try:
        lock = os.open(
            args.store if is_copy(args.store) else args.store / "packs", os.O_RDONLY | os.O_NONBLOCK
        )
        try:
            fcntl.flock(lock, fcntl.LOCK_SH)
            password = args.password_file and args.password_file.read_bytes()
            failures = extract(
                Store(args.store, args.from_packs, args.at, password), args.destination, args.privileged
            )
        finally:
            os.close(lock)
    except (OSError, Unreadable, CodecError, sqlite3.Error, UnicodeDecodeError) as error:
        print(f"read_store: {args.store}: {error}", file=sys.stderr)
        return 1
    for failure in failures:
        print(f"read_store: {failure}", file=sys.stderr)
    return 3 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
