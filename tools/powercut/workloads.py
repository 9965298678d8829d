"""Seeded lives of a tiny store."""

from collections.abc import Callable
from random import Random
from stat import S_ISDIR, S_ISREG

from sqcodecs.policy import Policy
from tools.samples import containers

from .promises import FURTHER_PASSWORDS, Entry, Tree, live_part, snapshot_names
from .user import FILE, FOLDER, User

Workload = Callable[[User, Random], None]

_CHUNK = 1 << 20
_JOBS = ("flush", "flush", "commit", "checkpoint", "settle", "compact")
_WORDS = [Random(number).randbytes(2 + number % 5).hex().encode() for number in range(1500)]


def editing(user: User, random: Random, steps: int = 30) -> None:
    """Creating, writing, overwriting, truncating, write-then-rename and deleting, with a mount's own work between."""
    user.mount()
    for _ in range(steps):
        _edit(user, random)
        if random.random() < 0.3:
            user.fsync()
        if random.random() < 0.3:
            user.background(random.choice(_JOBS))
    user.unmount(settle=random.random() < 0.5)


def every_job(user: User, random: Random) -> None:
    """Short, yet it takes each way to the disk."""
    user.mount()
    for job in "checkpoint", "settle", "compact":
        _replace(user, random, job)
        _replace(user, random, "kept")
        user.fsync()
        _edit(user, random)
        user.background(job)
    user.unmount(settle=True)


def streaming(user: User, random: Random) -> None:
    """A file of several chunks. At this profile whole chunks skip the journal."""
    user.mount(Policy("fast"))
    user.create("large")
    for position in 0, 1, 3:
        user.write(
            "large", position * _CHUNK, (some_text(random, 1024) * 1024)[: _CHUNK - 100 * (position == 3)]
        )
        user.fsync() if position else user.background("flush")
    user.write("large", _CHUNK - 50, random.randbytes(100))
    user.fsync()
    if "large" in user.tree:
        user.truncate("large", _CHUNK + 3000)
    user.unmount(settle=True)


def packing(user: User, random: Random) -> None:
    """sqpack, then an update that changes, adds and deletes."""
    tree = source_tree(random, 8, 3000)
    user.pack(tree)
    user.pack(revised(tree, random))


def sharing(user: User, random: Random) -> None:
    """Enough small files to train a dictionary, and an update that leans on them."""
    tree = {f"{number}.txt": Entry(FILE, some_text(random, 7800)) for number in range(34)}
    user.pack(tree)
    user.pack(revised(tree, random))
    user.compact()


def recompressing(user: User, random: Random) -> None:
    user.pack(source_tree(random, 8, 3000), Policy("fast"))
    user.recompress(Policy("default"))


def compacting(user: User, random: Random) -> None:
    """Drafts and dead space from a mount, cleared away offline."""
    user.pack(source_tree(random, 10, 5000))
    user.mount()
    for _ in range(6):
        _edit(user, random)
    user.unmount()
    user.compact()


def snapshotting(user: User, random: Random) -> None:
    """The first raises the format's version. Drafts that only snapshots hold are settled, then freed."""
    user.mount()
    for name, job in zip("abcd", ("commit", "settle", "checkpoint", "compact"), strict=True):
        _replace(user, random, "replaced")
        _edit(user, random)
        user.snapshot(name)
        for _ in range(3):
            _edit(user, random)
        if name in "cd":
            user.delete_snapshot(random.choice(snapshot_names(user.tree) or [name]))
            user.background("sweep" if name == "c" else "flush")
        user.background(job)
    user.unmount(settle=True)


def archiving(user: User, random: Random) -> None:
    """What only a snapshot holds lives through sqpack, recompress and compact."""
    user.pack(tree := source_tree(random, 6, 3000), Policy("fast"))
    user.mount()
    user.snapshot("old")
    user.unmount()
    user.pack(revised(tree, random), Policy("fast"))
    user.recompress(Policy("default"))
    user.compact()


def grouping(user: User, random: Random) -> None:
    """The first group raises the format's version. Most of its files go, and compact dissolves it."""
    tree = {f"{number}.txt": Entry(FILE, some_text(random, 1500)) for number in range(7)}
    user.pack(tree, Policy("small"))
    user.pack(dict([*tree.items()][:2]), Policy("small"))
    user.compact()


def unwrapping(user: User, random: Random) -> None:
    """Containers, one inside another. The first raises the format's version, and pieces wait for their recipes."""
    texts = {name: some_text(random, 2000) for name in "abc"}
    user.mount()
    user.create("a.gz")
    user.write("a.gz", 0, containers.gzip(texts["a"]))
    user.fsync()
    user.background("settle")
    user.unmount()
    nested = containers.zipped(texts | {"inner": containers.gzip(some_text(random, 3000))})
    user.pack({"a.zip": Entry(FILE, nested), "b": Entry(FILE, texts["b"])})
    user.compact()


def logging(user: User, random: Random) -> None:
    """Small synced writes. The second raises the format's version; patches are moved, settled, and left behind."""
    user.pack({"log": Entry(FILE, some_text(random, 33000)), "table": Entry(FILE, random.randbytes(2500))})
    user.mount()
    for job in "commit", "commit", "checkpoint", "compact", "snapshot", "settle", "flush":
        user.write("log", len(user.tree.get("log", Entry(FILE)).content), some_text(random, 100))
        user.write("table", random.randrange(2000), random.randbytes(700))  # two of these make it fold
        user.fsync()
        if job == "checkpoint" and "log" in user.tree:
            user.truncate("log", 32000)
        user.snapshot("between") if job == "snapshot" else user.background(job)
    user.unmount()


def rekeying(user: User, random: Random) -> None:
    """For an encrypted store. A password is added, changed beside a writer, and removed."""
    second, third = FURTHER_PASSWORDS
    user.pack(source_tree(random, 2, 1000))
    user.change_password(None, second)
    user.mount()
    _replace(user, random, "replaced")
    user.fsync()
    user.change_password(second, third)
    user.unmount()
    user.change_password(third, None)


def protecting(user: User, random: Random) -> None:
    """Parity is renewed for a pack that grows, outlives a crash, and is changed, removed and added."""
    user.mount()
    for job in "commit", "checkpoint", "flush":
        user.create(path := f"n{random.getrandbits(32):x}")
        user.write(path, 0, random.randbytes(3000))
        user.background(job)
        user.background("protect")
    user.fsync()
    user.abandon()
    for percent in 50, 0, 1:
        user.protect(percent)


def receiving(user: User, random: Random) -> None:
    """The store is the copy of a busy one: made, brought up to date, and at last rid of most of its packs."""
    with user.elsewhere() as other:
        with user.undisturbed():
            other.create("bulk")
            other.write("bulk", 0, random.randbytes(100_000))
        for turn in range(3):
            with user.undisturbed():
                for _ in range(4):
                    _edit(other, random)
                if turn == 1:
                    other.snapshot("kept")
                elif turn == 2:
                    other.delete_snapshot("kept")
                    if "bulk" in other.tree:
                        other.remove("bulk")
                    other.background("sweep")
                    other.background("settle")
                other.fsync()
            user.receive(other)


def resuming(user: User, random: Random) -> None:
    """What follows a crash. Tidying comes first, as it removes the most of what was found."""
    user.mount()
    user.background(random.choice(_JOBS))
    if random.random() < 0.5:
        user.fsync()
    editing(user, random, steps=3)


WORKLOADS: dict[str, Workload] = {
    workload.__name__: workload
    for workload in (
        editing,
        every_job,
        streaming,
        packing,
        sharing,
        recompressing,
        compacting,
        snapshotting,
        archiving,
        unwrapping,
        grouping,
        logging,
        protecting,
        receiving,
    )
}


def _edit(user: User, random: Random) -> None:
    live = live_part(user.tree)
    files = sorted(path for path, entry in live.items() if S_ISREG(entry.mode))
    folders = ["", *sorted(f"{path}/" for path, entry in live.items() if S_ISDIR(entry.mode))]
    new = f"{random.choice(folders)}n{random.getrandbits(32):x}"
    action = random.choice(
        ("new", "new", "mkdir", "patch", "append", "truncate", "replace", "move", "chmod", "rm")
    )
    if not files or action == "new":
        user.create(new)
        user.write(new, 0, some_content(random, 6000))
        return
    path = random.choice(files)
    size = len(user.tree[path].content)
    if action == "mkdir":
        user.create(new, FOLDER)
    elif action in ("patch", "append"):
        user.write(
            path, size if action == "append" else random.randint(0, size + 500), some_content(random, 1500)
        )
    elif action == "truncate":
        user.truncate(path, random.choice((0, size // 2, size + 700)))
    elif action == "replace":
        _replace(user, random, path)
    elif action == "move":
        user.rename(path, new)
    elif action == "chmod":
        user.chmod(path, random.choice((0o600, 0o640, 0o755)))
    else:
        user.remove(path, still_open=random.random() < 0.4)


def _replace(user: User, random: Random, path: str) -> None:
    temporary = f"t{random.getrandbits(32):x}"
    user.create(temporary)
    user.write(temporary, 0, some_content(random, 6000))
    user.rename(temporary, path)


def some_text(random: Random, size: int) -> bytes:
    return b" ".join(random.choices(_WORDS, k=size // 4 + 1))[:size]


def some_content(random: Random, most: int) -> bytes:
    size = random.randint(1, most)
    return random.randbytes(size) if random.random() < 0.4 else some_text(random, size)


def source_tree(random: Random, count: int, most: int) -> Tree:
    tree = {"sub": Entry(FOLDER), "empty": Entry(FILE), "text": Entry(FILE, some_text(random, 4000))}
    for number in range(count):
        tree[f"{random.choice(('', 'sub/'))}f{number}"] = Entry(FILE, some_content(random, most))
    return {**tree, "copy": tree["text"], "alike": Entry(FILE, tree["text"].content + b"and more")}


def revised(tree: Tree, random: Random) -> Tree:
    revised = {"added": Entry(FILE, some_content(random, 3000))}
    for path, entry in tree.items():
        fate = random.random() if S_ISREG(entry.mode) else 1
        if fate > 0.3:
            revised[path] = entry if fate > 0.5 else Entry(FILE, entry.content + some_text(random, 200))
    return revised
