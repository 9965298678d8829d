"""index.db: numbered runs, and one manifest that names and checksums them.

Runs are never changed in place, so a reader that holds an older manifest needs no open transaction.
"""

import errno
import os
import sqlite3
import stat
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from functools import wraps
from typing import ParamSpec, Protocol, TypeVar

from ..crypto.cipher import MasterKey
from ..errors import BusyError, DamagedError, StoreError, UnsupportedError
from ..host.disk import Folder, hand_to_owner
from .protected import IndexParity

T = TypeVar("T")
Parameters = ParamSpec("Parameters")

FIRST_VERSION = 1  # a store keeps it until it uses a feature
FORMAT_VERSION = 2
APPLICATION_ID = int.from_bytes(b"sqpy")
MANIFEST = 0  # its number among the runs
SYNCHRONOUS = "EXTRA"  # FULL, and the folder is synced once the journal is gone
KEYLESS = "is encrypted, but the store has no key file; put back sq.key from a backup of it"

_SEALED = b"sqpyseal"  # leads the manifest of an encrypted store
_TABLE = "CREATE TABLE runs (number INTEGER PRIMARY KEY, data BLOB NOT NULL)"
MAX_RUN_BYTES = 80 << 20
_BUSY_SECONDS = 60
_LONGEST_PATH = 500  # SQLite has 512 bytes for that of the journal
_NAMES_A_FILE = bytes.fromhex("d9d505f920a163d7")  # ends a journal that points to a "super-journal"


def _tried_twice(call: Callable[Parameters, T]) -> Callable[Parameters, T]:
    """SQLite calls a read that failed with EIO corruption, and hides the cause of any other failure.

    Only a second try tells a passing one from damage, over which a repair would give up rows.
    """

    @wraps(call)
    def twice(*arguments: Parameters.args, **options: Parameters.kwargs) -> T:
        with suppress(DamagedError, OSError):
            return call(*arguments, **options)
        return call(*arguments, **options)

    return twice


def sealed_run(key: MasterKey | None, number: int, run: bytes) -> bytes:
    if key is None:
        return run
    return (_SEALED if number == MANIFEST else b"") + key.for_index.box(run, number.to_bytes(8, "little"))


def opened_run(key: MasterKey | None, number: int, row: bytes) -> bytes:
    lead = _SEALED if number == MANIFEST else b""
    if key is None:
        if lead and row.startswith(lead):
            raise UnsupportedError(f"index.db {KEYLESS}")
        return row
    run = key.for_index.unbox(row[len(lead) :], number.to_bytes(8, "little"))
    if run is None or not row.startswith(lead):
        raise DamagedError("a part of index.db is not authentic")
    return run


class Runs(Protocol):
    """Where an index keeps its runs. `Database` says what each call promises."""

    version: int
    mutex: threading.Lock

    def fetch(self, number: int) -> None:
        """Wait here for one that is far away, so that `read` will not."""

    def read(self, number: int) -> bytes: ...

    def read_healed(self, number: int) -> bytes: ...

    def heal(self, *, afresh: bool) -> bool: ...

    def heal_on_disk(self) -> None: ...

    def numbers(self) -> set[int]: ...

    def write(self, runs: Iterable[tuple[int, bytes]], obsolete: Iterable[int]) -> None: ...

    def upgrade(self) -> None: ...

    def verify(self) -> None: ...

    def close(self) -> None: ...


class Database:
    """Safe to call from several threads."""

    version = FIRST_VERSION
    _parity: IndexParity | None = None
    _connection: sqlite3.Connection

    def __init__(
        self,
        path: str,
        key: MasterKey | None = None,
        parity: IndexParity | None = None,
        healed: bytes | None = None,
    ) -> None:
        """`healed` stands in for the file's bytes, until `heal_on_disk`."""
        self._parity = parity
        self._healed = healed
        self._spare: sqlite3.Connection | None = None  # to bytes that were healed once it was open
        self._manifest: object = None  # its row, as it was last read or written
        self._key = key
        self._path = path
        self._folder = Folder(os.path.dirname(path))
        self._opened_in = self._folder.path
        self._in_memory = False
        self.mutex = threading.Lock()
        if (healed is None or os.path.lexists(path)) and not stat.S_ISREG(os.lstat(path).st_mode):
            raise DamagedError("index.db is not a regular file")
        _refuse_strange_companions(path)
        try:
            self._open(path)
        except BaseException:
            self._folder.close()
            raise

    @classmethod
    def create(cls, path: str, version: int = FIRST_VERSION, key: MasterKey | None = None) -> "Database":
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        hand_to_owner(descriptor, os.path.dirname(path))
        os.close(descriptor)
        with _translated(path), closing(Folder(os.path.dirname(path))) as folder:
            connection = _connect(path, folder)
            try:
                connection.executescript(
                    # Small pages waste the least at the end of each run. Nothing relies on the file until it
                    # holds a manifest, and writing that syncs it.
                    "PRAGMA page_size = 512; PRAGMA auto_vacuum = FULL;"
                    "PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF;"
                    f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {version}; {_TABLE}"
                )
            finally:
                connection.close()
        return cls(path, key)

    def fetch(self, number: int) -> None:
        pass

    @_tried_twice
    def read(self, number: int) -> bytes:
        return self._read(number, healed=False)

    def read_healed(self, number: int) -> bytes:
        """From what `heal` has made."""
        return self._read(number, healed=True)

    def _read(self, number: int, *, healed: bool) -> bytes:
        with self._guarded():
            row = _select(self._spare if healed and self._spare else self._connection, number)
        if not isinstance(row, bytes):
            raise DamagedError("a part of index.db is missing")
        return opened_run(self._key, number, row)

    def heal(self, *, afresh: bool) -> bool:
        """In memory. Returns whether there is something for `read_healed` to try."""
        if not self._parity or not afresh:
            return bool(self._parity and self._spare)
        if image := self._parity.healed():
            with self._guarded():
                stale, self._spare = self._spare, _load(image)
                if stale:
                    stale.close()
        return bool(image)

    def heal_on_disk(self) -> None:
        """Before a write, after which there would be nothing to heal it from."""

        def is_ours(image: bytes) -> bool:  # someone may have put back a copy of the file from another day
            with suppress(DamagedError), _translated(self._path), closing(_load(image)) as connection:
                return _select(connection, MANIFEST) == self._manifest
            return False

        if self._parity and (self._parity.heal_on_disk(is_ours) or self._healed):
            with self._guarded():
                self._path = os.path.join(self._folder.path, os.path.basename(self._path))
                stale, self._connection = self._connection, _connect(self._path, self._folder)
                self._healed, self._in_memory = None, False
                stale.close()
                self._check_format()

    @_tried_twice
    def numbers(self) -> set[int]:
        with self._guarded():
            return {number for (number,) in self._connection.execute("SELECT number FROM runs")}

    def write(self, runs: Iterable[tuple[int, bytes]], obsolete: Iterable[int]) -> None:
        """Store and remove runs in one durable transaction."""
        rows = [(number, sealed_run(self._key, number, run)) for number, run in runs]
        numbers = [(number,) for number in obsolete]
        with suppress(DamagedError):  # it reads too; a failed write or sync is the caller's to hear of
            return self._write(rows, numbers)
        self._write(rows, numbers)

    def upgrade(self) -> None:
        """Durable on return. From then on, a release that knows only the first version refuses the store."""
        self.heal_on_disk()
        with self._writing():
            self._connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            self.version = FORMAT_VERSION

    @_tried_twice
    def verify(self) -> None:
        """Raise DamagedError unless SQLite finds its own structures sound, once they are healed."""
        try:
            self._verify(healed=False)
        except DamagedError:
            if not self.heal(afresh=True):
                raise
            self._verify(healed=True)

    def _verify(self, *, healed: bool) -> None:
        with self._guarded():
            connection = self._spare if healed and self._spare else self._connection
            (verdict,) = connection.execute("PRAGMA integrity_check(1)").fetchone()
        if verdict != "ok":
            raise DamagedError(f"index.db is damaged ({' '.join(verdict.split())})")

    def close(self) -> None:
        with self.mutex:
            self._connection.close()
            if self._spare:
                self._spare.close()
            self._folder.close()

    @_tried_twice
    def _open(self, path: str) -> None:
        with self._guarded():
            self._connection = _load(self._healed) if self._healed else _connect(path, self._folder)
            self._in_memory = bool(self._healed)
            try:
                self._check_format()
                self._note_manifest()
            except sqlite3.Error:
                self._connection.close()
                if not os.path.exists(path + "-journal") or os.access(path, os.W_OK):
                    raise
                self._connection = _recover_in_memory(path)
                self._in_memory = True
                self._check_format()
            except BaseException:
                self._connection.close()
                raise

    def _write(self, runs: list[tuple[int, bytes]], obsolete: list[tuple[int]]) -> None:
        with self._writing():
            with self._connection as connection:
                connection.execute("BEGIN IMMEDIATE")
                connection.executemany("DELETE FROM runs WHERE number = ?", obsolete)
                connection.executemany("INSERT OR REPLACE INTO runs VALUES (?, ?)", runs)
            self._manifest = dict(runs).get(MANIFEST, self._manifest)

    def _note_manifest(self) -> None:
        if self._parity:
            self._manifest = _select(self._connection, MANIFEST)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with self._parity.alone() if self._parity else nullcontext():
            if self._parity:
                self._parity.discard()  # SQLite syncs the folder before it touches the file
            with self._guarded():
                yield

    def _check_format(self) -> None:
        execute = self._connection.execute
        if execute("PRAGMA application_id").fetchone() != (APPLICATION_ID,):
            raise DamagedError("index.db is not the index of a store")
        (version,) = execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise UnsupportedError(f"format version {version} is from a later release; upgrade squashfs-py")
        if version < 1:
            raise DamagedError("index.db does not have the tables of a store")
        _require_our_tables(self._connection)
        self.version = version
        execute(f"PRAGMA synchronous = {SYNCHRONOUS}")
        execute("PRAGMA secure_delete = ON")
        execute("PRAGMA cache_size = -512")

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        with self.mutex, _translated(self._path):
            # SQLite finds its journal by path, and the old one may be another store's by now.
            if (folder := self._folder.path) != self._opened_in and not self._in_memory:
                path = os.path.join(folder, os.path.basename(self._path))
                moved = _connect(path, self._folder)
                self._connection.close()
                self._connection, self._path, self._opened_in = moved, path, folder
                self._check_format()
            yield


@contextmanager
def _translated(path: str) -> Iterator[None]:
    try:
        yield
    except UnicodeDecodeError:
        raise DamagedError("index.db is damaged (its schema is not text)") from None
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
            raise BusyError("another program keeps index.db locked; close it and try again") from None
        if code == sqlite3.SQLITE_FULL:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), path) from None
        if code in (sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN):
            number = errno.EIO if os.access(path, os.R_OK) else errno.EACCES
            raise OSError(number, os.strerror(number), path) from None
        raise DamagedError(f"index.db is damaged ({error})") from None


def _refuse_strange_companions(path: str) -> None:
    """SQLite would wait on a FIFO, obey a log that we never write, and delete any file that a journal names."""
    if os.path.lexists(path + "-wal"):
        raise DamagedError("index.db has a write-ahead log, which no store has")
    with suppress(FileNotFoundError):
        if not stat.S_ISREG(os.lstat(path + "-journal").st_mode):
            raise DamagedError("index.db-journal is not a regular file")
        with open(path + "-journal", "rb") as journal:
            size = journal.seek(0, os.SEEK_END)
            if size >= 16 and os.pread(journal.fileno(), 8, size - 8) == _NAMES_A_FILE:
                raise DamagedError("index.db-journal names another file")


def _connect(path: str, folder: Folder) -> sqlite3.Connection:
    """The folder that holds the file must stay open for as long as the connection."""
    name, vfs = os.path.abspath(path), ""
    if max(len(os.fsencode(each)) for each in (name, os.path.realpath(path))) > _LONGEST_PATH:
        from .long_paths import VERBATIM_VFS

        if VERBATIM_VFS is None or not os.path.isdir(folder.link):
            raise StoreError(
                f"{path}: the path is too long for SQLite here; move the store so that it has {_LONGEST_PATH} "
                "bytes at most"
            )
        name, vfs = os.path.join(folder.link, os.path.basename(path)), f"&vfs={VERBATIM_VFS}"
    escaped = "".join(f"%{byte:02x}" for byte in os.fsencode(name))
    # "rw" never creates the file, and falls back to reading where writing is not allowed.
    connection = sqlite3.connect(
        f"file:{escaped}?mode=rw{vfs}",
        timeout=_BUSY_SECONDS,
        isolation_level=None,
        check_same_thread=False,
        uri=True,
    )
    connection.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, MAX_RUN_BYTES)
    return connection


def _select(connection: sqlite3.Connection, number: int) -> object:
    row = connection.execute("SELECT data FROM runs WHERE number = ?", (number,)).fetchone()
    return row and row[0]


def _load(image: bytes) -> sqlite3.Connection:
    connection = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
    connection.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, MAX_RUN_BYTES)
    try:
        connection.deserialize(image)
        _require_our_tables(connection)
    except BaseException:
        connection.close()
        raise
    return connection


def _require_our_tables(connection: sqlite3.Connection) -> None:
    """A stranger's views and triggers would run with our queries."""
    if connection.execute("SELECT sql FROM sqlite_master LIMIT 2").fetchall() != [(_TABLE,)]:
        raise DamagedError("index.db does not have the tables of a store")


def _recover_in_memory(path: str) -> sqlite3.Connection:
    """A crash left a transaction to roll back, and the medium is read-only: do it on a copy."""
    import shutil
    import tempfile

    with tempfile.TemporaryDirectory() as scratch, closing(Folder(scratch)) as folder:
        copy = os.path.join(scratch, "index.db")
        for suffix in ("", "-journal"):
            shutil.copyfile(path + suffix, copy + suffix)
        recovered = _connect(copy, folder)
        memory = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
        try:
            recovered.backup(memory)
        finally:
            recovered.close()
    return memory
