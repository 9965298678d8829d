"""What is sound in the index.db that is being replaced."""

import errno
import os
import shutil
import stat
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from typing import Any

from ...crypto.cipher import MasterKey
from ...errors import DamagedError, UnsupportedError
from ...host.disk import Disk
from ...index import manifest
from ...index.database import MANIFEST
from ...index.protected import IndexParity
from ...index.schemas import IMAGE_TABLES, INODES, RECORDS
from ...index.sorted_map import Saved
from ...index.tables import SCHEMAS, Index
from ...store import layout
from ...store.format.packs import Packs
from .layers import Remains
from .ranges import Segment
from .survey import Survey

_CACHE = 8 << 20


class OldIndex:
    def __init__(self, index: Index) -> None:
        self.state = index.saved_state
        self.close = index.database.close
        self._index = index
        self._runs = manifest.unpack(index.database.read(MANIFEST), SCHEMAS).tables

    @classmethod
    def open(cls, path: str, key: MasterKey | None, parity: IndexParity) -> "OldIndex | None":
        """None if it cannot be read at all. One from a later release is refused."""
        try:
            return cls(layout.open_index(path, _CACHE, key, parity))
        except DamagedError:
            return None
        except UnsupportedError as error:
            raise UnsupportedError(
                f"{error} (if no later release has touched the store, move index.db out of it and repair again)"
            ) from None
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            return None

    def segments(self) -> Iterator[Segment]:
        for table in IMAGE_TABLES:
            runs = self._runs[table]
            bounds = [(table,), *[(table, first) for first, _ in runs[1:]], (table + 1,)]
            if not runs:
                yield Segment((table,), (table + 1,))
            for (_, saved), low, high in zip(runs, bounds, bounds[1:], strict=False):
                rows = self._read(table, saved)
                if rows and low <= (table, rows[0][0]) and (table, rows[0][-1]) < high:
                    yield Segment(low, high, table, *rows)

    def rows(self, table: int) -> Iterator[tuple[Any, Any]]:
        for _, saved in self._runs[table]:
            yield from zip(*self._read(table, saved) or (), strict=True)

    def get(self, table: int, key: int) -> Any:
        """None if there is no such row, or it cannot be read."""
        with suppress(DamagedError, OSError):
            return self._index.tables[table].get(key)
        return None

    def had_dropped(self, record_id: int) -> bool:
        with suppress(DamagedError, OSError):
            return record_id < self.state.next_record and self._index.records.get(record_id) is None
        return False

    def is_foreign(self, packs: Packs, survey: Survey) -> bool:
        """Whether it belongs to another store: it shares no inode with any image, and contradicts the packs."""
        images = [layer for layer in survey.layers if layer.is_image]
        for layer in images:
            for segment in filter(None, Remains(packs, layer).segments()):
                rows = (
                    zip(segment.keys, segment.values, strict=True) if segment.table == INODES.number else ()
                )
                if any(self.get(INODES.number, number) == inode for number, inode in rows):
                    return False
        for record_id, record in self.rows(RECORDS.number):
            if (place := survey.places.get(record_id)) and place.size != record.size:
                return True
        return any(
            layer.last and layer.pack == self.state.image_pack and not layer.is_image
            for layer in survey.layers
        )

    def _read(self, table: int, saved: Saved) -> tuple[list[Any], Any] | None:
        with suppress(DamagedError, OSError):
            return SCHEMAS[table].unpack_rows(self._index.read_run(saved))
        return None


def set_aside(path: str, disk: Disk) -> list[str]:
    """Returns the new names of index.db and of what SQLite keeps beside it. The index keeps its old name too."""
    names = (f"index.old{number or ''}" for number in count())
    taken = {name.partition("-")[0] for name in os.listdir(path)}
    name = next(name for name in names if name not in taken)
    kept = []
    for suffix in "", "-journal", "-wal", "-shm":
        source, target = os.path.join(path, layout.INDEX + suffix), os.path.join(path, name + suffix)
        if not os.path.lexists(source):
            continue
        if not stat.S_ISREG(os.lstat(source).st_mode) or suffix:
            disk.rename(source, target)
        else:
            try:
                os.link(source, target)
            except OSError:  # not every filesystem has hard links
                with open(source, "rb") as reading, open(disk.create(target), "wb") as writing:
                    shutil.copyfileobj(reading, writing)
                    writing.flush()
                    disk.sync(writing.fileno())
        kept.append(name + suffix)
    disk.sync_folder(path)
    return kept
