"""`-o autosnap=`."""

import os

import pytest

from squashfs_py.index.rows import ROOT
from squashfs_py.mount import autosnap
from squashfs_py.mount.failures import Failures
from squashfs_py.mount.log import Log
from squashfs_py.mount.options import parse_options
from squashfs_py.store.writable import WritableStore
from squashfs_py.vfs.filesystem import Vfs
from tests.cli.stores import packed, prose
from tests.mount.asking import content_at, snapshots_of, status_of
from tests.mount.calls import opened
from tests.support import wait_until
from tools.bench.stillness import await_stillness
from tools.powercut.user import CALLER, FILE


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90", 90), ("30s", 30), ("15m", 900), ("5min", 300), ("1H", 3600), ("1h30m", 5400), ("0.5d", 43200)],
)
def test_intervals(text, seconds):
    assert parse_options([f"autosnap={text}"]).autosnap == seconds


@pytest.mark.parametrize(
    "text", ["", "0", "0.1s", "-1h", "h", "1M", "1 h", "hourly", "inf", "9" * 400, "1h,ro", "1h,snapshot=old"]
)
def test_bad_intervals_are_refused(text):
    with pytest.raises(ValueError, match="autosnap"):
        parse_options([f"autosnap={text}"])


def test_the_timer_keeps_a_change_settles_it_and_then_stands_still(new_mount, tmp_path):
    store = packed(tmp_path, {"old": b"packed"})
    mount = new_mount().start("autosnap=1s")

    def has(count):
        return status_of(store)["snapshots"] >= count

    wait_until(lambda: has(1))
    with opened(mount / "old") as file:  # an open file stays a draft
        os.write(file, prose(1, 50_000))
        wait_until(lambda: has(2))
        (mount / "old").unlink()
    wait_until(lambda: has(3))
    await_stillness(store, mount.daemon.pid, limit=40)
    first, second, _ = snapshots_of(mount.store)
    assert first.startswith("auto-") and content_at(store, first, "old") == b"packed"
    assert content_at(store, second, "old") == prose(1, 50_000)
    assert status_of(store)["unsettled_bytes"] == 0


def test_the_timer_outlasts_a_mount_and_takes_only_what_has_changed(tmp_path, monkeypatch):
    vfs = Vfs(WritableStore(str(tmp_path / "store"), create=True))
    changes, log = vfs.changes, Log(os.devnull, "")

    def snapshots_after_mounting(interval=1e-9):
        timer = autosnap.AutoSnap(
            changes.store, interval, lambda check: changes.store.commit(), Failures(log)
        )
        timer.start()
        timer.stop()
        return len(changes.store.snapshots)

    try:
        assert snapshots_after_mounting() == 0
        number, _ = changes.namespace.create(ROOT, b"file", FILE, CALLER)
        changes.writing.write(number, 0, prose(1, 9000))
        assert snapshots_after_mounting(3600) == 1
        changes.upkeep.settle_all()
        assert snapshots_after_mounting() == 1
        changes.attributes.change(number, 0o600)
        assert snapshots_after_mounting(3600) == 1
        with monkeypatch.context() as patch:
            patch.setattr(changes.store.space, "room", lambda: 100_000)  # as after a write that was refused
            assert snapshots_after_mounting() == 1 and "full" in log.last_error[1]
        assert snapshots_after_mounting() == 2
    finally:
        vfs.close()
