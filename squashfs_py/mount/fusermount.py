"""fusermount3, the setuid helper through which a user who is not root mounts and unmounts."""

import errno
import os
import shutil
import subprocess

from sqcodecs import children

from .errors import MountError, in_use

_SETTINGS = "/etc/fuse.conf"


def require(*, allow_other: bool) -> None:
    _program()
    if allow_other and not _users_may_allow_others():
        raise MountError(
            f"{_SETTINGS}: allow_other needs the line `user_allow_other` here; ask root to add it"
        )


def _users_may_allow_others() -> bool:
    try:
        with open(_SETTINGS, "rb") as settings:
            return any(line.partition(b"#")[0].strip() == b"user_allow_other" for line in settings)
    except OSError as error:
        return error.errno != errno.ENOENT  # fusermount3 may read what we may not


def mount(point: str, options: list[str], *, nonempty: bool) -> int:
    """Mount, and return the descriptor on which the kernel's requests arrive."""
    import socket

    # FUSE 2's helper needs the word, and early releases of FUSE 3's refuse it.
    if nonempty and not os.path.realpath(_program()).endswith("3"):
        options = [*options, "nonempty"]
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            environment = {"_FUSE_COMMFD": str(theirs.fileno())}
            _run(point, ["-o", ",".join(options), "--", point], environment, (theirs.fileno(),))
        descriptors = socket.recv_fds(ours, 1, 1)[1]
    if not descriptors:
        raise MountError(f"{point}: fusermount3 handed over no connection; try --driver fusepy")
    os.set_inheritable(descriptors[0], False)
    return descriptors[0]


def unmount(point: str, *, lazily: bool = False) -> None:
    _run(point, ["-uz" if lazily else "-u", "--", point], {}, ())


def find_program() -> str | None:
    path = os.pathsep.join([*os.get_exec_path(), os.defpath])
    return shutil.which("fusermount3", path=path) or shutil.which("fusermount", path=path)


def _program() -> str:
    if (program := find_program()) is None:
        raise MountError("fusermount3 was not found; install FUSE (Debian: apt install fuse3)")
    return program


def _run(point: str, arguments: list[str], environment: dict[str, str], descriptors: tuple[int, ...]) -> None:
    done = subprocess.run(
        [_program(), *arguments],
        env=children.environment() | environment | {"LC_ALL": "C"},
        pass_fds=descriptors,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        check=False,
    )
    if done.returncode == 0:
        return
    said = " ".join(os.fsdecode(done.stderr).split())
    if said.endswith("busy"):
        raise in_use(point)
    raise MountError(f"{point}: {said or 'fusermount3 failed'}")
