import random
import shutil
import signal
import socket
import sys
from pathlib import Path

import psutil
import pytest

import sqcodecs
from tests.cli.stores import prose
from tests.cluster.packing import assert_as_if_local, sqpack, start_sqpack
from tests.offline.packing import contents, write_files
from tests.support import assert_one_line, run, wait_until

SLOW = "--codec", "bzip2", "--profile", "max"  # which is cheap, and is checked by a worker as `cm` is
STEPWISE = "--profile", "fast", "--batch", "2M"


@pytest.fixture
def tree(tmp_path):
    """Four tasks at `max`."""
    text = prose(0, 270_000)
    return write_files(tmp_path / "tree", {str(n): b"%d" % n + text + b"." for n in range(4)})


@pytest.fixture
def stalling_tree(tmp_path):
    """A first batch, and then a file that a worker can be made to sit on."""
    return write_files(tmp_path / "tree", {"a": random.Random(0).randbytes(2 << 20), "b": b"STALL" * 99})


def stall(cluster, workers, tree, store, **options):
    for worker in workers:
        cluster.afflict(worker, "stall")
    packing = start_sqpack(tree, store, *STEPWISE, "--scheduler", cluster.address, **options)
    wait_until(lambda: any("stalled" in cluster.calls(worker) for worker in workers), 60)
    return packing


def assert_kept_and_resumes(tree, store):
    assert contents(store) == {"a": (tree / "a").read_bytes()}
    run("sqstore", "check", store)
    sqpack(tree, store, *STEPWISE)
    assert contents(store) == {path.name: path.read_bytes() for path in tree.iterdir()}


def test_nothing_listens_beyond_loopback(cluster):
    for process in cluster.processes:
        sockets = psutil.Process(process.pid).net_connections()
        assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}


@pytest.mark.parametrize(
    ("fault", "options", "offence"),
    [
        ("misread", SLOW, "a wrong result"),
        ("misread", ("--codec", "zstd", "--profile", "max"), "a wrong result"),
        ("malform", SLOW, "a malformed result"),
        ("miscall", SLOW, "a wrong check"),
    ],
)
def test_a_faulty_worker_is_named_and_leaves_no_trace(cluster, tree, tmp_path, fault, options, offence):
    cluster.afflict(cluster.workers[0], fault)
    done = sqpack(tree, tmp_path / "store", *options, "--scheduler", cluster.address)
    assert_one_line(done, offence)
    ports = [each.laddr.port for each in psutil.Process(cluster.workers[0].pid).net_connections()]
    assert any(f"the worker tcp://127.0.0.1:{port} " in done.stderr for port in ports)
    assert_as_if_local(tree, tmp_path / "store", *options)


def test_workers_that_share_a_damaged_dictionary_do_not_pass_each_other(cluster, tmp_path):
    files = {str(n): prose(n, 1500) for n in range(200)}
    for worker in cluster.workers:
        cluster.afflict(worker, "rot")
    words = write_files(tmp_path / "tree", files), tmp_path / "store", "--codec", "cm", "--profile", "fast"
    assert "a wrong result" in sqpack(*words, "--scheduler", cluster.address).stderr
    assert contents(tmp_path / "store") == files


def test_a_task_that_fails_goes_elsewhere_but_not_for_ever(cluster, tree, tmp_path):
    cluster.afflict(cluster.workers[0], "raise")
    sqpack(tree, tmp_path / "store", *SLOW, "--scheduler", cluster.address)
    assert_as_if_local(tree, tmp_path / "store", *SLOW)
    cluster.afflict(cluster.workers[1], "raise")
    done = sqpack(tree, tmp_path / "other", *SLOW, "--scheduler", cluster.address, status=1)
    assert_one_line(done, "failed 4 times", "MemoryError")
    run("sqstore", "check", tmp_path / "other")


def test_workers_may_die_freeze_and_join(own_cluster, tree, tmp_path):
    dying, freezing = own_cluster.hire("die"), own_cluster.hire("freeze")
    with start_sqpack(
        tree, tmp_path / "store", *SLOW, "--scheduler", own_cluster.address, patience=8
    ) as packing:
        assert dying.wait(60) == -signal.SIGKILL
        own_cluster.hire()
        assert (packing.communicate()[1], packing.returncode) == ("", 0)
    assert own_cluster.calls(freezing)
    assert_as_if_local(tree, tmp_path / "store", *SLOW)


def test_ctrl_c_does_not_wait_for_the_workers(cluster, stalling_tree, tmp_path):
    with stall(cluster, cluster.workers, stalling_tree, tmp_path / "store") as packing:
        psutil.Process(packing.pid).children()[0].send_signal(signal.SIGINT)
        said = packing.communicate()[1]
    assert packing.returncode == 130 and "the same command resumes" in said
    assert said.count("\n") == 1, said
    assert_kept_and_resumes(stalling_tree, tmp_path / "store")


@pytest.mark.parametrize(
    ("victim", "how", "words"),
    [
        (0, signal.SIGKILL, "scheduler is gone"),
        (0, signal.SIGSTOP, "does not answer"),
        (1, signal.SIGKILL, "no worker"),
    ],
)
def test_the_end_of_the_cluster_loses_nothing(own_cluster, stalling_tree, tmp_path, victim, how, words):
    with stall(own_cluster, [own_cluster.hire()], stalling_tree, tmp_path / "store", patience=5) as packing:
        own_cluster.processes[victim].send_signal(how)
        said = packing.communicate()[1]
    assert packing.returncode == 1 and words in said and "the same command resumes" in said
    assert said.count("\n") == 1, said
    assert_kept_and_resumes(stalling_tree, tmp_path / "store")


def assert_refused(tree, address, *words, status=1, **options):
    store = tree.with_name("store")
    assert_one_line(sqpack(tree, store, "--scheduler", address, status=status, **options), *words)
    assert not store.exists()


def test_an_absent_or_mute_scheduler_is_refused(tree):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        assert_refused(tree, address, address, "no Dask scheduler answered", patience=0.3)
        ours.listen()
        assert_refused(tree, address, address, "no Dask scheduler answered", patience=0.3)


def test_another_library_is_refused(cluster, tree):
    cluster.afflict(cluster.workers[1], "old zstd")
    assert_refused(tree, cluster.address, "the worker tcp://127.0.0.1:", "zstd: 1.4.0 there")


def test_a_cluster_without_fit_workers_is_refused(own_cluster, tree, tmp_path):
    assert_refused(tree, own_cluster.address, "no worker", "dask worker", patience=2)
    older = write_files(
        tmp_path / "older", dict.fromkeys(["squashfs_py/__init__.py", "squashfs_py/cluster.py"], b"")
    )
    edited = shutil.copytree(Path(sqcodecs.__file__).parent, tmp_path / "edited/sqcodecs")
    with (edited / "choose/contest.py").open("a") as source:
        source.write("SMALL_LEVEL += 1\n")
    for environment, words in (
        ({"PYTHONPATH": str(older)}, "squashfs-py: none"),
        ({"PYTHONPATH": str(edited.parent)}, "codec source: "),
        ({"SQCODECS_PURE": "1"}, "cm output: none there"),
    ):
        worker = own_cluster.add_worker(environment=environment)
        assert_refused(tree, own_cluster.address, words)
        worker.kill()


@pytest.mark.parametrize(
    "words",
    [
        *(["--scheduler", text] for text in ("", "head", "head:x", "http://127.0.0.1:1", "a:b@127.0.0.1:1")),
        *(["--batch", text] for text in ("64", "2G", "much")),
    ],
)
def test_bad_arguments(tree, tmp_path, words):
    assert words[0] in sqpack(tree, tmp_path / "store", *words, status=2).stderr


def test_only_a_cluster_needs_the_extra(tree, tmp_path):
    program = "import sys; sys.modules['dask'] = sys.modules['distributed'] = None\n"
    program += "from squashfs_py.cli.sqpack import main; sys.exit(main())"
    command = sys.executable, "-c", program, tree, tmp_path / "store", "--profile", "fast"
    assert_one_line(run(*command, "--scheduler", "127.0.0.1:1", status=1), "squashfs-py[dask]")
    run(*command)
