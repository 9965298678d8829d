"""`-o uid=,gid=`."""

import os
import shutil
import stat

import pytest

from tests.mount.sandbox import in_sandbox
from tests.support import run
from tools.syscalls import ACCESS_ACL, acl


@pytest.fixture
def theirs(tmp_path):
    """A store of private files that belong to 5:6."""
    source = tmp_path / "source"
    (source / "folder").mkdir(parents=True)
    for name in "untouched", "edited", "taken", "setuid", "listed", "folder/file":
        (source / name).write_text(name)
    (source / "link").symlink_to("untouched")
    for path in source, *source.rglob("*"):
        os.lchown(path, 5, 6)
        if not path.is_symlink():
            path.chmod(0o700)
    os.setxattr(source / "listed", ACCESS_ACL, acl(0o600, [(1, 4)], mask=4))
    run("sqpack", source, tmp_path / "store")
    return tmp_path / "store"


def owners(top):
    return {str(path.relative_to(top)): path.lstat()[4:6] for path in [top, *top.rglob("*")]}


def stored_owners(store):
    run("sqstore", "extract", store, store.with_name("out"))
    return owners(store.with_name("out"))


def test_a_user_works_in_a_store_that_someone_else_packed(tmp_path, theirs, driver):
    for path in theirs, *theirs.rglob("*"):
        shutil.chown(path, 65534)
    acls = "cp -a listed twin; setfacl -m u:2:rw twin; getfacl -cn twin | grep ^user" * (driver == "kernel")
    script = f"""
        as_user mkdir own; as_user sqmount store own --driver {driver} -o uid=nobody,gid=65534
        as_user bash -ec 'cd own; cat untouched; echo more >> edited; chown 65534:65534 taken; chmod u+s setuid
            touch new; cp -a folder copy; chown 7 taken && exit 1; echo; find . -printf "%U:%G\\n" | uniq
            {acls}'
        as_user sqmount -u own
    """
    shown = in_sandbox(tmp_path, script).stdout.split()
    assert shown == ["untouched", "65534:65534", *(["user::rw-", "user:1:r--", "user:2:rw-"] if acls else [])]
    stored = stored_owners(theirs)
    assert {stored[name] for name in ("untouched", "edited", "link", "folder", "listed")} == {(5, 6)}
    assert {stored[name] for name in ("taken", "new", "copy", "copy/file")} == {(65534, 65534)}
    assert stored["setuid"] == (65534, 6)


@pytest.mark.parametrize(("option", "shown"), [("uid=0", (0, 6)), ("ro,gid=4294967294", (5, 2**32 - 2))])
def test_each_works_alone(theirs, new_mount, option, shown):
    assert set(owners(new_mount().start(option).path).values()) == {shown}


def test_from_fstab_with_changes_by_root(tmp_path, theirs, driver):
    script = f"""
        mkdir mnt /run/bin; ln -s "$(type -p sqmount)" /run/bin; mount --bind /run/bin /usr/local/sbin
        echo "$PWD/store $PWD/mnt fuse.sqmount uid=nobody,gid=9,allow_other,driver={driver} 0 0" > fstab
        mount -T fstab -a
        as_user cat mnt/untouched; echo
        fails as_other cat mnt/untouched 2>/dev/null
        chown 7:8 mnt/taken; chmod g+s mnt/folder; touch mnt/folder/new; stat -c %u:%g mnt/taken mnt/folder/new
        sqmount -u mnt
        sqmount store mnt -o uid=7; sqmount -u mnt
    """
    done = in_sandbox(tmp_path, script)
    assert done.stdout.split() == ["untouched", "65534:9", "65534:9"]
    (warning,) = done.stderr.splitlines()
    assert "cannot get in without -o allow_other" in warning
    stored = stored_owners(theirs)
    assert [stored[name] for name in ("taken", "folder", "folder/new")] == [(7, 8), (5, 9), (0, 9)]
    assert (tmp_path / "out/folder").stat().st_mode & stat.S_ISGID
