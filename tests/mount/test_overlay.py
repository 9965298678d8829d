"""A mount as a layer of overlayfs."""

import os
import stat
from pathlib import Path

from tests.mount.calls import kernel_driver, refused
from tests.mount.sandbox import in_sandbox
from tests.support import run
from tools.syscalls import NOREPLACE, WHITEOUT, renameat2

PRELUDE = """
    mkdir -p mnt merged disk lower/{gone/deep,emptied,moved,shared}
    for name in removed renamed replaced edited linked owned program gone/deep/a emptied/a moved/a; do
        echo $name > lower/$name
    done
    truncate -s 2M lower/sparse; echo end >> lower/sparse; ln -s edited lower/symlink; mkfifo lower/fifo
    chmod 4777 lower/program; chmod 1777 lower/shared; setfacl -m u:5:rw lower/owned; setfacl -dm u:5:r lower/moved
    overlay() {
        mkdir -p $1/{upper,work}; mount -t overlay -o lowerdir=$2,upperdir=$1/upper,workdir=$1/work$3 o merged
    }
    change() (
        cd merged
        rm removed; mv renamed new-name; mv new-name replaced; echo more >> edited; ln linked second
        rm -r gone emptied; mkdir emptied; mv moved elsewhere; touch elsewhere/b
        chown 5:6 owned; chown -h 5 symlink fifo
        echo more >> sparse; as_user sh -c 'echo more >> program; mkdir shared/mine; echo mine > shared/mine/file'
        echo again > renamed; mv renamed removed
    )
    describe() (
        cd $1
        find . -printf '%p %y %m %U:%G %l\\n' | sort; find . -type f -printf '%p %n %s\\n' | sort
        find . -type f | sort | xargs cksum; find . ! -type l | sort | xargs getfacl -ns
    )
"""


@kernel_driver
def test_a_rename_leaves_a_whiteout(here):
    Path("file").write_text("content")
    os.mkdir("folder")
    assert sorted(os.listdir()) == ["file", "folder"]
    with refused("EEXIST"):
        renameat2("file", "folder", WHITEOUT | NOREPLACE)
    renameat2("file", "folder/file", WHITEOUT | NOREPLACE)
    renameat2("folder", "moved", WHITEOUT)
    assert sorted(os.listdir()) == ["file", "folder", "moved"] and os.stat(".").st_nlink == 3
    assert Path("moved/file").read_text() == "content"
    for status in map(os.lstat, ("file", "folder")):
        assert (status.st_mode, status.st_rdev, status.st_nlink) == (stat.S_IFCHR, 0, 1)


def test_as_the_upper_layer_it_does_what_a_disk_does(tmp_path):
    script = """
        options=("" ,redirect_dir=on,metacopy=on ,userxattr)
        each() {
            for at in 0 1 2; do overlay $1/$at lower "${options[at]}"; $2; describe merged; umount merged; done
        }
        each disk change > expected
        sqmount store mnt; each mnt change > seen; sqmount -u mnt
        sqmount store mnt; each mnt true > kept; sqmount -u mnt
    """
    in_sandbox(tmp_path, PRELUDE + script)
    expected, seen, kept = ((tmp_path / name).read_text() for name in ("expected", "seen", "kept"))
    assert seen == expected == kept and "./elsewhere/b" in seen and "./gone" not in seen
    run("sqstore", "check", tmp_path / "store")


def test_a_packed_upper_layer_serves_as_a_lower_one(tmp_path, driver):
    listing = "(cd merged; find . -printf '%p %y %m %U:%G\\n' | sort; cat edited removed)"
    script = f"""
        overlay disk/first lower ""; change; {listing} > expected; umount merged
        sqpack disk/first/upper store; sqmount store mnt -o ro --driver {driver}
        overlay disk/second mnt:lower ""; {listing} > seen; echo more >> merged/edited; umount merged
        sqmount -u mnt
    """
    in_sandbox(tmp_path, PRELUDE + script)
    assert (tmp_path / "seen").read_text() == (tmp_path / "expected").read_text()
