"""What a driver answers when a call raises, and what is kept of that."""

import errno

from sqcodecs.errors import CodecError

from ..errors import StoreError
from ..host import faults
from ..host.backend import RemoteError
from .log import Log

_REMEMBERED = 256
_NOT_THE_CALLERS_FAULT = (errno.EIO, errno.ENOSPC, errno.EDQUOT, errno.EMFILE, errno.ENFILE)


class Failures:
    """Anything unforeseen is EIO, never success. Each distinct cause is logged once."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self._logged: set[str] = set()

    def errno_for(self, error: Exception, call: str) -> int:
        if (
            isinstance(error, OSError)
            and not isinstance(error, RemoteError)
            and error.errno
            and 0 < error.errno < 512
        ):
            if error.errno in _NOT_THE_CALLERS_FAULT:
                self._log.note_error(f"{call}: {error.strerror}")
            # ENOSYS turns a call off for good.
            return errno.EIO if error.errno == errno.ENOSYS else error.errno
        if isinstance(error, MemoryError):
            return errno.ENOMEM
        self.report(error, call)
        return errno.EIO

    def report(self, error: Exception, doing: str) -> None:
        if isinstance(error, OSError | MemoryError | StoreError | CodecError):
            message = f"{doing}: {getattr(error, 'strerror', None) or str(error) or 'out of memory'}"
        else:
            message = f"{doing} failed on a fault of ours:\n{faults.described(error, is_secret=self._log.is_secret)}"
        self._log.note_error(message)
        if message not in self._logged:
            if len(self._logged) >= _REMEMBERED:
                self._logged.clear()
            self._logged.add(message)
            self._log(message)
