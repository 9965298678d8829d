"""All that decides which bytes this installation's encoders make."""

import ctypes
import zlib
from functools import cache
from importlib import import_module, metadata
from pathlib import Path

from blake3 import blake3

import sqcodecs
from sqcodecs.algorithms import zstd
from sqcodecs.errors import UnavailableCodecError
from sqcodecs.registry import CODECS, Codec
from sqcodecs.version import VERSION

MISSING = "none"
_PACKAGES = "brotli", "lz4", "pyppmd", "lepton_jpeg_python"
_SAMPLE = b"".join(b"%d squared is %d\n" % (number, number**2) for number in range(100))
_CODECS = Path(sqcodecs.__file__).parent
# The version stays the same between releases, so the code has to speak for itself.
_SOURCES = "*.py", "algorithms/*.py", "algorithms/*.bin", "choose/*.py", "filters/*.py"

Build = dict[str, str]


@cache
def this_build() -> Build:
    """The likeliest difference comes first. Trials stand for what has no version, such as our C modules."""
    return {
        "squashfs-py": VERSION,
        "codec source": _source_hash(),
        "zstd": zstd.library.zstd_version,
        **{name: _package_version(name) for name in _PACKAGES},
        "zlib": zlib.ZLIB_RUNTIME_VERSION,
        "liblzma": _library_version("_lzma", "lzma_version_string"),
        "libbz2": _library_version("_bz2", "BZ2_bzlibVersion"),
        **{f"{codec.name} output": _trial(codec) for codec in CODECS},
    }


def difference(theirs: Build) -> str:
    """The first, as the end of a sentence."""
    ours = this_build()
    name = next(name for name in ours | theirs if ours.get(name) != theirs.get(name))
    return f"{name}: {theirs.get(name, MISSING)} there, {ours.get(name, MISSING)} here"


def _source_hash() -> str:
    paths = [path for pattern in _SOURCES for path in sorted(_CODECS.glob(pattern))]
    paths.append(Path(__file__).with_name("tasks.py"))
    return _short_hash(b"".join(path.read_bytes() for path in paths))


def _package_version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return MISSING


def _library_version(module: str, function: str) -> str:
    """Python has no word for these. A build that hides its libraries is left to the trials."""
    try:
        version = ctypes.CDLL(getattr(import_module(module), "__file__", None))[function]
    except (ImportError, OSError, AttributeError):
        return "unknown"
    version.restype = ctypes.c_char_p
    return str(version().decode())


def _trial(codec: Codec) -> str:
    try:
        return _short_hash(codec.encode(_SAMPLE))
    except (UnavailableCodecError, ImportError):
        return MISSING


def _short_hash(data: bytes) -> str:
    return blake3(data).hexdigest(6)
