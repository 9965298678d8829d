"""What newer kernels decide for the daemon, and older ones leave to it."""

import errno
import stat
import sys
from pathlib import Path

import pytest

from squashfs_py.mount import protocol as p
from squashfs_py.mount.handlers import by_opcode
from squashfs_py.mount.handlers.connection import Connection
from tests.mount.sandbox import in_sandbox
from tests.vfs.unmounted import Unmounted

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


def test_too_old_a_kernel_is_refused(ask):
    assert ask("INIT", 0, p.INIT_IN.pack(7, p.OLDEST_MINOR_VERSION - 1, 0, 0)) == errno.EPROTO
