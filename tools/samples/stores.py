"""The sample stores. Each function makes one, and returns what it must hold."""

import os
import stat
import struct
from pathlib import Path
from random import Random

from sqcodecs.algorithms.zstd import library as zstd
from squashfs_py.crypto.password import Password
from squashfs_py.host.backend import pack_name
from squashfs_py.index import rows
from squashfs_py.offline.passwords import Passwords
from squashfs_py.store.format.header import MAX_BASES
from squashfs_py.store.format.packs import DATA_LANE, pack_file_header

from ..passwords import PASSWORD, encrypting
from . import content
from .author import DIRECTORY, Author
from .containers import deflate, flushed, gzip, of_every_kind, wilful, zipped
from .expected import Line
from .methods import filtered, without_context

_LINK = stat.S_IFLNK | 0o777
_NOBODY = (1 << 32) - 1
_ACL = struct.pack(
    "<I" + "HHI" * 6,
    2,
    *(1, 7, _NOBODY, 2, 6, 1001, 4, 5, _NOBODY),
    *(8, 4, 101, 16, 7, _NOBODY, 32, 0, _NOBODY),
)
_ODD_NAMES = (
    b" ",
    b"-rf",
    b"...",
    b"line\nbreak",
    b"back\\slash",
    b"\xff\xfe",
    "caf\xe9".encode(),
    "cafe\u0301".encode(),
    b"n" * 255,
)


def methods(path: Path) -> list[Line]:
    """Every codec, filter and kind of context."""
    author = Author(path)
    for method, kind, data, encoded in without_context():
        author.encoded(f"{method}.{kind}", data, encoded)
    trained = author.dictionary(zstd.train_dict(list(map(content.letter, range(40))), 4096).dict_content)
    plain = author.dictionary(content.letter(40))
    bases = [author.leaning(f"base-{n}", content.prose(300, n), "brotli", 0) for n in range(MAX_BASES)]
    mixture = b"".join(content.prose(250, n) for n in reversed(range(MAX_BASES)))
    for codec in "zstd", "cm":
        author.leaning(f"{codec}.plain-dictionary", content.letter(41), codec, plain)
        author.leaning(f"{codec}.bases", mixture, codec, 0, *bases)
        data = content.letter(42)
        link = author.leaning(f"{codec}.trained-dictionary", data, codec, trained)
        author.leaning(f"{codec}.both", content.letter(43) + data[:500], codec, trained, bases[0], link)
        for depth in range(1, 9):
            data = content.revised(data, depth)
            link = author.leaning(f"{codec}.chain-{depth}", data, codec, 0, link)
        author.remove(f"{codec}.chain-4".encode())  # its record stays, for the next to lean on
    for each, data, base_data in filtered():
        base = author.leaning(f"{each.name}.base", base_data, "zstd", 0, filter=each)
        author.leaning(f"{each.name}.zstd-dictionary", data, "zstd", plain, filter=each)
        author.leaning(f"{each.name}.zstd-bases", data, "zstd", 0, bases[0], base, filter=each)
        author.leaning(f"{each.name}.cm-both", data, "cm", trained, base, filter=each)
    return author.close()


def tree(path: Path) -> list[Line]:
    """Every type of file and attribute, with records as the chooser makes them."""
    author = Author(path)
    change, set_xattr = author.changes.attributes.change, author.changes.extended.set
    for name in b"letters", b"links", b"odd", b"empty folder":
        author.make(name, DIRECTORY)
    for seed in range(40):
        author.file(b"letters/%d" % seed, content.letter(seed))
    author.file(b"duplicate", content.letter(0))
    linked = author.file(b"linked", b"one file, many names\n")
    for count in range(520):  # more than one run of entries
        author.changes.namespace.link(linked, *author.place(b"links/%d" % count))
    for name in _ODD_NAMES:
        author.file(b"odd/" + name, name)
    author.make(b"empty")
    author.make(b"link", _LINK, target=b"letters/0")
    author.make(b"link to nowhere", _LINK, target=b"/no/such/\xff")
    author.make(b"pipe", stat.S_IFIFO | 0o600)
    author.make(b"socket", stat.S_IFSOCK | 0o755)
    author.make(b"character device", stat.S_IFCHR | 0o600, os.makedev(0xABC, 0xDEF12))
    author.make(b"block device", stat.S_IFBLK | 0o600, os.makedev(240, 1))
    author.make(b"sticky", stat.S_IFDIR | 0o1777)
    change(
        author.file(b"setuid", b"not a program\n"),
        0o6755,
        1001,
        101,
        atime=-(10**17) - 1,
        mtime=2 * 10**18 + 1,
    )

    lines = content.prose(3000) * 400
    large = author.write(author.make(b"large"), lines[: (1 << 20) + 5000])
    author.write(large, lines[: 1 << 17], 3 << 20)
    holes = author.make(b"holes", chunk_shift=12)
    for position, size in (1, 4096), (2, 100), (5, 4096), (6, 4096):
        author.write(holes, content.prose(size, position // 5), position << 12)
    change(holes, size=40_000)
    change(author.make(b"only a hole"), size=10_000)

    marked = author.file(b"xattrs", b"see the attributes\n")
    for name, value in (
        (b"user.text", b"a value"),
        (b"user.\xff", b"\0\1\2"),
        (b"user.empty", b""),
        (b"trusted.mark", b"1"),
    ):
        set_xattr(marked, name, value)
    shared = author.make(b"shared", stat.S_IFDIR | 0o2770)
    set_xattr(shared, b"system.posix_acl_access", _ACL)
    set_xattr(shared, b"system.posix_acl_default", _ACL)
    author.file(b"shared/inherits", b"the default list\n")
    for policy in b"fast", b"max", b"bzip2":
        set_xattr(author.make(policy, DIRECTORY), b"user.sq.policy", policy)
        author.file(policy + b"/inherits", content.prose(3000, len(policy)))
    return author.close()


def crashed(path: Path) -> list[Line]:
    """Cut off twice: commits after the checkpoint, drafts, an orphan, a second try at a commit, and a torn one."""
    author = Author(path)
    author.make(b"folder", DIRECTORY)
    for name in b"kept", b"renamed", b"deleted while open":
        author.file(name, content.prose(900, len(name)))
    patched, doomed = (author.make(name, chunk_shift=12) for name in (b"patched", b"deleted"))
    for position in range(3):
        author.write(patched, content.prose(4096, position), position << 12)
        author.write(doomed, content.prose(50, position), position << 12)
    author.close()

    author.open()
    author.file(b"draft before the checkpoint", content.prose(5000, 20))
    _orphan(author, b"deleted while open")
    author.store.commit(checkpoint=True)
    author.write(patched, content.prose(4096, 21), 1 << 12)
    author.remove(b"deleted")
    author.changes.namespace.rename(*author.place(b"renamed"), *author.place(b"folder/new name"))
    author.store.commit()
    author.leaning(
        "final after the checkpoint", content.letter(1), "zstd", author.dictionary(content.letter(2))
    )
    author.changes.upkeep.settle_file(author.file(b"settled after the checkpoint", content.prose(800, 24)))
    for count in range(20):  # a commit in several parts
        author.make(b"folder/%d" % count, _LINK, target=content.noise(4000, count).replace(b"\0", b"/"))
    author.store.commit()
    author.lose_power()

    author.open()
    author.file(b"draft after the first cut", content.prose(600, 22))
    author.file(b"orphan", content.prose(700, 23))
    author.store.commit()
    _orphan(author, b"orphan")
    author.store.commit()
    expected = author.expected()
    author.lose_power()
    return expected


def limits(path: Path) -> list[Line]:
    """Values at the ends of their ranges, which no ordinary filesystem could hold, and a stray pack."""
    author = Author(path)
    author.file(b"low numbers", b"before the stray pack\n")
    author.close()
    (path / "packs" / pack_name(1_000_000)).write_bytes(pack_file_header(DATA_LANE, 0))

    author.open()
    author.store.tree.next_inode = 1 << 40
    for name, time in (b"earliest", -rows.MAX_TIME), (b"latest", rows.MAX_TIME):
        author.make(name, stat.S_IFREG, uid=_NOBODY, gid=_NOBODY, atime=time, mtime=-time, ctime=time)
    author.make(b"longest link", _LINK, target=b"t" * rows.MAX_TARGET)
    author.make(b"last device", stat.S_IFCHR | 0o7777, _NOBODY)
    for shift in rows.MIN_CHUNK_SHIFT, rows.MAX_CHUNK_SHIFT:
        number = author.write(author.make(b"largest, by %d" % shift, chunk_shift=shift), b"first")
        author.write(number, b"last", rows.MAX_FILE_SIZE - (1 << shift))
        author.changes.attributes.change(number, size=rows.MAX_FILE_SIZE)
    # Noise, so that the image has parts.
    author.changes.extended.set(
        author.make(b"largest xattr"), b"user.".ljust(255, b"x"), content.noise(1 << 16)
    )
    author.store.commit(image=True)
    return author.close()


def snapshots(path: Path) -> list[Line]:
    """Packs of both versions, and settled past rows of every kind in an image and a checkpoint."""
    author = _with_history(path)
    author.changes.lifetimes.sweep()
    author.store.commit(image=True)
    return author.with_snapshots(author.close())


def snapshots_crashed(path: Path) -> list[Line]:
    """Past rows in commits alone, with drafts, an orphan that a snapshot has, and a deletion that is not swept."""
    author = _with_history(path)
    author.store.commit()
    expected = author.expected()
    author.lose_power()
    return author.with_snapshots(expected)


def _with_history(path: Path) -> Author:
    author = Author(path)
    for name in b"folder", b"moved":
        author.make(name, DIRECTORY)
    for name in b"kept", b"rewritten", b"replaced", b"moved/inside":
        author.file(name, content.prose(900, len(name)))
    patched, doomed, held = (author.make(name, chunk_shift=12) for name in (b"patched", b"deleted", b"open"))
    for position in range(3):
        for number in patched, doomed, held:
            author.write(number, content.prose(4096, number + position), position << 12)
    author.close()

    author.open()
    author.write(patched, content.prose(4096, 30), 1 << 12)
    unnamed = author.file(b"without a name", b"in no snapshot but the last")
    _orphan(author, b"without a name")
    author.snapshot("first")
    author.write(author.number(b"rewritten"), content.prose(900, 31))
    author.write(patched, content.prose(4096, 32), 1 << 12)
    author.remove(b"deleted")
    author.snapshot("deleted")
    author.write(patched, content.prose(4096, 33), 1 << 12)
    author.write(patched, content.prose(100, 34), 5 << 12)
    author.file(b"new", b"takes another's name")
    rename = author.changes.namespace.rename
    rename(*author.place(b"new"), *author.place(b"replaced"))
    rename(*author.place(b"moved"), *author.place(b"folder/moved"))
    _orphan(author, b"open")
    author.snapshot("caf\xe9 \udcff")
    author.write(held, content.prose(4096, 35), 2 << 12)
    author.changes.namespace.link(unnamed, *author.place(b"named at last"))
    author.changes.namespace.link(patched, *author.place(b"folder/link"))
    author.changes.extended.set(author.number(b"kept"), b"user.text", b"a value")
    author.snapshot("last")
    author.write(patched, content.prose(4096, 36), 2 << 12)
    author.remove(b"folder/link")
    author.delete_snapshot("deleted")
    return author


def _orphan(author: Author, path: bytes) -> None:
    author.vfs.hold(author.number(path))
    author.remove(path)


def containers(path: Path) -> list[Line]:
    """Every kind, also in many chunks; a long list of pieces; and the streams of many encoders."""
    author = Author(path)
    text, dice = content.prose(5000), Random(0)
    files = of_every_kind()
    for name, data in files.items():
        author.write(author.make(f"{name}, cut".encode(), chunk_shift=12), data)
    streams = [deflate(text, level, 9 + level % 7, level) for level in range(1, 10)]
    streams += [deflate(text, strategy=strategy) for strategy in range(1, 5)] + [flushed(text, dice)]
    files["streams"] = b"".join(
        gzip(text, stream) for stream in [*streams, *(wilful(text, dice) for _ in "ab")]
    )
    files["segments"] = gzip(b"".join(content.revised(text, seed) for seed in range(300)))
    for name, data in files.items():
        author.file(name.encode(), data)
    return author.close()


def encrypted(path: Path) -> list[Line]:
    """A dictionary, a long list and a patch, with commits past the checkpoint. Its second password is "caf\xe9"."""
    with encrypting():
        author = Author(path)
        text = content.prose(5000)
        author.leaning("leaning", content.prose(2000, 1), "zstd", author.dictionary(content.prose(2000, 2)))
        author.file(b"many.zip", zipped({str(seed): content.prose(3000, seed) for seed in range(10, 22)}))
        author.changes.extended.set(author.file(b"text", text), b"user.note", b"hidden too")
        author.close()
        author.open()
        author.snapshot("before")
        author.amend(author.number(b"text"), 5000, b"one more line\n")
        expected = author.with_snapshots(author.expected())
        author.store.close()
    Passwords(str(path), Password(PASSWORD)).add(Password("caf\xe9"))  # at the real cost
    return expected


def groups(path: Path) -> list[Line]:
    """Slices with and without a filter, the gap that a deleted one leaves, and slices as pieces and as bases."""
    author = Author(path)
    author.changes.extended.set(author.number(b""), b"user.sq.policy", b"small")
    texts = {f"text {seed}": content.prose(3000, seed) for seed in range(6)}
    for name, data in texts.items():
        author.file(name.encode(), data)
    author.file(b"a.mo", content.catalogue(1))
    author.file(b"a.gz", gzip(content.prose(3000, 9)))
    author.close()
    author.open()
    author.remove(b"text 2")
    author.file(b"revised", texts["text 0"] + b"and one more line\n")
    return author.close()


def patches(path: Path) -> list[Line]:
    """Over a final record and over a draft, with a snapshot between two. The last commits are in no checkpoint."""
    author = Author(path)
    settled = author.file(b"settled", content.prose(20000, 1))
    author.close()
    author.open()
    log = author.file(b"log", content.prose(3000, 2))
    author.snapshot("before")
    author.amend(settled, 5000, content.prose(4000, 3))
    author.amend(log, 3000, b"one line\n")
    author.snapshot("between")
    author.store.commit(checkpoint=True)
    author.amend(log, 3009, b"another\n")
    author.amend(settled, 18000, b"the new end", cut=True)
    author.amend(settled, 19000, b"after zeros")
    expected = author.with_snapshots(author.expected())
    author.store.close()
    return expected


def parity(path: Path) -> list[Line]:
    """Packs of one sector and of two stripes."""
    author = Author(path, parity=50)
    author.file(b"noise", Random(1).randbytes(140_000))
    author.file(b"text", content.prose(3000, 1))
    return author.close()
