"""fusermount3, the setuid helper through which any user mounts and unmounts."""

import errno
import os
import shutil
import subprocess

from ..errors import StoreError

_SETTINGS = "/etc/fuse.conf"


class MountError(StoreError):
    """Mounting or unmounting failed."""


def require_fuse(*, allow_other: bool) -> None:
    try:
        os.close(os.open("/dev/fuse", os.O_RDWR))
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EPERM):
            way_out = "ask the administrator for access to it (its usual mode is 0666)"
        else:
            way_out = (
                "run `modprobe fuse`, or start the container with `--device /dev/fuse --cap-add SYS_ADMIN`"
            )
        raise MountError(
            f"/dev/fuse: {error.strerror}; {way_out}, or use sqstore, which needs no mount"
        ) from None
    _program()
    if allow_other and os.geteuid() != 0 and not _users_may_allow_others():
        raise MountError(
            f"{_SETTINGS}: allow_other needs the line `user_allow_other` here; ask root to add it"
        )


def _users_may_allow_others() -> bool:
    try:
        with open(_SETTINGS, "rb") as settings:
            return any(line.partition(b"#")[0].strip() == b"user_allow_other" for line in settings)
    except OSError as error:
        return error.errno != errno.ENOENT  # fusermount3 may read what we may not


def mount(point: str, options: list[str]) -> int:
    """Mount, and return the descriptor on which the kernel's requests arrive."""
    import socket

    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            environment = {**os.environ, "_FUSE_COMMFD": str(theirs.fileno())}
            _run(point, ["-o", ",".join(options), "--", point], environment, (theirs.fileno(),))
        descriptors = socket.recv_fds(ours, 1, 1)[1]
    if not descriptors:
        raise MountError(f"{point}: fusermount3 handed over no connection; try --driver fusepy")
    os.set_inheritable(descriptors[0], False)
    return descriptors[0]


def unmount(point: str, *, lazily: bool = False) -> None:
    _run(point, ["-uz" if lazily else "-u", "--", point], dict(os.environ), ())


def _program() -> str:
    path = os.pathsep.join([*os.get_exec_path(), os.defpath])
    program = shutil.which("fusermount3", path=path) or shutil.which("fusermount", path=path)
    if program is None:
        raise MountError("fusermount3 was not found; install FUSE (Debian: apt install fuse3)")
    return program


def _run(point: str, arguments: list[str], environment: dict[str, str], descriptors: tuple[int, ...]) -> None:
    done = subprocess.run(
        [_program(), *arguments],
        env=environment | {"LC_ALL": "C"},
        pass_fds=descriptors,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        check=False,
    )
    if done.returncode == 0:
        return
    said = " ".join(os.fsdecode(done.stderr).split())
    if said.endswith("busy"):
        raise MountError(
            f"{point}: is in use; close its files and leave its folders (`fuser -vm` lists who), then retry"
        )
    raise MountError(f"{point}: {said or 'fusermount3 failed'}")
