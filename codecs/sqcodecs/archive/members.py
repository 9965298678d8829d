"""What follows the description: one member for each file with content of its own."""

from collections.abc import Iterator
from typing import NamedTuple

from ..errors import CorruptDataError
from ..frame.blob import decode_blob
from ..frame.blocks import Block, read_blob
from ..frame.tally import Tally
from ..frame.wire import Reader
from .description import MAX_DESCRIPTION, Entry, unpack_entries

# The number that opens a member.
BLOB = 0
UNREAD = 1  # the file could not be read, and is left out
FIRST_COPY = 2  # plus the position of the earlier member that has the same content


class Item(NamedTuple):
    entry: Entry
    copy_of: bytes | None = None  # the path of an earlier file with the same content


def read_tree(reader: Reader, description_tally: Tally) -> Iterator[Item | Block | None]:
    """Yield each entry. One that has a blob is followed by the blocks, and then by None."""
    description = b"".join(decode_blob(reader, 1, description_tally, MAX_DESCRIPTION))
    if not description:
        raise CorruptDataError("damaged: the tree has no root")
    members: list[bytes] = []
    unread: set[bytes] = set()
    originals: set[int] = set()
    for entry in unpack_entries(description):
        if not entry.has_content:
            if not (entry.is_hard_link and entry.target in unread):
                yield Item(entry)
            continue
        lead = reader.number()
        if lead == BLOB:
            originals.add(len(members))
            yield Item(entry)
            yield from read_blob(reader)
            yield None
        elif lead == UNREAD:
            unread.add(entry.path)
        elif lead - FIRST_COPY in originals:
            yield Item(entry, members[lead - FIRST_COPY])
        else:
            raise CorruptDataError("damaged: a file is a copy of one that is not there")
        members.append(entry.path)
