"""`sqz` beside gzip, zstd and tar."""

import json
import os
import pty
import resource
import signal
import stat
import subprocess
import time
from pathlib import Path

import pytest

import sqcodecs
from sqcodecs.cli import compress, inputs, main
from tests.support import BIN, assert_one_line, describe_tree, run, wait_until

SQZ = str(BIN / "sqz")
TEXT = b"a rose is a rose is a rose\n" * 40
PACKED = sqcodecs.compress(TEXT, name="stored")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a").write_bytes(TEXT)
    Path("b").write_bytes(b"b")


@pytest.fixture
def sqz(capfdbinary):
    def call(line, status=0):
        assert main(line.split()) == status
        output = capfdbinary.readouterr()
        return output.err.decode() if status else output.out

    return call


def names():
    return " ".join(sorted(os.listdir()))


def attributes(path):
    status = os.stat(path)
    return status.st_uid, status.st_gid, status.st_mode, status.st_mtime_ns


@pytest.mark.parametrize("mode", [0o640, 0o400, 0o755])
def test_owner_mode_and_time_pass_on_as_with_gzip(sqz, mode):
    os.chown("a", 1234, 5678)
    os.chmod("a", mode)
    os.utime("a", ns=(1, 1_234_567_890_123_456_789))
    run("gzip", "-k", "a")
    sqz("compress a")
    sqz("decompress a.sq -o back")
    assert attributes("a.sq") == attributes("back") == attributes("a.gz") == attributes("a")


def test_a_group_that_cannot_be_kept_gains_nothing():
    os.chown("a", 0, 5678)
    os.chmod("a", 0o664)
    run("setpriv", "--bounding-set=-chown", SQZ, "a")
    assert attributes("a.sq")[1:3] == (0, stat.S_IFREG | 0o644)


@pytest.mark.parametrize("target", ["new", "empty"])
def test_root_restores_the_owners_of_a_tree(sqz, target):
    os.makedirs("tree/shared"), os.mkdir("empty"), os.rename("a", "tree/shared/a")
    os.symlink("nowhere", "tree/link")
    run("chown", "-hR", "1234:5678", "tree")
    os.chmod("tree/shared", 0o2770)
    sqz("compress tree")
    sqz(f"decompress tree.sq -o {target}")
    assert describe_tree(target) == describe_tree("tree") and attributes(target) == attributes("tree")
    assert os.stat("tree.sq").st_uid == 0


@pytest.mark.parametrize("target", ["new", "empty"])
def test_root_leaves_a_tree_alone_once_it_is_another_users(sqz, monkeypatch, target):
    """From then on, its owner can put a link in the place of any of its names."""
    os.makedirs("tree/below"), os.mkdir("empty"), os.mkdir("bystander", 0o750), os.rename("a", "bystander/a")
    run("chown", "-R", "1234:5678", "tree")
    sqz("compress tree")
    before = describe_tree("bystander"), attributes("bystander")
    monkeypatch.setattr("sqcodecs.output.tree.temporary_path", lambda folder: os.path.join(folder, "private"))

    def and_then_the_owner(call):
        def both(*arguments, **options):
            call(*arguments, **options)
            if os.path.isdir(target) and os.lstat(target).st_uid == 1234:
                os.replace(target, "moved"), os.symlink("bystander", target)
                os.symlink(".", "bystander/private")

        return both

    for name in "rename", "chown":
        monkeypatch.setattr(os, name, and_then_the_owner(getattr(os, name)))
    sqz(f"decompress tree.sq -o {target}")
    os.unlink("bystander/private")
    os.utime("bystander", ns=(0, before[1][3]))
    assert (describe_tree("bystander"), attributes("bystander")) == before


@pytest.mark.parametrize(
    "lines",
    [
        ["a b"],
        ["a -f b -k"],
        ["a missing b"],
        ["-9 --rm a b", "-d --rm a.X"],
        ["--rm -c a"],
        ["--rm -k -T0 -1 a", "-t --rm a.X"],
        ["a", "a"],
        ["a", "-f a", "-d a.X"],
        ["--rm a -o c.X", "-d c.X"],
        ["-19 --rm a -o /dev/null"],
        ["-d --rm a"],
        ["-f --rm a -o a"],
    ],
    ids=" ; ".join,
)
def test_files_and_statuses_are_those_of_zstd(tmp_path, lines):
    theirs = tmp_path / "zstd"
    theirs.mkdir()
    run("cp", "a", "b", theirs)
    for line in lines:
        words = line.replace(".X", ".zst").split()
        status = run("zstd", "-q", *words, cwd=theirs, status=None, text=False).returncode
        assert main(line.replace(".X", ".sq").split()) == status
    expected = {name.replace(".zst", ".sq") for name in os.listdir(theirs)}
    assert set(os.listdir()) - {"zstd"} == expected | ({"a"} if "/dev/null" in lines[0] else set())


def test_the_short_form_is_quiet_and_names_output_as_gzip_does(sqz):
    Path("log.1.sq").write_bytes(PACKED)
    assert sqz("-d log.1") == b"" and Path("log.1").read_bytes() == TEXT
    assert sqz("-dNv log.1.sq").startswith(b"stored: ")
    assert [each["name"] for each in json.loads(sqz("-n a --json -- b"))] == ["", ""]
    assert b"stored" in sqz("-l log.1.sq")


def test_a_mistyped_command_is_not_taken_for_a_file(capsys):
    with pytest.raises(SystemExit):
        main(["compres", "a"])
    assert "did you mean" in capsys.readouterr().err and names() == "a b"


def test_joined_streams(sqz):
    Path("both.sq").write_bytes(sqz("-c a b") + sqcodecs.compress(b"") + PACKED + bytes(10240))
    assert sqz("-dc both.sq") == sqcodecs.decompress(Path("both.sq").read_bytes()) == TEXT + b"b" + TEXT
    assert json.loads(sqz("which both.sq --json"))["size"] == 2 * len(TEXT) + 1
    assert "limit" in sqz("-t both.sq --max-size 2000", 1)
    os.mkdir("tree")
    for first, second in (PACKED, b"junk"), (PACKED, sqz("-c tree")), (sqz("-c tree"), PACKED):
        Path("bad.sq").write_bytes(first + second)
        assert sqz("-d --rm bad.sq", 1).startswith("sqz: bad.sq: ")
    assert names() == "a b bad.sq both.sq tree"


def test_force_passes_other_data_through_as_zcat_does(sqz):
    Path("c.sq").write_bytes(PACKED)
    assert sqz("-dcf a c.sq b") == TEXT + TEXT + b"b"
    for line in "-dc a", "-tf a", "-df a -o out":
        assert "not a .sq file" in sqz(line, 1)


@pytest.mark.parametrize(("tar", "program"), [("tar", ""), ("tar", " compress -a lzw"), ("bsdtar", " -1")])
def test_tar_can_use_it(tar, program):
    option = f"--use-compress-program={SQZ}{program}"
    archive = run(tar, option, "-cf", "-", "a", "b", text=False).stdout
    assert run("tar", option, "-xOf", "-", input=archive, text=False).stdout == TEXT + b"b"


def test_links_are_read_but_removed_only_by_force(sqz):
    os.symlink("a", "soft"), os.link("b", "hard"), os.mkdir("tree")
    assert sqz("--rm soft hard tree", 3).count("not removed") == 3
    assert sqcodecs.decompress(Path("soft.sq").read_bytes()) == TEXT
    assert "tree: not removed" in sqz("-f --rm soft hard tree", 3)
    assert names() == "a b hard.sq soft.sq tree tree.sq"


@pytest.mark.parametrize(("module", "step"), [(compress, "compress"), (inputs, "sync_folder_of")])
def test_a_file_that_grew_meanwhile_is_not_removed(sqz, monkeypatch, module, step):
    real = getattr(module, step)

    def work_and_log(*arguments):
        outcome = real(*arguments)
        with open("a", "ab") as log:
            log.write(b"late")
        return outcome

    monkeypatch.setattr(module, step, work_and_log)
    assert "changed while it was read" in sqz("--rm a", 3)
    assert Path("a").read_bytes() == TEXT + b"late"


def test_not_even_force_replaces_an_input_or_a_fresh_output(sqz):
    os.symlink("a", "soft"), os.mkdir("tree"), sqz("tree")
    for name in "a.sq", "b.sq":
        Path(name).write_bytes(PACKED)
    for line in "-f --rm soft -o soft", "-f soft -o a", "-f a a.sq", "-df tree.sq -o tree.sq":
        assert "is the input too" in sqz(line, 1)
    for line in "-fo a < a", "-c a >> a", "< a >> a":
        assert_one_line(run("sh", "-c", f"{SQZ} {line}", status=1), "input")
    assert "just made" in sqz("decompress -f --rm a.sq b.sq", 1)
    assert Path("soft").read_bytes() == TEXT and Path("b.sq").read_bytes() == PACKED


def test_descriptors_and_disks_are_not_replaced(sqz):
    with open("b", "ab") as file:
        sqz(f"--rm a -o /dev/fd/{file.fileno()}")
    assert sqcodecs.decompress(Path("b").read_bytes()[1:]) == TEXT and names() == "a b"
    os.mknod("disk", stat.S_IFBLK | 0o600, os.makedev(0, 0))  # no driver has this number
    assert "is a block device" in sqz("a -o disk", 1)
    sqz("a -fo disk", 1)
    assert Path("disk").is_block_device()


def test_zeros_become_holes(sqz):
    content = b"start" + bytes(1 << 20) + b"middle" + bytes((1 << 20) - 11)
    Path("image.sq").write_bytes(sqcodecs.compress(content, profile="fast"))
    sqz("-d image.sq")
    assert Path("image").read_bytes() == content and os.stat("image").st_blocks * 512 < 1 << 18


@pytest.mark.parametrize(("line", "end"), [("-c a", "stdout"), ("-d -", "stdin"), ("", "stdin")])
def test_compressed_data_is_not_for_terminals(line, end):
    ours, theirs = pty.openpty()
    ends = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, end: theirs}
    done = subprocess.run([SQZ, *line.split()], stderr=subprocess.PIPE, timeout=60, **ends)
    os.close(ours), os.close(theirs)
    assert done.returncode == 2
    assert_one_line(done)


def test_a_pause_in_a_pipe_that_does_not_block_is_not_its_end():
    reading, writing = os.pipe()
    os.set_blocking(reading, False)
    with subprocess.Popen([SQZ, "-o", "out.sq"], stdin=reading) as child:
        wait_until(lambda: names() != "a b", 60)
        time.sleep(0.1)
        os.write(writing, TEXT), os.close(writing), os.close(reading)
    assert child.returncode == 0 and sqcodecs.decompress(Path("out.sq").read_bytes()) == TEXT


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGHUP])
def test_a_signal_ends_the_short_form_as_it_does_gzip(number):
    with subprocess.Popen(
        [SQZ, "-o", "out.sq"], stdin=subprocess.PIPE, preexec_fn=lambda: signal.signal(number, signal.SIG_DFL)
    ) as child:
        child.stdin.write(bytes(1 << 20))  # more than a pipe holds, so the child is at work
        child.stdin.flush()
        child.send_signal(number)
    assert child.returncode == -number and names() == "a b"


def test_a_closed_pipe_ends_the_short_form_as_it_does_gzip():
    reading, writing = os.pipe()
    os.close(reading)
    for program in "gzip", SQZ:
        done = subprocess.run([program, "-c", "a", "b"], stdout=writing, stderr=subprocess.PIPE)
        assert (done.returncode, done.stderr) == (-signal.SIGPIPE, b"")
    os.close(writing)


def test_a_full_disk_costs_neither_the_input_nor_the_old_output():
    Path("a.sq").write_bytes(PACKED)
    assert_one_line(run("sh", "-c", f"{SQZ} --rm -c a > /dev/full", status=1), "No space")
    done = run(
        *"sqz -df --rm a.sq".split(),
        status=1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)),
    )
    assert_one_line(done, "a: File too large")
    assert names() == "a a.sq b" and Path("a").read_bytes() == TEXT


@pytest.mark.parametrize("output", ["-o -5", "-fo -5", "--output -5", "-o-5"])
def test_a_value_may_look_like_a_level(sqz, output):
    sqz(f"compress a -1 {output} --name -9")
    sqz("decompress ./-5 -o -9")
    assert Path("-9").read_bytes() == TEXT
