"""Everything that turns a tree into a store, an image or an archive."""

import shutil
from dataclasses import dataclass
from pathlib import Path

from tools.bench.process import Command, Job, MemoryWatch, product

PROFILES = ("fast", "default", "small", "max")
GZIP_IMAGE = "mksquashfs"
ZSTD_IMAGE = "zstd image"
XZ_IMAGE = "xz image"
TAR_XZ = "tar | xz -9"
DWARFS = "mkdwarfs"
PEERS = (GZIP_IMAGE, ZSTD_IMAGE, XZ_IMAGE, TAR_XZ, DWARFS)

# The others take so long that noise matters little, and run once.
REPEATED = ("fast", "default", GZIP_IMAGE)

_IMAGE_OPTIONS = {
    GZIP_IMAGE: (),
    ZSTD_IMAGE: ("-comp", "zstd"),
    XZ_IMAGE: ("-comp", "xz", "-b", "1M", "-Xbcj", "x86"),
}


@dataclass(frozen=True)
class Packed:
    size: int
    seconds: float
    memory: int
    worker_memory: int


def _command(packer: str, tree: Path, output: Path) -> Command:
    if packer in PROFILES:
        return (product("sqpack"), tree, output, "--profile", packer, "--parity", "0")  # no peer has any
    if packer == TAR_XZ:
        script = 'tar --sort=name -cf - -C "$0" . | xz -9 -T1 > "$1"'
        return ("bash", "-o", "pipefail", "-c", script, tree, output)
    if packer == DWARFS:
        return ("mkdwarfs", "-i", tree, "-o", output)
    return ("mksquashfs", tree, output, "-noappend", "-no-progress", *_IMAGE_OPTIONS[packer])


def size_of(path: Path) -> int:
    """The length of a file, or of all the files in a folder."""
    files = path.rglob("*") if path.is_dir() else [path]
    return sum(file.lstat().st_size for file in files if file.is_file())


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def pack(packer: str, tree: Path, output: Path) -> Packed:
    """Pack from nothing: whatever is at `output` goes first."""
    remove(output)
    job = Job(_command(packer, tree, output))
    with MemoryWatch(job.process.pid) as memory:
        seconds = job.finish()
    return Packed(size_of(output), seconds, memory.total, memory.largest_process)
