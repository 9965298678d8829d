"""Which files are still being patched, and so are not worth settling yet."""

import time

_FIRST_REST = 1.5  # seconds: over by the time that the store counts as idle
_GROWTH = 8
_LONGEST_REST = 3600.0
_MAX_FILES = 4096


class Heat:
    """A file is hot until it has rested. Each time that it is patched again after that, it must rest for longer.

    So a log that gets a line every few minutes is settled a few times, and then left alone.
    Change it under the store's lock.
    """

    def __init__(self) -> None:
        self._files: dict[object, tuple[float, float]] = {}  # until when, and its rest; the stalest first

    def __contains__(self, number: object) -> bool:
        return time.monotonic() < self._files.get(number, (0, 0))[0]

    def __bool__(self) -> bool:
        return any(map(self.__contains__, list(self._files)))

    def note(self, number: int) -> None:
        now = time.monotonic()
        until, rest = self._files.pop(number, (now, _FIRST_REST))
        if until < now:
            rest = min(rest * _GROWTH, _LONGEST_REST)
        self._files[number] = now + rest, rest
        if len(self._files) > _MAX_FILES:
            del self._files[next(iter(self._files))]

    def forget(self, number: int) -> None:
        self._files.pop(number, None)
