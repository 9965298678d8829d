"""What HTTP says of ranges and statuses, for web servers and S3 alike."""

import re
import time
from email.utils import parsedate_to_datetime

from .bucket import Passing, Refused

# Otherwise fsspec closes a session when it is collected, even in a child, where it is still the parent's.
OURS_TO_CLOSE = {"asynchronous": True, "skip_instance_cache": True}
_PASSING = frozenset({408, 425, 429, 500, 502, 503, 504})


def range_header(offset: int, length: int) -> str:
    return f"bytes={offset}-{offset + length - 1}"


def whole_size(content_range: str | None, content_length: int | None, offset: int, length: int) -> int:
    """Ask before reading the body: a server that ignores ranges would send all of the object."""
    if content_range is None:
        if offset or content_length is None or content_length > length:
            raise Refused("the server does not serve ranges; download the file, and name that")
        return content_length
    match = re.fullmatch(r"bytes ([0-9]{1,19})-([0-9]{1,19})/([0-9]{1,19})", content_range.strip())
    if (
        not match
        or int(match[1]) != offset
        or not offset <= int(match[2]) < min(offset + length, int(match[3]))
    ):
        raise Passing("the server sent another range than was asked for")
    return int(match[3])


def failure(status: int, name: str, retry_after: str | None) -> Passing | Refused:
    reason = f"the server says {status} {name}".strip()
    return Passing(reason, _seconds(retry_after or "0")) if status in _PASSING else Refused(reason)


def _seconds(retry_after: str) -> float:
    """It may be a date."""
    try:
        if retry_after.strip().isdecimal():
            return float(retry_after)
        return parsedate_to_datetime(retry_after).timestamp() - time.time()
    except (ValueError, OverflowError):
        return 0.0
