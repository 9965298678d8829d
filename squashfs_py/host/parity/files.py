"""Finding a file's sidecar, and laying what it heals over the file's bytes."""

import errno
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

from ..backend import is_bad_medium
from ..objects import Objects
from .shape import SECTOR
from .sidecar import Read, Sidecar

SUFFIX = ".parity"


@contextmanager
def sidecar_of(objects: Objects, name: str) -> Iterator[Sidecar | None]:
    """None if there is none that can be used. A shortage, which says nothing about that, is raised."""
    with ExitStack() as stack:
        sidecar = None
        for _ in range(2):  # one failure of the disk may pass
            try:
                sidecar = Sidecar.of(stack.enter_context(objects.open(name + SUFFIX)))
            except OSError as error:
                if is_bad_medium(error):
                    continue
                if error.errno not in (errno.ENOENT, errno.EACCES, errno.EPERM):
                    raise
            break
        yield sidecar


def read_healed(read: Read, healed: Mapping[int, bytes], offset: int, length: int) -> bytes:
    """The disk is not asked for the sectors that are in `healed`: it may take seconds to refuse each."""
    parts, end = [], offset + length
    for sector in range(offset // SECTOR, -(-end // SECTOR)):
        if (data := healed.get(sector)) is not None:
            start = sector * SECTOR
            if offset < start:
                parts.append(read(offset, start - offset).ljust(start - offset, b"\0"))
                offset = start
            parts.append(data[offset - start : end - start])
            offset += len(parts[-1])
    if offset < end:
        parts.append(read(offset, end - offset))
    return b"".join(parts)
