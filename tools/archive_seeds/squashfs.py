"""SquashFS images. Nothing in one has a checksum, so the plain one brings damage to every parser."""

from functools import partial
from pathlib import Path

from . import Maker, Seed, output_of

_MORE = (
    "seq 1500 > long; truncate -s 20K long; echo end >> long; mkfifo fifo; "
    "mksquashfs . ../image -b 4K -nopad -processors 1 -all-time 1 -mkfs-time 1 -p 'null c 600 1 2 1 3'"
)


def _image(flags: str, folder: Path) -> Seed:
    return Seed(output_of(f"{_MORE} {flags} >/dev/null; cat ../image", folder))


SEEDS: dict[str, Maker] = {
    "squashfs-tables": partial(_image, "-comp xz -noI -noX"),
    **{
        f"squashfs-{name}": partial(_image, f"-comp {name}")
        for name in ("gzip", "lzo", "lz4", "zstd", "lzma")
    },
}
