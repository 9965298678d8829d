"""Trees and stores for the tests of `sqstore`."""

import json
import os
import random
import stat
from pathlib import Path

from squashfs_py.store.store import Store
from tests.support import run

ODD_NAMES = [b"new\nline", b"\xff\xfe", b"-rf", b"<img src=x onerror=alert(1)>\"'&", b"\x1b[31m", b"n" * 255]


_PHRASES = [random.Random(seed).randbytes(15).hex(" ", 3) for seed in range(1500)]


def prose(seed, size):
    """Text from one vocabulary, so that a dictionary pays."""
    return "\n".join(random.Random(seed).choices(_PHRASES, k=size // 30)).encode()[:size]


def packed(folder, files, *options):
    source = folder / "source"
    for name, content in files.items():
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        (source / name).write_bytes(content)
    run("sqpack", source, folder / "store", *options)
    return folder / "store"


def rich_tree(top):
    """One of everything that sqpack keeps."""
    assert os.geteuid() == 0, "owners and devices need root"
    (top / "docs/deep").mkdir(parents=True)
    (top / "closed").mkdir()
    (top / "closed/first").write_bytes(b"linked")
    os.link(top / "closed/first", top / "second")
    os.link(top / "closed/first", top / "docs/third")
    (top / "docs/a.txt").write_bytes(prose(1, 5000))
    (top / "docs/deep" / ("long" * 40)).write_bytes(prose(2, 2_500_000))
    (top / "empty").touch()
    for name in ODD_NAMES:
        (top / os.fsdecode(name)).write_bytes(name + random.Random(name).randbytes(3000))
    with (top / "sparse").open("wb") as file:
        file.write(b"start")
        file.seek(5 << 20)
        file.write(b"middle")
        file.truncate(9 << 20)
    (top / "link").symlink_to("docs/a.txt")
    (top / "absolute").symlink_to("/docs/deep/" + "long" * 40)
    os.mkfifo(top / "fifo")
    os.link(top / "fifo", top / "fifo2")
    os.mknod(top / "device", stat.S_IFCHR | 0o640, os.makedev(240, 300))
    os.mknod(top / "socket", stat.S_IFSOCK | 0o755)
    os.chown(top / "docs/a.txt", 3_000_000, 77)
    os.chmod(top / "docs/a.txt", 0o6751)
    os.lchown(top / "link", 5, 6)
    os.setxattr(top / "docs/a.txt", "user.a=b", b"\0\xff\n")
    os.setxattr(top / "link", "trusted.note", b"x", follow_symlinks=False)
    run("setfacl", "-m", "u:1234:rw", top / "empty")
    run("setfacl", "-d", "-m", "g:99:rx", top / "docs")
    os.utime(top / "empty", ns=(1, -1_500_000_001))
    os.chmod(top / "closed", 0o500)
    return top


def listing(store, *words):
    return {
        entry["path"]: entry
        for entry in json.loads(run("sqstore", "ls", store, "-R", "--json", *words).stdout)
    }


def damage(store, path, chunk=-1):
    """Flip a byte of a file's payload, and take away the parity that would heal it."""
    with Store(str(store)) as opened:
        _, number, inode = opened.tree.resolve(os.fsencode(path))
        record = opened.records.place(list(opened.tree.chunks(number, inode))[chunk][1])
        pack = Path(opened.backend.path(record.pack))
    content = bytearray(pack.read_bytes())
    content[record.offset + record.length - 9] ^= 0x55
    pack.write_bytes(content)
    pack.with_suffix(".pack.parity").unlink(missing_ok=True)
