"""A store as an fsspec filesystem: `sq://path/in/store::path/to/store`, or `sq://path::s3://bucket/store`."""

import errno
import io
import os
import posixpath
import shutil
import stat
import threading
from collections.abc import Container, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from typing import Any

from fsspec import AbstractFileSystem, FSMap
from fsspec.implementations.local import LocalFileSystem, make_path_posix
from fsspec.utils import stringify_path, tokenize

from ..crypto.password import Password
from ..host.urls import Url, distinct, is_url
from ..vfs.attributes import NOW
from . import patterns
from .fsspec_file import FsspecFile
from .fsspec_mapper import Mapper
from .moving import move_all
from .pool import StorePool, pool_for
from .store import OpenStore, store_path

_TYPES = {stat.S_IFREG: "file", stat.S_IFDIR: "directory"}
_COPY_SIZE = 1 << 20
_LOCAL = LocalFileSystem()


class SqFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """Holds nothing open, so it can be pickled, and used on both sides of a fork.

    Each change takes the store's one writer lock, waiting its turn, and is saved when the call returns or the
    file is closed. The store is made at the first write. Folders are made as files need them.
    With `at`, it shows that snapshot, and refuses every change.
    A `password` travels in its pickle, but is no part of its token.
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
        at: str | None = None,
        password: str | bytes | None = None,
        fo: str | None = None,
        target_protocol: str | None = None,
        target_options: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        """`fo` and the `target_` options are how fsspec passes on the second half of a chained URL."""
        super().__init__(**options)
        store = store or fo
        if not store:
            raise ValueError("name a store: sq://PATH::STORE, or the option store=STORE")
        path = _joined(os.fsdecode(store), target_protocol, target_options or {})
        self._settings = store_path(path), profile, codec, at
        self._password = password
        self._batch = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (type(self), *self._settings, self._password)

    def __dask_tokenize__(self) -> tuple[str | None, ...]:
        store, *rest = self._settings
        return distinct(store), *rest

    @property
    def fsid(self) -> str:
        store, _, _, at = self.__dask_tokenize__()
        return f"sq_{tokenize(store) if at is None else tokenize(store, at)}"

    @property
    def _fs_token(self) -> str:
        """What equality and hashes go by. The arguments will not do, as the store's path may be relative."""
        return str(tokenize(*self.__dask_tokenize__()))

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return [cls._strip_protocol(each) for each in path]
        names = stringify_path(path).removeprefix("sq://").split("/")
        return "/" + "/".join(name for name in names if name not in ("", "."))

    @contextmanager
    def batch(self) -> Iterator[None]:
        """Make this thread's changes under one lock and one save, and compress them together."""
        with self._writing():
            yield

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        with self._pool.reading() as store:
            return _describe(store, self._strip_protocol(path))

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        path = self._strip_protocol(path)
        with self._pool.reading() as store:
            paths = [path]
            if _describe(store, path)["type"] == "directory":
                paths = [posixpath.join(path, name) for name in store.listdir(path)]
            return [_describe(store, each, listed=each != path) for each in paths] if detail else paths

    def exists(self, path: str, **_: Any) -> bool:
        """False for a link that leads nowhere. Unlike fsspec's own, this does not take damage for absence."""
        with suppress(FileNotFoundError), self._pool.reading() as store:
            return store.exists(self._strip_protocol(path))
        return False

    def lexists(self, path: str, **_: Any) -> bool:
        return self._type_of(path) is not None

    def isdir(self, path: str) -> bool:
        return self._type_of(path) == "directory"

    def isfile(self, path: str) -> bool:
        return self._type_of(path) == "file"

    def walk(
        self,
        path: str,
        maxdepth: int | None = None,
        topdown: bool = True,
        on_error: Any = None,
        **options: Any,
    ) -> Any:
        """Unless told to, it leaves out only what is not there. `find`, `du` and `get` go by it."""
        return super().walk(path, maxdepth, topdown, on_error or _require_absence, **options)

    def islink(self, path: str) -> bool:
        return self.lexists(path) and self.info(path)["islink"]

    def glob(self, path: Any, maxdepth: int | None = None, **options: Any) -> Any:
        return patterns.glob(self, path, maxdepth, **options)

    def expand_path(
        self,
        path: Any,
        recursive: bool = False,
        maxdepth: int | None = None,
        assume_literal: bool = False,
        **_: Any,
    ) -> list[str]:
        return patterns.expand(self, path, recursive, maxdepth, literal=assume_literal)

    def get_mapper(self, root: str = "", *args: Any, **options: Any) -> FSMap:
        return Mapper(root, self, *args, **options)

    def created(self, path: str) -> datetime:
        """As for a local file on Linux, the last change to the inode."""
        return datetime.fromtimestamp(self.info(path)["created"], UTC)

    def modified(self, path: str) -> datetime:
        return datetime.fromtimestamp(self.info(path)["mtime"], UTC)

    def touch(self, path: str, truncate: bool = True, **options: Any) -> None:
        with self._writing() as store:
            if truncate or not self.exists(path):
                self.open(path, "wb", **options).close()
            else:
                store._set_attributes(self._strip_protocol(path), time=NOW)

    def chmod(self, path: str, mode: int) -> None:
        with self._writing() as store:
            store._set_attributes(self._strip_protocol(path), mode=mode)

    def link(self, src: str, dst: str, **_: Any) -> None:
        with self._writing() as store:
            store._link(*self._strip_protocol([src, dst]))

    def symlink(self, src: str, dst: str, **_: Any) -> None:
        """`src` starts at the store's top, as all paths do. The link is relative, so it holds in a mount too."""
        src, dst = self._strip_protocol([src, dst])
        with self._writing() as store:
            store.symlink(posixpath.relpath(src, store._real_path(self._parent(dst))), dst)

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

    def cp_file(self, path1: str, path2: str, followed: Container[str] | None = None, **_: Any) -> None:
        """With `followed`, any other link is copied as a link."""
        path1, path2 = self._strip_protocol([path1, path2])
        with self._writing() as store:
            if followed is not None and path1 not in followed and self.info(path1)["islink"]:
                destination = store.readlink(path1)
                store.mkdir(self._parent(path2), parents=True, exist_ok=True)
                if self.lexists(path2):
                    self._refuse_same(path1, path2, unless_link=True)
                    store.remove(path2)
                store.symlink(destination, path2)
            elif self.isdir(path1):
                self.makedirs(path2, exist_ok=True)
            else:
                self._refuse_same(path1, path2)
                with self._open(path1) as source, self._open(path2, "wb") as target:
                    shutil.copyfileobj(source, target, _COPY_SIZE)

    def mv(
        self, path1: Any, path2: Any, recursive: bool = False, maxdepth: int | None = None, **_: Any
    ) -> None:
        """Always by renaming, so a folder moves whole. `recursive` and `maxdepth` only bear on a glob."""
        with self._writing() as store:
            if isinstance(path2, list):
                sources = path1 if isinstance(path1, list) else self.expand_path(path1)
                moves = list(zip(self._strip_protocol(sources), self._strip_protocol(path2), strict=True))
            else:
                moves = self._moves(path1, stringify_path(path2), recursive, maxdepth)
            move_all(store, moves)

    def copy(self, path1: Any, path2: Any, recursive: bool = False, *args: Any, **options: Any) -> None:
        maxdepth = args[0] if args else options.get("maxdepth")
        with self._writing():
            if not isinstance(path1, list) and not isinstance(path2, list):
                self._refuse_same(path1, path2)
            followed = self._followed(path1) if recursive else None
            paths = patterns.pair(self, path1, self, path2, recursive, maxdepth)
            super().copy(*paths, recursive, *args, followed=followed, **options)

    def get(self, rpath: Any, lpath: Any, recursive: bool = False, *args: Any, **options: Any) -> None:
        followed = self._followed(rpath) if recursive else None
        paths = patterns.pair(self, rpath, _LOCAL, lpath, recursive, _maxdepth(args, options))
        super().get(*paths, recursive, *args, followed=followed, **options)

    def get_file(
        self,
        rpath: str,
        lpath: Any = None,
        *args: Any,
        followed: Container[str] | None = None,
        **options: Any,
    ) -> None:
        """With `followed`, any other link arrives as a link."""
        if isinstance(lpath, str | os.PathLike):
            lpath = make_path_posix(os.fspath(lpath))
        if followed is not None and self._strip_protocol(rpath) not in followed:
            destination = self.info(rpath).get("destination")
            # Nothing is written through a link that an earlier call brought.
            if os.path.islink(lpath) or (destination and os.path.isfile(lpath)):
                os.unlink(lpath)
            if destination:
                os.makedirs(os.path.dirname(lpath) or ".", exist_ok=True)
                os.symlink(destination, lpath)
                return
        super().get_file(rpath, lpath, *args, **options)

    def put(self, *args: Any, **options: Any) -> None:
        self._put(*args, **options)

    def put_file(self, lpath: Any, rpath: str, *args: Any, **options: Any) -> None:
        with self._writing():
            super().put_file(make_path_posix(os.fspath(lpath)), rpath, *args, **options)

    def pipe(self, *args: Any, **options: Any) -> None:
        with self._writing():
            super().pipe(*args, **options)

    def pipe_file(self, path: str, value: bytes, mode: str = "overwrite", **_: Any) -> None:
        content = memoryview(value).cast("B")  # what is not bytes must fail before the file is emptied
        with self.open(path, "xb" if mode == "create" else "wb") as file:
            file.write(content)

    def write_text(
        self,
        path: str,
        value: str,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
        **_: Any,
    ) -> int:
        """Encodes first, so that a failure leaves the file as it was."""
        buffer = io.BytesIO()
        with io.TextIOWrapper(buffer, encoding, errors, newline, write_through=True) as text:
            count = text.write(value)
            self.pipe_file(path, buffer.getvalue())
        return count

    def _put(self, lpath: Any, rpath: Any, recursive: bool = False, *args: Any, **options: Any) -> None:
        with self._writing():
            paths = patterns.pair(_LOCAL, lpath, self, rpath, recursive, _maxdepth(args, options))
            super().put(*paths, recursive, *args, **options)

    def _moves(self, path1: Any, path2: str, recursive: bool, maxdepth: int | None) -> list[tuple[str, str]]:
        """Where fsspec's `copy` would put each source."""
        target = self._strip_protocol(path2)
        if isinstance(path1, list):
            sources = [each for path in path1 for each in self._matches(path, recursive, maxdepth)]
            return [(each, posixpath.join(target, posixpath.basename(each))) for each in _outermost(sources)]
        source = self._strip_protocol(path1)
        if not self.lexists(source):
            sources = _outermost(self._matches(source, recursive, maxdepth))
            base = posixpath.commonpath([posixpath.dirname(each) for each in sources] or ["/"])
            return [(each, posixpath.join(target, posixpath.relpath(each, base))) for each in sources]
        info = self.info(source)
        is_folder = info["type"] == "directory" and not info["islink"]
        if source == target or (is_folder and self._is_same(source, target)):
            return []
        means_contents = is_folder and stringify_path(path1).endswith("/")
        if not means_contents and (path2.endswith("/") or self.isdir(target)):
            target = posixpath.join(target, posixpath.basename(source))
        return [(source, target)]

    def _matches(self, path: Any, recursive: bool, maxdepth: int | None) -> list[str]:
        path = self._strip_protocol(path)
        if self.lexists(path):
            return [path]
        pattern = path + "/*" if path.endswith("/**") else path
        found = self.glob(pattern, maxdepth, detail=True) if patterns.is_pattern(self, path) else {}
        if not found:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path)
        return [name for name, info in found.items() if recursive or info["type"] != "directory"]

    def _followed(self, path: Any) -> set[str]:
        """A recursive copy follows only the links that it was given, if they lead somewhere."""
        return {each for each in self.expand_path(path) if self.isdir(each) or self.isfile(each)}

    def _type_of(self, path: str) -> str | None:
        try:
            return str(self.info(path)["type"])
        except OSError as error:
            _require_absence(error)
        return None

    def _is_same(self, path1: str, path2: str) -> bool:
        return (
            self.lexists(path1) and self.lexists(path2) and self.info(path1)["ino"] == self.info(path2)["ino"]
        )

    def _refuse_same(self, path1: str, path2: str, *, unless_link: bool = False) -> None:
        if self._is_same(path1, path2) and not (unless_link and self.info(path2)["islink"]):
            raise OSError(errno.EINVAL, "it cannot be copied onto itself", path2)

    def _open(self, path: str, mode: str = "rb", autocommit: bool = True, **_: Any) -> FsspecFile:
        path = self._strip_protocol(path)
        with ExitStack() as loan:
            if mode == "rb":
                return FsspecFile(self, loan.enter_context(self._pool.reading()).open(path), path, loan)
            store = loan.enter_context(self._pool.writing(sync=not self._in_batch))
            if "r" not in mode:
                store.mkdir(self._parent(path), parents=True, exist_ok=True)
            if autocommit:
                return FsspecFile(self, store.open(path, mode), path, loan)
            if mode != "wb":
                raise ValueError("in a transaction, files can only be written whole: use the mode 'wb'")
            pending = posixpath.join(self._parent(path), f".sq-pending-{os.urandom(8).hex()}")
            return FsspecFile(self, store.open(pending, "xb"), path, loan)

    @property
    def _pool(self) -> StorePool:
        return pool_for(*self._settings, Password(self._password))

    @property
    def _in_batch(self) -> bool:
        return getattr(self._batch, "process", None) == os.getpid()

    @contextmanager
    def _writing(self) -> Iterator[OpenStore]:
        is_outermost = not self._in_batch
        with self._pool.writing(sync=is_outermost) as store:
            self._batch.process = os.getpid()
            try:
                yield store
            finally:
                if is_outermost:
                    self._batch.process = None


def _require_absence(error: OSError) -> None:
    """fsspec's own methods would take a dead server or a failing disk for it."""
    if error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG):
        raise error


def _joined(store: str, protocol: str | None, options: dict[str, Any]) -> str:
    """fsspec has taken a chained URL apart: the protocol is off, and a host and a login are among the options."""
    if isinstance(store, Url) or (protocol in (None, "file", "local") and not is_url(store)):
        return store
    if "target_protocol" in options:
        raise ValueError("a store is read from its own URL; leave out what is chained after that")
    if is_url(store):
        return Url(store, options)
    host = options.get("host", "") if protocol in ("sftp", "ssh") else ""
    return Url(f"{protocol}://{f'[{host}]' if ':' in host else host}{store}", options)


def _restore(
    kind: type[SqFileSystem],
    store: str,
    profile: str,
    codec: str | None,
    at: str | None = None,
    password: str | bytes | None = None,
) -> SqFileSystem:
    return kind(store, profile=profile, codec=codec, at=at, password=password)


def _maxdepth(args: tuple[Any, ...], options: dict[str, Any]) -> int | None:
    """Among the last arguments of `get` and `put`, where it follows the callback."""
    depth: int | None = args[1] if len(args) > 1 else options.get("maxdepth")
    return depth


def _outermost(paths: list[str]) -> list[str]:
    """Without those that move with a folder above them."""
    kept: list[str] = []
    for path in sorted(set(paths), key=lambda each: each.split("/")):
        if not (kept and path.startswith(kept[-1] + "/")):
            kept.append(path)
    return kept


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
        "created": status.st_ctime,
        "mtime": status.st_mtime,
        "nlink": status.st_nlink,
        "ino": status.st_ino,
    }
