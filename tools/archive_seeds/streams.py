"""Tars, cpios, their compressors, and zips."""

import re
from functools import partial
from pathlib import Path

from . import Maker, Seed, output_of
from .sevenzip import SEVEN_ZIP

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


def _bsd_tar(folder: Path) -> Seed:
    script = "setfacl -m u:7:r,g:0:w,d:u:8:x d; bsdtar -cf - -b1 --format pax --acls --xattrs ."
    return Seed(output_of(script, folder), _with_checksums)


def _plain(script: str, folder: Path) -> Seed:
    return Seed(output_of(script, folder))


SEEDS: dict[str, Maker] = {
    "tar-gnu": partial(_tar, "--format=gnu"),
    **{
        f"tar-pax-{version}": partial(_tar, f"--format=pax --xattrs --sparse-version={version}")
        for version in ("0.0", "0.1", "1.0")
    },
    "tar-bsd": _bsd_tar,
    **{
        program.replace(" ", ""): partial(_plain, f"tar -c -b1 . | {program}")
        for program in ("gzip", "bzip2", "xz", "zstd", "lz4", "lz4 -l", "lzip", "lzma", "lzop", "lzop -F")
    },
    "compress": partial(_plain, "bsdtar -cZf ../made .; cat ../made"),
    **{
        f"cpio-{form}": partial(_plain, f"find . | sort | cpio -o --quiet --reproducible -H {form}")
        for form in ("newc", "crc", "odc", "bin")
    },
    "zip": partial(_plain, "zip -qry ../made.zip .; cat ../made.zip"),
    "zip64": partial(_plain, "zip -qry -fz ../made.zip .; cat ../made.zip"),
    "zip-streamed": partial(_plain, "bsdtar -cf ../made --format zip .; cat ../made"),
    **{
        f"zip-{method}": partial(_plain, f"{SEVEN_ZIP} a -mm={method} ../made.zip d >../log; cat ../made.zip")
        for method in ("deflate64", "bzip2", "lzma", "xz", "ppmd")
    },
}
