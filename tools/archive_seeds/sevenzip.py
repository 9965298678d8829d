"""7z archives. Most have a plain header, whose checksums are mended."""

import shutil
import struct
from functools import partial
from pathlib import Path
from zlib import crc32

from . import Maker, Seed, output_of

SEVEN_ZIP = shutil.which("7zz") or "7z"
_CODE = r"for n in {1..40}; do printf '\xe8\1\0\0\0\x0f\x84\xef\0\x17\x31\x94\x90'; done > code; touch -d @1 code;"


def sealed(data: bytes) -> bytes:
    """The header is taken to run to the end."""
    offset = int.from_bytes(data[12:20], "little")
    header = data[32 + offset :]
    start = struct.pack("<QQI", offset, len(header), crc32(header))
    return data[:8] + struct.pack("<I", crc32(start)) + start + data[32:]


def _archive(flags: str, folder: Path) -> Seed:
    return Seed(
        output_of(f"{_CODE} {SEVEN_ZIP} a -snl {flags} ../a.7z . >/dev/null; cat ../a.7z", folder), sealed
    )


SEEDS: dict[str, Maker] = {
    "7z-packed-header": partial(_archive, "-m0=LZMA2"),
    "7z-ppmd": partial(_archive, "-mhc=off -m0=PPMd:mem64k -ms=off"),
    "7z-bcj2": partial(
        _archive, "-mhc=off -m0=BCJ2 -m1=LZMA -m2=Deflate64 -m3=BZip2 -mb0:1 -mb0s1:2 -mb0s2:3"
    ),
    "7z-filters": partial(_archive, "-mhc=off -m0=BCJ -m1=Delta:2 -m2=ARM64 -m3=RISCV -m4=Swap4 -m5=Deflate"),
}
