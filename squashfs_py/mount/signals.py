"""Which signals end a wait. The kernel tells us of every one, but few programs expect EINTR from a disk."""

import re
import signal

_MASKS = re.compile(rb"^(SigPnd|ShdPnd|SigBlk):\s*([0-9a-f]+)", re.MULTILINE)
_GRACE_SECONDS = 1.0  # a wait that ends by itself within this is never cut short for a handler
_BLIND_SECONDS = 10.0


def _mask(*numbers: int) -> int:
    return sum(1 << number - 1 for number in numbers)


ANY = -1  # for a question that can take minutes, and changes nothing
ENDING = _mask(signal.SIGKILL, signal.SIGINT, signal.SIGQUIT)
FATAL = _mask(
    signal.SIGKILL
)  # which the kernel adds to any signal that will kill; EINTR in a mapping is SIGBUS


def end_the_wait(thread: int, signals: int, waited: float) -> bool:
    """For a caller that the kernel has reported as interrupted."""
    if signals == ANY:
        return True
    try:
        with open(f"/proc/{thread}/status", "rb") as status:
            masks = {name: int(mask, 16) for name, mask in _MASKS.findall(status.read())}
    except OSError:  # we may not see it, so we can only guess
        return signals != FATAL and waited > _BLIND_SECONDS
    pending = (masks.get(b"SigPnd", 0) | masks.get(b"ShdPnd", 0)) & ~masks.get(b"SigBlk", 0)
    return bool(pending & (signals if waited > _GRACE_SECONDS else FATAL))
