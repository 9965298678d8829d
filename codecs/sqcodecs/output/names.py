"""Where output goes when the user does not say."""

import errno
import os

SUFFIX = ".sq"


def original_name(source: str) -> str:
    return os.path.basename(os.path.abspath(source))


def compressed_path(source: str) -> str:
    path = source.rstrip("/")
    if os.path.basename(path) in ("", ".", ".."):
        path = os.path.realpath(source)
    return path + SUFFIX


def restored_path(source: str, stored_name: bytes, prefers_stored: bool = True) -> str:
    """Beside `source`: under the stored name if it is harmless, or else under its own less the suffix."""
    folder, own_name = os.path.split(source)
    names = os.fsdecode(stored_name), own_name.removesuffix(SUFFIX)
    for name in names if prefers_stored else reversed(names):
        if name != own_name and _is_harmless(name, own_name):
            return os.path.join(folder, name)
    raise OSError(errno.EINVAL, "it stores no usable name; name the output with -o", source)


def temporary_path(folder: str) -> str:
    return os.path.join(folder, f".sqz-{os.urandom(6).hex()}.tmp")


def exists_error(path: str) -> OSError:
    return OSError(errno.EEXIST, "already exists; pass -f to overwrite it, or choose another name", path)


def _is_harmless(name: str, own_name: str) -> bool:
    """A file must not plant `.profile` or `-rf` where its own name gives no hint of that."""
    if name in ("", ".", "..") or "/" in name:
        return False
    is_surprising = name.startswith((".", "-")) or any(each < " " or each == "\x7f" for each in name)
    return not is_surprising or name == own_name.removesuffix(SUFFIX)
