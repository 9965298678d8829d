"""Rebuilds a segment in plain Python, to the same bytes as native/_reflate.c."""

from .matcher import Matcher
from .notes import Notes, require
from .tokens import Predictor
from .trees import read_header
from .writer import END_OF_BLOCK, FIXED_LENGTHS, Spelling, Writer, spell_match

_MAX_BLOCKS = 4096


def rebuild(notes: bytes, window: bytes, plain: bytes, length: int) -> bytes:
    matcher = Matcher(window + plain, int.from_bytes(notes[1:3], "little"))
    return _Rebuilder(Notes(notes[3:]), matcher, len(window)).run(length)


class _Rebuilder:
    def __init__(self, notes: Notes, matcher: Matcher, start: int) -> None:
        self._notes = notes
        self._matcher = matcher
        self._data = matcher.data
        self._usual_tokens = matcher.usual_tokens
        self._before = 0  # 1 after a stored block, 2 after an empty one
        self._out = Writer()
        self._predictor = Predictor(notes, matcher)
        self._predictor.skip(start)

    def run(self, length: int) -> bytes:
        notes, starts_inside = self._notes, 0
        if notes.flag("resumed"):
            count = notes.raw(3)
            self._out.put(notes.raw(count), count)
            starts_inside = notes.flag("starts inside")
        for number in range(_MAX_BLOCKS):
            last = self._block(opens=number > 0 or not starts_inside)
            if last or len(self._out.whole_bytes) > length:
                break
        require(last and len(self._out.whole_bytes) == length)
        return bytes(self._out.whole_bytes)

    def _block(self, opens: bool) -> bool:
        """Write one block, and tell whether it is the segment's last."""
        notes, out, start = self._notes, self._out, self._predictor.at
        if self._before == 2 and notes.flag("forgets"):
            self._matcher.floor = start
        stored, header = notes.flag("stored", self._before), None
        if stored:
            left = len(self._data) - start
            size = notes.number("size") if notes.flag("stops short", 1) else left
            padding = notes.expected(0, 7, "padded")
            require(size <= min(left, 0xFFFF))
            self._predictor.skip(size)
        else:
            spelled = self._spelled_tokens()
            counts = [0] * len(FIXED_LENGTHS)
            for code, _, _ in spelled:
                counts[code] += 1
            header = read_header(notes, counts)
        self._before = stored + (stored and not size)

        at_end = self._predictor.at == len(self._data)
        final = at_end ^ notes.flag("final", at_end)
        last = at_end and not notes.flag("goes on")
        ends_inside = last and not stored and notes.flag("ends inside")

        if opens:
            out.put(final | (0 if stored else 2 if header else 1) << 1, 3)
            if header:
                out.put_header(header)
        if stored:
            out.put_stored(self._data[start : start + size], padding)
        else:
            out.put_tokens(
                spelled[:-1] if ends_inside else spelled, header.lengths if header else FIXED_LENGTHS
            )
        if last and final and not ends_inside:
            out.pad(notes.expected(0, 7, "padded"))
        return last

    def _spelled_tokens(self) -> list[Spelling]:
        """A block's tokens, and its end."""
        notes, predictor = self._notes, self._predictor
        wanted = None
        if notes.flag("stops short", 0):
            if notes.flag("unusual"):
                self._usual_tokens = notes.number("tokens")
            wanted = self._usual_tokens
        spelled: list[Spelling] = []
        count = 0
        while count != wanted and predictor.at < len(self._data):
            byte, token = self._data[predictor.at], predictor.next_token()
            spelled += spell_match(token) if token.distance else [(byte, 0, 0)]
            count += 1
        require(wanted in (None, count))
        return [*spelled, (END_OF_BLOCK, 0, 0)]
