"""Which signals end a wait. The kernel tells us of every one, but few programs expect EINTR from a disk."""

import re
import signal

_PENDING = re.compile(rb"^(?:SigPnd|ShdPnd):\s*([0-9a-f]+)", re.MULTILINE)


def _mask(*numbers: int) -> int:
    return sum(1 << number - 1 for number in numbers)


ANY = -1  # for a question that can take minutes, and changes nothing
ENDING = _mask(signal.SIGKILL, signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)
FATAL = _mask(
    signal.SIGKILL
)  # which the kernel adds to any signal that will kill; EINTR in a mapping is SIGBUS


def is_pending(thread: int, signals: int) -> bool:
    """For a caller that the kernel has reported as interrupted."""
    if signals == ANY:
        return True
    try:
        with open(f"/proc/{thread}/status", "rb") as status:
            return any(int(pending, 16) & signals for pending in _PENDING.findall(status.read()))
    except OSError:  # we may not see it, so we can only guess
        return signals != FATAL
