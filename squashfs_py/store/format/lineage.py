"""A store's identity: which writers made it what it is, and what it was when a copy last wrote it."""

import zlib
from typing import NamedTuple

from sqcodecs import varint
from sqcodecs.errors import CorruptDataError

from ...crypto.cipher import MasterKey

PREFIX = "sq.id."
TOKEN_SIZE = 8
MAX_STEPS = 1024
MAX_SIZE = 1 << 16

# The flags of a step.
GUESSED = 1  # it stands for all that writers did who kept no lineage
PACKED = 2  # its writer set times as it liked, so they do not show what it changed
LOSSY = 4  # a repair that could not bring back every name
PROVISIONAL = 8  # other stores may have its token, and its writer has yet to replace that
_REACH_SHIFT = 4

_MAGIC = b"sqpyline"
_FINGERPRINT_SIZE = 16


class Step(NamedTuple):
    """The work of one writer."""

    token: bytes
    commits: int = 0
    flags: int = 0

    def may_have_lost(self, distance: int) -> bool:
        """Anything of the state that many commits before it."""
        reach = self.flags >> _REACH_SHIFT
        return bool(self.flags & LOSSY) and (not reach or distance < reach - 1)


def lossy_after(distance: int) -> int:
    """The flags of a repair that has taken all names from a copy, made that many commits before it."""
    return LOSSY | (max(0, distance) + 1) << _REACH_SHIFT


class Point(NamedTuple):
    """A moment in a store's history: so many commits into a step."""

    place: int  # of that step, among all that there have been
    step: Step


class Receipt(NamedTuple):
    """What a copy knew of the state that it brought."""

    steps: int  # how many of the lineage's came with it, dropped ones too
    next_inode: int
    next_record: int
    next_pack: int
    next_run: int  # the source's
    percent: int  # of the source's parity
    place: int  # a hash of where the source was, if its identity was a guess
    was_plain: int  # 1 if the source, or the first in a line of copies, was not encrypted
    fingerprint: int


class Lineage(NamedTuple):
    root: bytes  # the token of the very first step
    steps: tuple[Step, ...]
    base: int  # the sequence number at which the last step began
    dropped: int = 0  # steps before these
    former: tuple[bytes, ...] = ()  # other tokens that this folder has been known by
    receipt: Receipt | None = None

    @classmethod
    def starting_with(cls, step: Step) -> "Lineage":
        return cls(step.token, (step,), 0)

    @property
    def name(self) -> str:
        return PREFIX + self.steps[-1].token.hex()

    @property
    def length(self) -> int:
        return self.dropped + len(self.steps)

    @property
    def own_steps(self) -> tuple[Step, ...]:
        """Those that were taken in this folder, rather than brought by a copy."""
        return self.steps[max(0, self.receipt.steps - self.dropped) :] if self.receipt else self.steps

    @property
    def names(self) -> tuple[bytes, ...]:
        return (*self.former, *(step.token for step in self.own_steps))

    @property
    def as_received(self) -> "Lineage":
        count = self.receipt.steps - self.dropped if self.receipt else 0
        return self._replace(steps=self.steps[:count]) if count > 0 else self

    @property
    def last_point(self) -> Point:
        at = max((at for at, step in enumerate(self.steps) if step.commits), default=0)
        return Point(self.dropped + at, self.steps[at])

    def has_passed(self, point: Point) -> bool:
        if point.step.flags & PROVISIONAL or not self.dropped <= point.place < self.length:
            return False
        step = self.steps[point.place - self.dropped]
        return step.token == point.step.token and step.commits >= point.step.commits

    def commits_between(self, point: Point, place: int) -> int:
        """From that point to the start of the step at that place."""
        steps = self.steps[max(0, point.place - self.dropped) : place - self.dropped]
        return sum(step.commits for step in steps) - point.step.commits

    def sequence_at(self, point: Point) -> int:
        """In this folder, of a point that it has passed. 0 for one from before the last copy into it."""
        later = self.steps[point.place - self.dropped : -1]
        if len(later) < len(self.own_steps):
            return max(0, self.base - sum(step.commits for step in later) + point.step.commits)
        is_received = point == self.as_received.last_point
        return max(0, self.base - sum(step.commits for step in self.own_steps[:-1])) if is_received else 0

    def at(self, sequence: int) -> "Lineage | None":
        """As of that commit. None if it lies before all that this knows."""
        steps, base = self.steps, self.base
        for _ in self.own_steps[1:]:
            if sequence < base:
                steps, base = steps[:-1], base - steps[-2].commits
        if not 0 <= base <= sequence:
            return None
        return self._replace(steps=(*steps[:-1], steps[-1]._replace(commits=sequence - base)), base=base)

    def followed_by(self, step: Step, base: int) -> "Lineage":
        steps = (*self.steps, step)
        excess = max(0, len(steps) - MAX_STEPS)
        return self._replace(steps=steps[excess:], base=base, dropped=self.dropped + excess)

    def replacing(self, tokens: tuple[bytes, ...]) -> "Lineage":
        known = set(self.names)
        return self._replace(
            former=(*self.former, *(token for token in tokens if token not in known))[-MAX_STEPS:]
        )

    def to_file(self, key: MasterKey | None) -> bytes:
        receipt = self.receipt
        body = self.root + varint.pack(self.base, self.dropped, len(self.steps), len(self.former))
        body += b"".join(token + varint.pack(commits, flags) for token, commits, flags in self.steps)
        body += b"".join(self.former)
        if receipt:
            body += varint.pack(*receipt[:-1]) + receipt.fingerprint.to_bytes(_FINGERPRINT_SIZE, "little")
        body = _MAGIC + (key.for_notes.box(body, _MAGIC) if key else body)
        return body + zlib.crc32(body).to_bytes(4, "little")


def from_file(data: bytes, key: MasterKey | None) -> Lineage | None:
    """None unless it is whole, and this store's if that has a key."""
    if not data.startswith(_MAGIC) or zlib.crc32(data[:-4]).to_bytes(4, "little") != data[-4:]:
        return None
    body = data[len(_MAGIC) : -4]
    try:
        return _parse((key.for_notes.unbox(body, _MAGIC) or b"") if key else body)
    except CorruptDataError:
        return None


def _parse(body: bytes) -> Lineage | None:
    (base, dropped, count, former_count), at = varint.unpack(body, TOKEN_SIZE, 4)
    if not 0 < count <= MAX_STEPS or former_count > MAX_STEPS:
        return None
    steps = []
    for _ in range(count):
        numbers, end = varint.unpack(body, at + TOKEN_SIZE, 2)
        steps.append(Step(body[at : at + TOKEN_SIZE], *numbers))
        at = end
    end = at + former_count * TOKEN_SIZE
    former = tuple(body[start : start + TOKEN_SIZE] for start in range(at, end, TOKEN_SIZE))
    receipt = None
    if end < len(body):
        numbers, at = varint.unpack(body, end, len(Receipt._fields) - 1)
        end = at + _FINGERPRINT_SIZE
        receipt = Receipt._make([*numbers, int.from_bytes(body[at:end], "little")])
    if end != len(body) or (receipt and not 0 < receipt.steps < dropped + count):
        return None
    return Lineage(body[:TOKEN_SIZE], tuple(steps), base, dropped, former, receipt)
