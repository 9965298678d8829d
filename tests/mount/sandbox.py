"""Runs a shell script in namespaces of its own, where it may hide, replace and mount things.

The script starts as root in the given folder. `as_user COMMAND` runs as nobody, who can reach this Python, this
checkout and that folder, and may open /dev/fuse. All its processes and mounts end with it.
"""

import ctypes
import os
import stat
import sys
from pathlib import Path

from squashfs_py.host.mount_table import mounts
from tests.support import BIN, run

_CHECKOUT = Path(__file__).parents[2]
_BIND, _DETACH = 0x1000, 2
_PRELUDE = """
set -eu
as_user() { setpriv --reuid 65534 --regid 65534 --clear-groups "$@"; }
as_other() { setpriv --reuid 1 --regid 1 --clear-groups "$@"; }
fails() { if "$@"; then echo "did not fail: $*" >&2; exit 99; fi; }
"""


def in_sandbox(folder, script, status=0):
    assert os.geteuid() == 0, "this test makes a mount namespace, so it needs root"
    unshare = [
        "unshare",
        "--mount",
        "--propagation",
        "private",
        "--pid",
        "--fork",
        "--kill-child",
        "--mount-proc",
    ]
    return run(*unshare, sys.executable, "-m", __name__, folder, script, cwd=_CHECKOUT, status=status)


def _mount(source, target, kind, flags=0, options=b""):
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.mount(os.fsencode(source), os.fsencode(target), kind, flags, options):
        raise OSError(ctypes.get_errno(), "mount failed", str(target))


def _open_up(paths):
    """Cover each closed folder above these paths with an open one that holds nothing else."""
    handles = {path: os.open(path, os.O_PATH) for path in sorted(paths)}
    for path, handle in handles.items():
        for above in reversed(path.parents):
            if above.exists() and not above.stat().st_mode & stat.S_IXOTH:
                _mount("tmpfs", above, b"tmpfs", options=b"mode=755")
        if not path.exists():
            path.mkdir(parents=True)
            _mount(f"/proc/self/fd/{handle}", path, None, _BIND)


def _enter(folder, script):
    for mount in mounts():
        if mount.type.startswith("fuse."):  # our copy would keep another test's daemon from ending
            ctypes.CDLL(None).umount2(os.fsencode(mount.point), _DETACH)
    os.umask(0o022)
    _open_up({Path(path).resolve() for path in (sys.base_prefix, sys.prefix, _CHECKOUT, folder)})
    _mount("tmpfs", "/run", b"tmpfs", options=b"mode=755")
    os.mknod("/run/fuse", stat.S_IFCHR, os.stat("/dev/fuse").st_rdev)
    os.chmod("/run/fuse", 0o666)
    _mount("/run/fuse", "/dev/fuse", None, _BIND)
    os.chmod(folder, 0o777)
    os.chdir(folder)
    os.environ.update(PATH=f"{BIN}:{os.environ['PATH']}:/usr/sbin:/sbin", XDG_STATE_HOME=f"{folder}/state")
    os.execvp("bash", ["bash", "-c", _PRELUDE + script])


if __name__ == "__main__":
    _enter(*sys.argv[1:])
