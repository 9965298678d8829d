"""What a driver answers when a call raises."""

import errno
from collections.abc import Callable

from sqcodecs.errors import CodecError

from ..errors import StoreError

_REMEMBERED = 256


class Failures:
    """Anything unforeseen is EIO, never success. Each distinct cause is logged once."""

    def __init__(self, log: Callable[[str], None]) -> None:
        self._log = log
        self._logged: set[str] = set()

    def errno_for(self, error: Exception, call: str) -> int:
        if isinstance(error, OSError) and error.errno and 0 < error.errno < 512:
            return (
                errno.EIO if error.errno == errno.ENOSYS else error.errno
            )  # ENOSYS turns a call off for good
        if isinstance(error, MemoryError):
            return errno.ENOMEM
        if isinstance(error, StoreError | CodecError):
            message = f"{call}: {error}"
        else:
            import traceback

            message = f"{call} failed on a fault of ours:\n{''.join(traceback.format_exception(error))}"
        if message not in self._logged:
            if len(self._logged) >= _REMEMBERED:
                self._logged.clear()
            self._logged.add(message)
            self._log(message)
        return errno.EIO
