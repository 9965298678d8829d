"""Predicts each token, and corrects it where the notes say so."""

from .matcher import CREDIT_PER_BYTE, LITERAL, LONGEST, WINDOW, Matcher, Token
from .notes import Notes, require

_CALM = 256  # after so many hits, one tally serves all tokens
_TOO_FAR = 4096


class Predictor:
    def __init__(self, notes: Notes, matcher: Matcher) -> None:
        self.at = 0
        self._notes = notes
        self._matcher = matcher
        self._hits = _CALM
        self._ahead = LITERAL  # the match at `at`, if looking ahead has found it

    def skip(self, size: int) -> None:
        """Step over bytes that have no tokens."""
        self._matcher.index(self.at, self.at + size)
        self.at += size
        self._ahead = LITERAL

    def next_token(self) -> Token:
        notes, matcher, at = self._notes, self._matcher, self.at
        found = self._ahead if self._ahead.distance else matcher.search(at, 2)
        matcher.index(at, at + 1)
        ahead = LITERAL
        doubt = 0  # why a match that was found is not expected
        if not self._is_worthwhile(found):
            doubt = 3
        elif found.length < matcher.effort.lazy:
            ahead = matcher.search(at + 1, found.length)
            doubt = min(ahead.length - found.length, 2) if ahead.distance else 0

        if self._hits < _CALM:
            far = sum(found.distance > bound for bound in (128, 1024, _TOO_FAR))
            missed = notes.flag("missed", _length_class(found), far, doubt, self._hits == 0)
        else:
            missed = notes.flag("calm")
        token = self._correction(found, not doubt) if missed else LITERAL if doubt else found
        self._hits = 0 if missed else self._hits + 1
        if token.length == LONGEST:
            token = token._replace(odd=notes.flag("odd"))

        self._ahead = LITERAL if token.distance else ahead
        if token.length <= matcher.effort.indexed:
            matcher.index(at + 1, at + token.length)
        matcher.credit += CREDIT_PER_BYTE * token.length
        self.at += token.length
        return token

    def _is_worthwhile(self, match: Token) -> bool:
        matcher = self._matcher
        if match.length == 3 and match.distance > _TOO_FAR and matcher.effort.lazy and matcher.like_zlib:
            return False
        return match.length >= matcher.shortest

    def _correction(self, found: Token, expected_match: bool) -> Token:
        notes, kind = self._notes, _length_class(found)
        if expected_match and notes.bit("literal", kind, found.distance > 1024):
            return LITERAL

        length, change = max(found.length, 2), 0
        if not kind or notes.bit("resized", kind, expected_match):
            if kind < 2 or notes.bit("longer", kind):
                length, change = length + 1 + notes.number("growth", kind > 0), 2
            else:
                length, change = length - 1 - notes.number("shrinkage", kind), 1
        require(3 <= length <= min(LONGEST, len(self._matcher.data) - self.at))

        if notes.flag("unlisted", change, length == 3):
            distance = 1 + notes.number("distance", length == 3)
            require(distance <= min(WINDOW, self.at))
            return Token(length, distance)
        hops = notes.number("hops", change or int(not expected_match))
        return Token(length, self._matcher.distance_after(hops, self.at, length))


def _length_class(found: Token) -> int:
    return sum(found.length >= bound for bound in (3, 4, 5, 6, 12))
