"""What the index holds: the rows, and the limits on their values."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

ROOT = 1  # the inode number of the top directory

MAX_NUMBER = (1 << 48) - 1  # of an inode, a record or a pack
MAX_FILE_SIZE = 1 << 50
MAX_NAME = 255
MAX_TARGET = 4095
MAX_XATTRS = 96 << 10  # all of one inode's names and values together
MAX_LINKS = (1 << 32) - 1
MAX_TIME = (1 << 34) * 10**9  # either side of 1970: about 544 years
MIN_CHUNK_SHIFT, MAX_CHUNK_SHIFT = 12, 24
TAIL_MASK = (1 << 32) - 1
STATE_NUMBERS = 6
STRAY = -1  # in place of a pack's live bytes: no commit accounts for it, so it is kept


class Inode(NamedTuple):
    mode: int
    uid: int
    gid: int
    links: int
    size: int
    atime: int  # nanoseconds since 1970, as are the next two
    mtime: int
    ctime: int
    held: int = 0  # bytes of `size` that are not holes
    head: int = 0  # the record of the first chunk; 0 for a hole
    tail_sum: int = 0  # of the other chunks' record ids, so that a row that went missing shows
    chunk_shift: int = 20  # chunks span 2 ** chunk_shift bytes
    policy: int = 0  # see store.format.policy_ids
    parent: int = 0  # of a directory
    device: int = 0
    target: bytes = b""  # of a symbolic link
    xattrs: bytes = b""  # see index.xattrs


# From all of its fields, in a third of the time that `Inode` takes. Copying a tree in makes six for each file.
as_inode: Callable[[tuple[Any, ...]], Inode] = partial(tuple.__new__, Inode)


class Record(NamedTuple):
    """Where a record lies, and how many chunks and other records need it."""

    pack: int
    offset: int
    length: int  # header and payload
    size: int  # of the content
    policy_id: int
    references: int


class Stack(NamedTuple):
    """A patch, with those below it."""

    base: int
    depth: int  # how many they are
    load: int  # their lengths together

    def topped(self, top: int, length: int) -> "Stack":
        """With one more patch, of that length, over this stack's `top`."""
        return Stack(top, self.depth + 1, self.load + length)


UNPATCHED = Stack(0, 0, 0)


class State(NamedTuple):
    """The counters that every commit carries."""

    sequence: int = 0
    next_inode: int = ROOT + 1
    next_record: int = 1
    next_pack: int = 1
    image_pack: int = 0  # holds the newest full copy of the tree
    closed: int = 0  # 1 if the writer ended in order
    link: int = 0  # the salt of the pack with the commit that the next one follows, or 0 if that is not told

    @classmethod
    def from_numbers(cls, numbers: Sequence[int]) -> "State":
        return cls._make([*numbers[:-1], numbers[-1] & 1, numbers[-1] >> 1])

    @property
    def numbers(self) -> tuple[int, ...]:
        """As it is stored."""
        return *self[:-2], self.closed | self.link << 1

    def may_follow(self, before: "State") -> bool:
        """Of a commit, as it is stored."""
        return not (self.link and before.link) or self.link == before.link


def is_valid_name(name: bytes) -> bool:
    return name not in (b"", b".", b"..") and b"/" not in name and b"\0" not in name


def are_valid_names(names: Sequence[bytes]) -> bool:
    """As `is_valid_name`, but for hundreds at once."""
    joined = b"".join(names)
    return b"/" not in joined and b"\0" not in joined and {b"", b".", b".."}.isdisjoint(names)


def clamp_time(nanoseconds: int) -> int:
    return nanoseconds if -MAX_TIME <= nanoseconds <= MAX_TIME else MAX_TIME if nanoseconds > 0 else -MAX_TIME
