"""How a command ends, and how it complains."""

import io
import os
import sys
from collections.abc import Callable

from ..errors import CodecError
from .text import printable

FAILED = 1
INTERRUPTED = 130  # 128 and the signal's number, as a shell reports it
PIPE_CLOSED = 141

# Python's build leaves each of these out, with a mere notice, if that Debian package's headers are missing.
_OPTIONAL_PARTS = {
    "_bz2": "libbz2-dev",
    "_ctypes": "libffi-dev",
    "_lzma": "liblzma-dev",
    "_sqlite3": "libsqlite3-dev",
    "_zstd": "libzstd-dev",
    "zlib": "zlib1g-dev",
}


def run(prog: str, body: Callable[[], int], errors: tuple[type[Exception], ...] = ()) -> int:
    """Return the exit status of `body`. Expected failures, `errors` among them, become one line on stderr."""
    expected: tuple[type[Exception], ...] = (CodecError, OSError, MemoryError, *errors)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        try:
            return body()
        finally:
            _flush_output()
    except BrokenPipeError:
        return PIPE_CLOSED
    except KeyboardInterrupt:
        return INTERRUPTED
    except expected as error:
        warn(prog, _describe(error))
        return FAILED
    except RuntimeError as error:
        if error.args != ("can't start new thread",):
            raise
        warn(prog, "no more threads can be started; end some processes or raise their limit, and try again")
        return FAILED
    except ImportError as error:
        if error.name not in _OPTIONAL_PARTS:
            raise
        warn(
            prog,
            f"this Python was built without its {error.name} module; use another, "
            f"or install {_OPTIONAL_PARTS[error.name]} and build it again",
        )
        return FAILED


def warn(prog: str, text: str) -> None:
    """Print one line on stderr, above any progress bar."""
    if sys.stderr is None:
        return
    line = f"{prog}: {printable(text)}"
    if "tqdm" in sys.modules:
        sys.modules["tqdm"].tqdm.write(line, file=sys.stderr)
    else:
        print(line, file=sys.stderr)


def _describe(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "out of memory; try fewer jobs or a faster profile"
    if not isinstance(error, OSError) or not error.strerror:
        return str(error)
    if isinstance(error.filename, str | bytes | os.PathLike):
        return f"{os.fsdecode(error.filename)}: {error.strerror}"
    return error.strerror


def _flush_output() -> None:
    if sys.stdout is None:
        return
    try:
        sys.stdout.flush()
    except OSError:
        # Python flushes again as it exits, and would report this failure with a traceback.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise
