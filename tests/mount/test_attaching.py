"""Who calls mount(2), when, and with what."""

import os
import sys
from pathlib import Path

import pytest

from squashfs_py.host.mount_table import mount_at
from tests.mount.calls import kernel_driver, opened, refused
from tests.mount.sandbox import in_sandbox
from tests.offline.packing import contents
from tests.support import run

HIDE_HELPERS = "for program in $(type -ap fusermount3 fusermount); do mount --bind /dev/null $program; done"


@pytest.fixture(autouse=True)
def point(tmp_path):
    (tmp_path / "own").mkdir()
    os.chown(tmp_path / "own", 65534, 65534)


def helper_that_first(command):
    """A script that stands in for the helper, and then runs the real one."""
    return f"""
        cp -p "$(type -p fusermount3)" /run/real
        printf '%s\\n' '#!/bin/bash' '{command}' 'exec /run/real "$@"' > /run/helper; chmod 755 /run/helper
    """


def test_root_needs_no_helper_and_gets_the_same_mount(tmp_path, driver):
    script = f"""
        show() {{ findmnt -no SOURCE,FSTYPE,OPTIONS own; }}
        echo user_allow_other > /run/fuse.conf; mount --bind /run/fuse.conf /etc/fuse.conf
        as_user sqmount 'a,store' own --driver {driver} -o noexec,sync,allow_other; show | sed s/65534/0/g
        as_user sqmount -u own
        {HIDE_HELPERS}
        sqmount 'a,store' own --driver {driver} -o noexec,sync,allow_other; show
        echo kept > own/file
        fails sqmount -u own 3< own/file
        sqmount -u own
        fails setpriv --bounding-set -sys_admin sqmount 'a,store' own
    """
    done = in_sandbox(tmp_path, script)
    through_helper, direct = done.stdout.splitlines()
    assert direct == through_helper and "rw,nosuid,nodev,noexec,noatime,sync" in direct
    busy, powerless = done.stderr.splitlines()
    assert "is in use" in busy and "SYS_ADMIN" in powerless
    assert contents(tmp_path / "a,store") == {"file": b"kept\n"}


def test_the_root_of_a_user_namespace_mounts(tmp_path):
    inner = "sqmount store own -o uid=0; echo kept > own/file; sqmount -u own"
    in_sandbox(tmp_path, f"{HIDE_HELPERS}\nas_user unshare --map-root-user --mount sh -ec '{inner}'")
    assert contents(tmp_path / "store") == {"file": b"kept\n"}


def test_the_daemon_leaves_its_process_group_only_once_it_has_mounted(tmp_path, driver):
    script = f"""
        {helper_that_first(f'cut -d" " -f5 /proc/$$/stat >> {tmp_path}/groups')}
        mount --bind /run/helper "$(type -p fusermount3)"
        as_user setsid -w sh -c 'echo $$ > groups; sqmount store own --driver {driver}'
        cut -d' ' -f5 /proc/$(head -zn1 store/lock | tr -dc 0-9)/stat >> groups
        umount own
    """
    in_sandbox(tmp_path, script)
    caller, mounting, serving = (tmp_path / "groups").read_text().split()
    assert caller == mounting != serving
    if "autofs" in Path("/proc/filesystems").read_text():
        use_an_automount(tmp_path, driver)


def use_an_automount(tmp_path, driver):
    script = f"""
        mkdir /run/bin; ln -s "$(type -p sqmount)" /run/bin; mount --bind /run/bin /usr/local/sbin
        PYTHONPATH={Path(__file__).parents[2]} {sys.executable} -m tests.mount.autofs own \\
            "mount -t fuse.sqmount $PWD/auto $PWD/own -o noauto,x-systemd.automount,driver={driver}" \\
            'echo kept > own/file && umount own && cat own/file && sqmount -u own'
    """
    assert in_sandbox(tmp_path, script).stdout == "kept\n"


def test_the_helper_of_fuse_2_is_told_of_nonempty(tmp_path):
    (tmp_path / "own/hidden").touch()
    script = f"""
        {helper_that_first('[[ $1 == -u || $2 == *,nonempty ]] || exit 1; set -- "${@/%,nonempty}"')}
        {HIDE_HELPERS}
        mkdir /run/bin; cp /run/helper /run/bin/fusermount; PATH=/run/bin:$PATH
        as_user sqmount store own -o nonempty; as_user ls own; as_user sqmount -u own
    """
    assert in_sandbox(tmp_path, script).stdout == ""


def test_a_stopped_daemon_spares_what_was_mounted_in_its_place(mount):
    with opened(mount.path, os.O_PATH):
        run("umount", "-l", mount.path)
        run("mount", "-t", "tmpfs", "other", mount.path)
        try:
            mount.daemon.terminate()
            mount.daemon.wait(30)
            assert mount_at(str(mount.path)).source == "other"
        finally:
            run("umount", mount.path, status=None)


@kernel_driver
def test_nosymfollow(new_mount):
    mount = new_mount().start("nosymfollow")
    (mount / "link").symlink_to(".")
    with refused("ELOOP"):
        os.listdir(mount / "link")
