"""What newer kernels decide for the daemon, and older ones leave to it."""

import errno
import os
import stat
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from squashfs_py.mount import fusepy_handlers, libfuse
from squashfs_py.mount import protocol as p
from squashfs_py.mount.handlers import by_opcode
from squashfs_py.mount.handlers.connection import Connection
from tests.mount.calls import refused
from tests.mount.sandbox import in_sandbox
from tests.vfs.unmounted import Unmounted
from tools.syscalls import ACCESS_ACL, acl

SQMOUNT = f"PYTHONPATH={Path(__file__).parents[2]} {sys.executable} -m tests.mount.linux_5_10"


def test_setuid_and_setgid_bits_go_as_on_a_disk(tmp_path):
    script = f"""
        modes() (
            cd $1
            for change in 'echo x >> f' ': > f' 'truncate -s 1 f' 'fallocate -pl 1 f' 'cp /etc/passwd f'; do
                for user in as_user command; do
                    rm -f f; echo program > f; chmod 6777 f; $user sh -c "$change"; stat -c %a f
                done
            done
            for groups in --clear-groups --groups=7,6; do
                mkdir d; chown 5:6 d; chmod 2775 d
                setpriv --reuid 5 --regid 5 $groups setfacl -m u:9:r d; stat -c %a d; rmdir d
            done
        )
        mkdir mnt; {SQMOUNT} store mnt -o allow_other; modes mnt; sqmount -u mnt
    """
    assert in_sandbox(tmp_path, script).stdout.split() == [*["777", "6777"] * 5, "775", "2775"]


@pytest.fixture
def fs(tmp_path):
    unmounted = Unmounted(tmp_path / "store")
    yield unmounted
    unmounted.close()


@pytest.fixture
def ask(fs):
    handlers = by_opcode(Connection(fs.vfs, None, lambda *_: None, bytes))

    def ask(name, node, body, uid=0):
        return handlers[p.OPCODES[name]](node, memoryview(p.IN_HEADER.pack(0, 0, 0, 0, uid, uid, 0) + body))

    return ask


@pytest.mark.parametrize(("minor", "uid", "left"), [(36, 5, 0o777), (36, 0, 0o6777), (37, 5, 0o6777)])
def test_fallocate_clears_the_bits_where_the_kernel_does_not(fs, ask, minor, uid, left):
    number = fs.file(content=b"program", mode=0o6777)
    ask("INIT", 0, p.INIT_IN.pack(7, minor, 0, 0))
    ask("FALLOCATE", number, p.FALLOCATE_IN.pack(0, 1, 3), uid)
    assert stat.S_IMODE(fs.vfs.inode(number).mode) == left


@pytest.fixture
def fusepy(fs, monkeypatch):
    """Its handlers, which take the caller's uid in place of a request."""
    monkeypatch.setattr(libfuse, "context_of", lambda uid: [SimpleNamespace(uid=uid, gid=uid)])
    return fusepy_handlers.Handlers(fs.vfs, int, bytes)


@pytest.mark.parametrize(("uid", "left"), [(5, 0o777), (0, 0o6777)])
def test_fallocate_clears_the_bits_under_fusepy_too(fs, fusepy, uid, left):
    number = fs.file(content=b"program", mode=0o6777)
    fusepy.fallocate(uid, number, 3, 0, 1)
    assert stat.S_IMODE(fs.vfs.inode(number).mode) == left


def test_a_stranger_cannot_remove_an_access_list_that_the_kernel_does_not_guard(fs, ask, fusepy):
    number, name = fs.file(), os.fsencode(ACCESS_ACL)
    fs.attributes.change(number, uid=7)
    fs.vfs.changes.extended.set(number, name, acl(0o600, [(5, 4)]))
    assert ask("REMOVEXATTR", number, name + b"\0", 5) == errno.EOPNOTSUPP
    with refused("EPERM"):
        fusepy.removexattr(5, number, name)
    assert fs.vfs.extended.get(number, name)
    fusepy.removexattr(7, number, name)
    assert fs.vfs.extended.get(number, name) is None


def test_too_old_a_kernel_is_refused(ask):
    assert ask("INIT", 0, p.INIT_IN.pack(7, p.OLDEST_MINOR_VERSION - 1, 0, 0)) == errno.EPROTO
