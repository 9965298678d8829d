"""Ways to make a store lie while all its checksums hold."""

import random
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from sqcodecs import varint
from squashfs_py.host.backend import pack_name
from squashfs_py.host.disk import Disk, Folder
from squashfs_py.host.pack_folder import PACKS, PackFolder
from squashfs_py.index import columns, manifest
from squashfs_py.index.database import MANIFEST, Database
from squashfs_py.index.rows import MAX_NUMBER, State
from squashfs_py.index.sorted_map import SortedMap
from squashfs_py.index.tables import SCHEMAS, Piece
from squashfs_py.store.format.commits import entry_records
from squashfs_py.store.format.header import COMMIT, DATA, PART, Header, digest_of, pack_header
from squashfs_py.store.format.packs import JOURNAL, Found, Packs, seed_for
from squashfs_py.store.writable import WritableStore
from tools.passwords import key_of

_EDGES = (0, 1, 2, 255, 4096, 1 << 24, (1 << 32) - 1, MAX_NUMBER, 1 << 50, 1 << 63)
_MODES = (0o40755, 0o100644, 0o120777, 0o10644, 0o140644)
_NAMES = (b"", b".", b"..", b"../x", b"a/b", b"/", b"\0", b"x" * 255, b"x" * 256, b"lost+found", b"\x1b[2J")


@contextmanager
def _packs(store: Path) -> Iterator[Packs]:
    with closing(PackFolder(Folder(str(store)), Disk())) as folder:
        yield Packs(folder, key_of(store))


def rewrite_record(store: Path, found: Found, header: Header, payload: bytes = b"") -> None:
    """Overwrite a record's header, under a valid checksum, and as much of its payload as is given."""
    with _packs(store) as packs:
        head = pack_header(header, seed_for(found.pack, found.offset, packs[found.pack].salt))
    with open(store / PACKS / pack_name(found.pack), "r+b") as file:
        file.seek(found.offset)
        file.write(head + payload)


def all_records(store: Path) -> list[Found]:
    with _packs(store) as packs:
        return [found for number in packs.numbers() for found in packs[number].scan()]


def _value(rng: random.Random, old: Any, others: list[Any]) -> Any:
    if isinstance(old, tuple):
        at = rng.randrange(len(old))
        new = (*old[:at], _value(rng, old[at], [other[at] for other in others]), *old[at + 1 :])
        return tuple.__new__(type(old), new)
    if isinstance(old, bytes):
        return rng.choice((*_NAMES, rng.randbytes(rng.randrange(12))))
    choices = rng.choice(
        (_EDGES, _MODES if old in _MODES else others, others, (old + 1, abs(old - 1), old * 2))
    )
    return rng.choice(choices)


def _bytes(rng: random.Random, data: bytes) -> bytes:
    changed = bytearray(data)
    for _ in range(rng.choice((1, 1, 2, 5))):
        at = rng.randrange(min(len(changed), rng.choice((8, 40, len(changed)))) or 1)
        new = rng.choice(
            (rng.randbytes(1), rng.randbytes(1), b"\0", b"\xff", varint.pack(rng.choice(_EDGES)), b"")
        )
        changed[at : at + rng.choice((1, 1, 1, 0, 9))] = new
    return bytes(changed)


def _columns(rng: random.Random, blob: bytes) -> bytes:
    """Changed under the compression, so that the reader of columns gets to see it."""
    (form, _), offset = varint.unpack(raw := columns.uncompressed(blob), 0, 2)
    plain = _bytes(rng, raw[offset:])
    return varint.pack(form, len(plain)) + plain if rng.random() < 0.85 else _bytes(rng, blob)


def rows(store: Path, rng: random.Random) -> None:
    """Rows of any table, written by the store's own writer."""
    with WritableStore(str(store)) as writer:
        for _ in range(rng.choice((1, 1, 2, 4))):
            table = rng.choice(
                [
                    *writer.index.tables[:4] * 3,
                    *writer.index.tables,
                    *filter(SortedMap.page, writer.index.tables[10:] * 3),
                ]
            )
            present = list(table.items())
            if not present:
                continue
            key, value = rng.choice(present[: rng.choice((4, len(present)))])
            action = rng.randrange(6)
            if action < 2:
                table.delete(key)
            if action in (1, 2):
                table.put(_value(rng, key, [row[0] for row in present]), value)
            elif action:
                table.put(key, _value(rng, value, [row[1] for row in present]))
        writer.commit(checkpoint=rng.random() < 0.5, image=rng.random() < 0.3)


def commit(store: Path, rng: random.Random) -> None:
    """A further commit, with garbled counters or pieces."""
    with WritableStore(str(store)) as writer:
        state = writer.state._replace(
            sequence=writer.state.sequence + 1, next_pack=writer.appender.next_pack + 1
        )
        table = rng.choice([table for table in writer.index.tables if table.page()])
        keys, values = zip(*table.page()[: rng.choice((1, 5, 512))], strict=True)
        deletes = rng.random() < 0.3
        blob = table.schema.pack_keys(keys, 1) if deletes else table.schema.pack_rows(keys, values, 1)
        piece = Piece(table.schema.number, deletes, blob)
        if rng.random() < 0.3:
            state = _value(rng, state, [State(), state])
        else:
            piece = (
                piece._replace(table=rng.randrange(len(SCHEMAS) + 2))
                if rng.random() < 0.2
                else piece._replace(blob=_columns(rng, blob))
            )
        writer.appender.append(JOURNAL, entry_records(COMMIT, state, [piece]))


def record(store: Path, rng: random.Random) -> None:
    """A field of any record's header, or the body of a commit or image under a new hash."""
    records = all_records(store)
    found = rng.choice(
        [each for each in records if (each.header.kind == DATA) == (rng.random() < 0.5)] or records
    )
    header = found.header
    if header.kind >= PART and rng.random() < 0.6:
        with _packs(store) as packs:
            payload = packs[found.pack].record(found.offset, found.length)[1]
        payload = _bytes(rng, payload)[: len(payload)].ljust(len(payload), b"\0")
        rewrite_record(store, found, header._replace(digest=digest_of(payload)), payload)
        return
    field = rng.choice(Header._fields)
    ids = [each.header.id for each in records]
    new: Any = (
        _value(rng, getattr(header, field), ids) if field in ("id", "size", "stored", "dictionary") else None
    )
    if field == "bases":
        new = tuple(min(header.id, rng.choice(ids)) for _ in range(rng.choice((0, 1, 3, 8, 9))))
    elif field == "digest":
        new = rng.choice(records).header.digest
    elif new is None:
        new = rng.randrange(8 if field == "kind" else rng.choice((20, 256)))
    rewrite_record(store, found, header._replace(**{field: new}))


def index(store: Path, rng: random.Random) -> None:
    """A run of index.db, or its manifest."""
    with closing(Database(str(store / "index.db"))) as database:
        summary = database.read(MANIFEST)
        if rng.random() < 0.3:
            body = _bytes(rng, summary[4:])
            database.write([(MANIFEST, zlib.crc32(body).to_bytes(4, "little") + body)], ())
            return
        found = manifest.unpack(summary, SCHEMAS)
        runs = rng.choice(list(filter(None, found.tables)))
        first, saved = runs[at := rng.randrange(len(runs))]
        blob = _columns(rng, database.read(saved.number))
        runs[at] = first, saved._replace(checksum=zlib.crc32(blob), length=len(blob))
        database.write([(saved.number, blob), (MANIFEST, manifest.pack(found, SCHEMAS))], ())


MUTATIONS: tuple[Callable[[Path, random.Random], None], ...] = (rows, rows, commit, record, index)


def mutate(store: Path, rng: random.Random) -> str:
    mutation = rng.choice(MUTATIONS)
    mutation(store, rng)
    if rng.random() < 0.15:
        with suppress(FileNotFoundError):
            (store / "index.db").unlink()
    return mutation.__name__
