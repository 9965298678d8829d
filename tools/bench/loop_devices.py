"""Filesystems of the kernel's, on loop devices. They need root, and show what is possible without FUSE."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tools.bench.mounts import Mount, mount_point
from tools.bench.process import run

SQUASHFS, EROFS, BTRFS = "kernel SquashFS", "EROFS", "btrfs"
_BTRFS_BYTES = 4 << 30  # sparse


@contextmanager
def _looped(image: Path, kind: str, options: str) -> Iterator[Mount]:
    with mount_point() as path:
        run("mount", "-t", kind, "-o", f"loop,{options}", image, path)
        try:
            yield Mount(path)
        finally:
            run("umount", path)


@contextmanager
def squashfs(image: Path) -> Iterator[Mount]:
    with _looped(image, "squashfs", "ro") as mount:
        yield mount


@contextmanager
def erofs(image: Path, tree: Path) -> Iterator[Mount]:
    run("mkfs.erofs", "-zlz4hc", image, tree)
    with _looped(image, "erofs", "ro") as mount:
        yield mount
    image.unlink()


@contextmanager
def btrfs(image: Path, tree: Path | None = None) -> Iterator[Mount]:
    """A fresh mount that is empty, or holds what `tree` does."""
    options = "compress-force=zstd,noatime"
    image.touch()
    os.truncate(image, _BTRFS_BYTES)
    run("mkfs.btrfs", image)
    if tree:
        with _looped(image, "btrfs", options) as mount:
            run("cp", "-aT", tree, mount.path)
    with _looped(image, "btrfs", options) as mount:
        yield mount
    image.unlink()
