"""A store as an fsspec filesystem: `sq://path/in/store::path/to/store`."""

import errno
import io
import os
import posixpath
import shutil
import stat
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from typing import Any, BinaryIO

from fsspec import AbstractFileSystem
from fsspec.utils import stringify_path

from .api import OpenStore
from .lender import Lender, lender_for

__all__ = ["SqFileSystem"]

_TYPES = {stat.S_IFREG: "file", stat.S_IFDIR: "directory"}
_COPY_SIZE = 1 << 20


class SqFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """Holds nothing open, so it can be pickled, and used on both sides of a fork.

    Each change takes the store's one writer lock, waiting its turn, and is saved when the call returns or the
    file is closed. The store is made at the first write. Folders are made as files need them.
    """

    protocol = "sq"
    root_marker = "/"
    cachable = False  # a relative path would go stale; what is costly is shared anyway

    def __init__(
        self,
        store: str | os.PathLike[str] | None = None,
        *,
        profile: str = "default",
        codec: str | None = None,
        fo: str | None = None,
        target_protocol: str | None = None,
        target_options: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        """`fo` and the `target_` options are how fsspec passes on the second half of a chained URL."""
        super().__init__(**options)
        store = store or fo
        if not store or target_protocol not in (None, "file", "local"):
            raise ValueError("name a store on a local disk: sq://PATH::STORE, or the option store=STORE")
        self._settings = os.path.abspath(store), profile, codec
        self._batch = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (type(self), *self._settings)

    def __dask_tokenize__(self) -> tuple[str, str, str | None]:
        return self._settings

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return [cls._strip_protocol(each) for each in path]
        return "/" + stringify_path(path).removeprefix("sq://").strip("/")

    @contextmanager
    def batch(self) -> Iterator[None]:
        """Make this thread's changes under one lock and one save, and compress them together."""
        with self._writing():
            yield

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        with self._lender.reading() as store:
            return _describe(store, self._strip_protocol(path))

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        path = self._strip_protocol(path)
        with self._lender.reading() as store:
            paths = [path]
            if _describe(store, path)["type"] == "directory":
                paths = [posixpath.join(path, name) for name in store.listdir(path)]
            return [_describe(store, each, listed=each != path) for each in paths] if detail else paths

    def exists(self, path: str, **_: Any) -> bool:
        """Unlike fsspec's own, this does not take damage for absence."""
        try:
            self.info(path)
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    def modified(self, path: str) -> datetime:
        return datetime.fromtimestamp(self.info(path)["mtime"], UTC)

    def mkdir(self, path: str, create_parents: bool = True, **_: Any) -> None:
        with self._writing() as store:
            store.mkdir(self._strip_protocol(path), parents=create_parents)

    def makedirs(self, path: str, exist_ok: bool = False) -> None:
        if not (exist_ok and self.isdir(path)):
            with self._writing() as store:
                store.mkdir(self._strip_protocol(path), parents=True, exist_ok=exist_ok)

    def rmdir(self, path: str) -> None:
        with self._writing() as store:
            store.listdir(self._strip_protocol(path))  # which refuses a file
            store.remove(self._strip_protocol(path))

    def rm_file(self, path: str) -> None:
        with self._writing() as store:
            store.remove(self._strip_protocol(path))

    def rm(self, path: Any, recursive: bool = False, maxdepth: int | None = None) -> None:
        """A link is removed, and what it points to stays."""
        with self._writing() as store:
            for each in sorted(self.expand_path(path), reverse=True):
                if recursive and stat.S_ISDIR(store.stat(each, follow_symlinks=False).st_mode):
                    for below in sorted(self.find(each, maxdepth, withdirs=True), reverse=True):
                        if below != "/":
                            store.remove(below)
                else:
                    store.remove(each)

    def cp_file(self, path1: str, path2: str, **_: Any) -> None:
        with self._writing():
            if self.isdir(path1):
                self.makedirs(path2, exist_ok=True)
            elif self.exists(path2) and self.info(path1)["ino"] == self.info(path2)["ino"]:
                raise OSError(errno.EINVAL, "a file cannot be copied onto itself", path2)
            else:
                with self._open(path1) as source, self._open(path2, "wb") as target:
                    shutil.copyfileobj(source, target, _COPY_SIZE)

    def mv(
        self, path1: Any, path2: Any, recursive: bool = False, maxdepth: int | None = None, **options: Any
    ) -> None:
        with self._writing() as store:
            is_plain = isinstance(path1, str) and isinstance(path2, str) and not path2.endswith("/")
            if is_plain and maxdepth is None and self.exists(path1) and not self.isdir(path2):
                store.mkdir(self._parent(path2), parents=True, exist_ok=True)
                store.rename(self._strip_protocol(path1), self._strip_protocol(path2))
            else:
                super().mv(path1, path2, recursive=recursive, maxdepth=maxdepth, **options)

    def copy(self, *args: Any, **options: Any) -> None:
        with self._writing():
            super().copy(*args, **options)

    def put(self, *args: Any, **options: Any) -> None:
        with self._writing():
            super().put(*args, **options)

    def pipe(self, *args: Any, **options: Any) -> None:
        with self._writing():
            super().pipe(*args, **options)

    def pipe_file(self, path: str, value: bytes, mode: str = "overwrite", **_: Any) -> None:
        with self.open(path, "xb" if mode == "create" else "wb") as file:
            file.write(value)

    def _open(self, path: str, mode: str = "rb", autocommit: bool = True, **_: Any) -> "_File":
        path = self._strip_protocol(path)
        with ExitStack() as loan:
            if mode == "rb":
                return _File(self, loan.enter_context(self._lender.reading()).open(path), path, loan)
            store = loan.enter_context(self._lender.writing(sync=not self._in_batch))
            if "r" not in mode:
                store.mkdir(self._parent(path), parents=True, exist_ok=True)
            if autocommit:
                return _File(self, store.open(path, mode), path, loan)
            if mode != "wb":
                raise ValueError("in a transaction, files can only be written whole: use the mode 'wb'")
            pending = posixpath.join(self._parent(path), f".sq-pending-{os.urandom(8).hex()}")
            return _File(self, store.open(pending, "xb"), path, loan)

    @property
    def _lender(self) -> Lender:
        return lender_for(*self._settings)

    @property
    def _in_batch(self) -> bool:
        return getattr(self._batch, "process", None) == os.getpid()

    @contextmanager
    def _writing(self) -> Iterator[OpenStore]:
        is_outermost = not self._in_batch
        with self._lender.writing(sync=is_outermost) as store:
            self._batch.process = os.getpid()
            try:
                yield store
            finally:
                if is_outermost:
                    self._batch.process = None


class _File(io.BufferedIOBase):
    """Keeps its loan of the store until it is closed."""

    def __init__(self, fs: SqFileSystem, file: BinaryIO, path: str, loan: ExitStack) -> None:
        self.fs = fs
        self.name = self.path = path
        self.mode = file.mode
        self._file = file
        self._loan = loan.pop_all()
        self._loan.callback(file.close)

    @property
    def size(self) -> int:
        position = self._file.tell()
        size = self._file.seek(0, os.SEEK_END)
        self._file.seek(position)
        return size

    def readable(self) -> bool:
        return self._file.readable()

    def writable(self) -> bool:
        return self._file.writable()

    def seekable(self) -> bool:
        return True

    def read(self, size: int | None = -1) -> bytes:
        return self._file.read(-1 if size is None or size < 0 else size)

    def read1(self, size: int = -1) -> bytes:
        return self._file.read(_COPY_SIZE if size < 0 else size)

    def readline(self, size: int | None = -1) -> bytes:
        return self._file.readline(-1 if size is None else size)

    def write(self, data: Any) -> int:
        return self._file.write(data)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def truncate(self, size: int | None = None) -> int:
        return self._file.truncate(size)

    def flush(self) -> None:
        self._file.flush()

    def close(self) -> None:
        with self._loan:
            super().close()

    def commit(self) -> None:
        """The end of an fsspec transaction, for a file that was written under another name."""
        self.close()
        with self.fs._writing() as store:
            store.rename(self._file.name, self.path)

    def discard(self) -> None:
        self.close()
        self.fs.rm_file(self._file.name)


def _restore(kind: type[SqFileSystem], store: str, profile: str, codec: str | None) -> SqFileSystem:
    return kind(store, profile=profile, codec=codec)


def _describe(store: OpenStore, path: str, *, listed: bool = False) -> dict[str, Any]:
    """In a listing, a link to a folder is no folder, so that no walk can loop or leave its top."""
    status = store.stat(path, follow_symlinks=False)
    link: dict[str, Any] = {"islink": stat.S_ISLNK(status.st_mode)}
    if link["islink"]:
        link["destination"] = store.readlink(path)
        with suppress(OSError):
            followed = store.stat(path)
            status = status if listed and stat.S_ISDIR(followed.st_mode) else followed
    return link | {
        "name": path,
        "type": _TYPES.get(stat.S_IFMT(status.st_mode), "other"),
        "size": status.st_size,
        "mode": status.st_mode,
        "uid": status.st_uid,
        "gid": status.st_gid,
        "mtime": status.st_mtime,
        "ino": status.st_ino,
    }
