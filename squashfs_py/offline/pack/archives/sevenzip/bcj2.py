"""BCJ2 moves the targets of x86 calls and jumps to streams of their own. A range coder says which were moved."""

import re
from collections.abc import Iterator

from ..member import Read, exactly
from ..stream import Stream

_BRANCH = re.compile(rb"[\xe8\xe9]|\x0f[\x80-\x8f]")
_CALL, _JUMP = 0xE8, 0xE9
_ONE_BITS, _RATE = 11, 5  # the scale of a probability, and how fast it adapts


class _Flags:
    def __init__(self, read: Read) -> None:
        self._read = read
        self._code = int.from_bytes(exactly(read, 5)[1:], "big")
        self._range = 0xFFFFFFFF
        self._odds = [1 << _ONE_BITS - 1] * 258

    def next(self, context: int) -> bool:
        if self._range < 1 << 24:
            self._range <<= 8
            self._code = (self._code << 8 | exactly(self._read, 1)[0]) & 0xFFFFFFFF
        odds = self._odds[context]
        bound = (self._range >> _ONE_BITS) * odds
        if self._code < bound:
            self._range = bound
            self._odds[context] = odds + ((1 << _ONE_BITS) - odds >> _RATE)
            return False
        self._range -= bound
        self._code -= bound
        self._odds[context] = odds - (odds >> _RATE)
        return True


def decode(size: int, main: Stream, calls: Stream, jumps: Stream, flags: Stream) -> Iterator[bytes]:
    was_moved = _Flags(flags.read).next
    out = bytearray(1)  # starts with the last byte of what went before
    origin = -1  # the position of that byte
    while data := main.some():
        at = 0
        while at < len(data):
            if out[-1] == 0x0F and data[at] >> 4 == 8:
                end = at + 1
            elif found := _BRANCH.search(data, at):
                end = found.end()
            else:
                out += data[at:]
                break
            out += data[at:end]
            at, opcode, here = end, out[-1], origin + len(out)
            if here < size and was_moved(out[-2] if opcode == _CALL else 256 + (opcode != _JUMP)):
                target = int.from_bytes(exactly((calls if opcode == _CALL else jumps).read, 4), "big")
                out += (target - here - 4 & 0xFFFFFFFF).to_bytes(4, "little")
        yield bytes(out[1:])
        origin += len(out) - 1
        del out[:-1]
