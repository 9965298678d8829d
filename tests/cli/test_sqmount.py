import os
import socket
import subprocess

import pytest

from squashfs_py.host.mount_table import mount_at
from squashfs_py.mount.log import Log
from squashfs_py.mount.options import parse_options
from tests.mount.sandbox import in_sandbox
from tests.offline.packing import contents
from tests.support import BIN, assert_one_line, run


@pytest.fixture
def point(tmp_path):
    (tmp_path / "mnt").mkdir()
    return tmp_path / "mnt"


@pytest.fixture
def detach(driver):
    """Runs sqmount as a user would, leaving a daemon behind."""
    points = []

    def start(store, point, *words, **options):
        points.append(point)
        return run("sqmount", store, point, "--driver", driver, *words, **options)

    yield start
    for point in points:
        if mount_at(str(point)):
            run("fusermount3", "-uz", point)


def test_bad_paths_get_one_line_and_change_nothing(tmp_path, point, detach):
    (tmp_path / "full").mkdir()
    (tmp_path / "full/file").write_text("mine")
    for store, where, words in [
        ("store", "no such", "mkdir -p '"),
        ("store", "full/file", "not a folder"),
        ("store", "full", "not empty"),
        ("full", "mnt", "not a store"),
        ("full/file", "mnt", "not a store"),
        ("mnt/store", "mnt", "inside one another"),
    ]:
        assert_one_line(detach(tmp_path / store, tmp_path / where, status=1), words)
    assert_one_line(detach(tmp_path / "store", point, "-o", "ro", status=1), "no such store")
    assert_one_line(detach(tmp_path / "store", point, "-o", f"log={tmp_path}", status=1), "Is a directory")
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["file", "full", "mnt"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("s m -o alow_other", "allow_other"),
        ("s m -o codec=zsdt", "zstd"),
        ("s m -o cache=lots", "512M"),
        ("s m -o ro=1", "takes no value"),
        ("s m --driver kernal", "kernel"),
        ("s", "mount point"),
    ],
)
def test_wrong_usage(tmp_path, words, message):
    assert_one_line(run("sqmount", *words.split(), status=2, cwd=tmp_path), message)


def test_unmounting_what_is_not_ours(point):
    assert_one_line(run("sqmount", "-u", point, status=1), point, "no store is mounted")


def test_the_usual_options_are_taken():
    options = parse_options(
        ["defaults,nofail,user=a,x-systemd.automount,dev,suid", "ro,rw,CACHE=1GiB,codec=LZMA"]
    )
    assert (options.read_only, options.cache, options.policy.codec.name) == (False, 1 << 30, "lzma")
    assert {"nosuid", "nodev"} <= set(options.kernel_options("store"))


def test_options_of_other_filesystems_and_of_selinux_are_taken():
    label = 'context="system_u:object_r:tmp_t:s0:c1,c2"'
    options = parse_options(
        [f"iversion,user_id=0,kernel_cache,max_read=4096,X-mount.mkdir,{label},UID = root,gid=07"]
    )
    assert options.owner == (0, 7) and label in options.kernel_switches()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *[
            (f"uid={value}", "no such user")
            for value in (-1, 2**32 - 1, "1.5", "1:1", "²", "9" * 5000, "a\0")
        ],
        ("gid=no one", "no such group"),
        ("uid", "needs a value"),
        *[(f"gid=0,trusted,{more}", "leave out trusted") for more in ("", "nosuid", "nodev")],
        ("allow_root", "use allow_other"),
        ("umask=022", "use uid="),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_bad_options_name_a_way_out(text, message):
    with pytest.raises(ValueError, match=message):
        parse_options([text])


def test_life_cycle_with_odd_paths(tmp_path, detach):
    store, point = (tmp_path / os.fsdecode(name) for name in (b"s t,o\\re\xff\n#", b"m n,t\\\xfe\xc3\xa9\t"))
    point.mkdir()
    detach(store, point, "-o", f"log={tmp_path}/log")
    (point / "file").write_text("written at once")
    assert mount_at(str(point)).source == str(store)
    flags = os.statvfs(point).f_flag
    assert flags & os.ST_NOSUID and flags & os.ST_NODEV and not flags & os.ST_NOEXEC
    (tmp_path / "second").mkdir()
    assert_one_line(detach(store, tmp_path / "second", status=1), "sqmount -u")
    assert_one_line(detach(tmp_path / "other", point, status=1), "is mounted there")
    with open(point / "file"):
        assert_one_line(run("sqmount", "-u", point, status=1), "in use")
    run("sqmount", "-u", point)
    assert contents(store) == {"file": b"written at once"}
    first, second = (tmp_path / "log").read_text().splitlines()
    assert "mounted" in first and "saved and unmounted" in second


def test_options_reach_the_kernel(tmp_path, point, detach):
    (point / "hidden").touch()
    detach(tmp_path / "store", point, "-o", "noexec,sync,trusted,nonempty")
    wanted = os.ST_NOEXEC | os.ST_SYNCHRONOUS
    assert os.statvfs(point).f_flag & (wanted | os.ST_NOSUID | os.ST_NODEV) == wanted
    assert not os.listdir(point)
    run("sqmount", "-u", point)
    detach(tmp_path / "store", point, "-o", "ro,nonempty")
    with pytest.raises(OSError, match="Read-only"):
        (point / "new").touch()


def test_it_starts_without_standard_descriptors(tmp_path, point, detach):
    detach(tmp_path / "store", point, preexec_fn=lambda: os.closerange(0, 3))
    (point / "file").touch()
    run("sqmount", "-u", point)


def test_the_next_command_waits_for_a_plain_umount(tmp_path, point, detach):
    data = os.urandom(8 << 20)
    for name in "first", "second":
        detach(tmp_path / "store", point)
        (point / name).write_bytes(data)
        run("umount", point)
    assert contents(tmp_path / "store") == {"first": data, "second": data}


def test_a_dead_mount_is_cleared(new_mount, detach):
    mount = new_mount().start()
    mount.daemon.kill()
    mount.daemon.wait()
    assert_one_line(detach(mount.store, mount.path), "cleared")
    run("sqmount", "-u", mount.path)
    mount.start()
    (mount / "unsaved").touch()
    mount.daemon.kill()
    mount.daemon.wait()
    assert_one_line(run("sqmount", "-u", mount.path, status=1), "had died")
    assert not mount.is_mounted


def test_it_tells_systemd_once_it_answers_and_saves_on_sigterm(tmp_path, point, driver):
    address = f"sqmount-test-{os.getpid()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(f"\0{address}")
        listener.settimeout(60)
        command = [BIN / "sqmount", "-f", tmp_path / "store", point, "--driver", driver]
        daemon = subprocess.Popen(command, env=os.environ | {"NOTIFY_SOCKET": f"@{address}"})
        try:
            assert listener.recv(99) == b"READY=1"
            (point / "file").write_bytes(b"kept")
        finally:
            daemon.terminate()
            assert daemon.wait(60) == 0
    assert not mount_at(str(point))
    assert contents(tmp_path / "store") == {"file": b"kept"}


def test_the_log_is_bounded_and_keeps_names_as_text(tmp_path):
    log = Log(str(tmp_path / "new/log"), "mnt")
    log("x" * (1 << 20))
    log("\x1b[2J")
    assert (tmp_path / "new/log").read_text().endswith(" mnt: \\x1b[2J\n")
    assert (tmp_path / "new/log").stat().st_size < 99


def test_without_the_device(tmp_path, point, driver):
    script = f"""
        chmod 600 /dev/fuse
        as_user mkdir own
        fails as_user sqmount store own --driver {driver}
        mount -t tmpfs tmpfs /dev; mknod /dev/null c 1 3
        fails sqmount store mnt --driver {driver}
        test ! -e store
        sqpack mnt packed
    """
    denied, missing = in_sandbox(tmp_path, script).stderr.splitlines()
    assert "/dev/fuse: Permission denied; ask" in denied and "modprobe fuse" in missing


def test_without_libfuse_or_fusermount(tmp_path, point):
    script = """
        for library in $(ldconfig -p | awk '/libfuse.so.2/ {print $NF}'); do mount --bind /dev/null $library; done
        fails sqmount store mnt --driver fusepy
        sqmount store mnt; sqmount -u mnt
        for program in $(type -ap fusermount3 fusermount); do mount --bind /dev/null $program; done
        as_user mkdir own; fails as_user sqmount new own
    """
    library, program = in_sandbox(tmp_path, script).stderr.splitlines()
    assert "apt install libfuse2" in library and "apt install fuse3" in program


def test_a_user_who_is_not_root(tmp_path, point, driver):
    script = f"""
        mount --bind /dev/null /etc/fuse.conf
        umask 0
        as_user mkdir own store
        fails as_user sqmount store mnt --driver {driver}
        fails as_user sqmount store own --driver {driver} -o allow_other
        as_user sqmount store own --driver {driver}
        as_user sh -c 'echo secret > own/file; cat own/file'
        fails as_other cat own/file 2>/dev/null
        as_user sqmount -u own
        fails as_other ls store 2>/dev/null
        find store -perm /077
        as_user sqmount store own --driver {driver}
        sqmount -u own
        find store ! -user 65534
    """
    done = in_sandbox(tmp_path, script)
    assert done.stdout == "secret\n"
    foreign, others = done.stderr.splitlines()
    assert "folder of your own" in foreign and "user_allow_other" in others


def test_mount_and_fstab(tmp_path, point, driver):
    script = f"""
        mount -t tmpfs tmpfs /run; mkdir /run/bin; ln -s "$(type -p sqmount)" /run/bin
        mount --bind /run/bin /usr/local/sbin
        mount -t fuse.sqmount -o driver={driver} "$PWD/the store" mnt
        echo public > mnt/file; echo private > mnt/mine; chmod 600 mnt/mine
        umount mnt
        echo "$PWD/the\\040store $PWD/mnt fuse.sqmount defaults,nofail,allow_other,driver={driver} 0 0" > fstab
        mount -T fstab -a; mount -T fstab -a
        as_user cat mnt/file
        fails as_user cat mnt/mine 2>/dev/null
        findmnt -no FSTYPE,VFS-OPTIONS mnt
        sqmount -u mnt
    """
    assert in_sandbox(tmp_path, script).stdout.split() == [
        "public",
        "fuse.sqmount",
        "rw,nosuid,nodev,noatime",
    ]


def test_a_bind_mount_outlives_the_first(tmp_path, point, driver):
    script = f"""
        mkdir bound; sqmount store mnt --driver {driver}; mount --bind mnt bound
        timeout 30 sqmount -u mnt
        echo kept > bound/file
        sqmount -u bound
    """
    in_sandbox(tmp_path, script)
    assert contents(tmp_path / "store") == {"file": b"kept\n"}


def test_df_shows_the_store_and_the_room_on_its_disk(tmp_path, point, driver):
    script = f"""
        mkdir disk; mount -t tmpfs -o size=64M tmpfs disk
        sqmount disk/store mnt --driver {driver}
        head -c 8M /dev/urandom > mnt/noise; head -c 20M <(yes) > mnt/text; sync mnt
        df -m --output=used,avail mnt
        sqmount -u mnt
    """
    used, available = map(int, in_sandbox(tmp_path, script).stdout.split()[2:])
    assert 8 <= used <= 17 and 20 <= available <= 56
