"""Tars, and their compressors."""

import re
from functools import partial
from pathlib import Path

from . import Maker, Seed, output_of

_HOLES = "for at in 1 3 5 7 9 11; do echo x | dd of=holes bs=8K seek=$at status=none; done; "


def _with_checksums(data: bytes) -> bytes:
    sealed = bytearray(data)
    for start in (found.start() - 257 for found in re.finditer(b"ustar", data)):
        if start % 512 == 0:
            sealed[start + 148 : start + 156] = b" " * 8
            sealed[start + 148 : start + 156] = b"%06o\0 " % sum(sealed[start : start + 512])
    return bytes(sealed)


def _tar(flags: str, folder: Path) -> Seed:
    return Seed(
        output_of(f"{_HOLES} tar -cS -b1 --sort=name --hole-detection=raw {flags} .", folder), _with_checksums
    )


def _plain(script: str, folder: Path) -> Seed:
    return Seed(output_of(script, folder))


SEEDS: dict[str, Maker] = {
    "tar-gnu": partial(_tar, "--format=gnu"),
    **{
        f"tar-pax-{version}": partial(_tar, f"--format=pax --xattrs --sparse-version={version}")
        for version in ("0.0", "0.1", "1.0")
    },
    **{name: partial(_plain, f"tar -c -b1 . | {name}") for name in ("gzip", "bzip2", "xz", "zstd")},
}
