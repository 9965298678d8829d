import mmap
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import run
from tools.bench import mounts
from tools.bench.process import BenchError, product
from tools.crowd_clients import PAIR
from tools.crowd_watch import Crowd


@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    ("driver", "ending"), [("kernel", "sigterm"), ("fusepy", "unmount"), ("fusepy", "sigkill")]
)
def test_a_small_crowd(driver, ending):
    options = (
        f"--seconds 1.5 --pairs 20 --others 22 --cache 2M --driver {driver} --ending {ending} --stall 40"
    )
    done = run(
        sys.executable, "-m", "tools.crowd", *options.split(), cwd=Path(__file__).parents[2], timeout=550
    )
    assert "the store is sound" in done.stdout


def test_the_watchdog_ends_a_crowd_on_a_hung_mount(tmp_path):
    with (
        mounts.serving([product("sqmount"), "-f", tmp_path / "store"]) as daemon,
        pytest.raises(BenchError, match="stood still"),
    ):
        daemon.job.process.send_signal(signal.SIGSTOP)
        with Crowd(daemon, PAIR, "stuck", stall=0.5) as crowd:
            crowd.work(60)


def test_tearing_down_a_hung_mount_frees_its_callers(new_mount):
    mount = new_mount().start()
    mount.daemon.send_signal(signal.SIGSTOP)
    caller = subprocess.Popen(["mkdir", mount / "absent/folder"], stderr=subprocess.DEVNULL)
    with pytest.raises(subprocess.TimeoutExpired):
        mount.tear_down(seconds=0.5)
    assert caller.wait(30) == 1
    assert not mount.is_mounted


@pytest.mark.parametrize("driver", ["kernel"])
@pytest.mark.parametrize("access", [os.O_RDONLY, os.O_RDWR])
def test_a_tailer_uses_the_page_cache_only_if_the_appender_does(mount, access):
    """Or it may, for a moment, read the zeros after the old end as data. The race is too rare to wait for."""

    def reads():
        return mounts.Mount(mount.path).counters()["messages"].get("READ", 0)

    with (mount / "log").open("ab", buffering=0) as log, open(os.open(mount / "log", access), "rb") as tail:
        log.write(b"x" * mmap.PAGESIZE)
        assert os.pread(tail.fileno(), 1, 0) == b"x"
        missed_the_cache = reads()
        assert os.pread(tail.fileno(), 1, 0) == b"x"
        assert reads() == 2 * missed_the_cache
        with mmap.mmap(tail.fileno(), 0, mmap.MAP_SHARED, mmap.PROT_READ) as mapped:
            assert mapped[:2] == b"xx"
