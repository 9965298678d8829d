"""Any other protocol that fsspec knows. It has no conditional write, so replacing only looks first."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from fsspec import available_protocols
from fsspec.core import url_to_fs

from ..urls import Url
from .bucket import Bucket, Passing, Refused, Reply, cause_of, missing


class Other(Bucket):
    def __init__(self, url: Url) -> None:
        if url.scheme not in available_protocols():
            raise Refused(f"fsspec does not know {url.scheme}://; use s3://, sftp:// or https://")
        options = {**url.options, "skip_instance_cache": True, "use_listings_cache": False}
        self._writing = threading.Lock()  # a filesystem has one transaction
        try:
            with _translated():
                self._fs, self._top = url_to_fs(url.whole, **options)
        except ImportError as error:
            raise Refused(f"fsspec needs another package for {url.scheme}://: {error}") from None

    def read(self, name: str, offset: int, length: int) -> Reply:
        with _translated():
            about = self._fs.info(self._path(name))
            if about["type"] != "file":
                raise missing(name)
            stop = min(offset + length, size := about["size"])
            data = self._fs.cat_file(self._path(name), start=offset, end=stop) if offset < stop else b""
            return Reply(data, size, str(self._fs.ukey(self._path(name))))

    def sizes(self, folder: str) -> dict[str, int]:
        with suppress(FileNotFoundError), _translated():
            listed = self._fs.ls(self._path(folder), detail=True)
            return {each["name"].rstrip("/").rpartition("/")[2]: each["size"] or 0 for each in listed}
        return {}

    def write(self, name: str, parts: Iterable[bytes], size: int) -> None:
        with self._writing, _translated():
            self._fs.makedirs(self._fs._parent(self._path(name)), exist_ok=True)
            with self._fs.transaction, self._fs.open(self._path(name), "wb") as file:
                for data in parts:
                    file.write(data)

    def replace(self, name: str, version: str | None, parts: Iterable[bytes], size: int) -> bool:
        if is_as_expected := self.version(name) == version:
            self.write(name, parts, size)
        return is_as_expected

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError), _translated():
            self._fs.rm_file(self._path(name))

    def _path(self, name: str) -> str:
        return f"{self._top.rstrip('/')}/{name}" if name else str(self._top)


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, ImportError):
        raise
    except (ConnectionError, TimeoutError) as error:
        raise Passing(cause_of(error)) from None
    except Exception as error:  # each library has its own
        raise Refused(f"the request failed ({type(error).__name__})") from None
