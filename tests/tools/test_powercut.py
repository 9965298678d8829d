"""A seeded sample of tools/powercut, and proof that it notices what it is there to notice."""

import errno
import itertools
from random import Random

import pytest

from squashfs_py.host.disk import Disk
from squashfs_py.index import database
from squashfs_py.store.format import replay
from squashfs_py.store.format.appender import Appender
from squashfs_py.store.writable import WritableStore
from tools.passwords import encrypting
from tools.powercut.events import Event, Fault
from tools.powercut.medium import Luck, Medium, history_of
from tools.powercut.promises import Broken, Entry, Promise
from tools.powercut.recorder import recording
from tools.powercut.sweep import Start, Sweep, record
from tools.powercut.workloads import WORKLOADS, every_job, packing, rekeying, resuming


@pytest.fixture(scope="module")
def recorder():
    with recording() as found:
        yield found


def sample(recorded, count, seed=0):
    return set(Random(seed).sample(recorded.points, min(count, len(recorded.points)))) | {recorded.points[-1]}


def before_syncs(recorded, of=""):
    """The points at which the most is in doubt."""
    return [at for at, event in enumerate(recorded.events) if event.kind == "sync" and of in event.path]


@pytest.mark.parametrize("name", WORKLOADS)
def test_a_cut_keeps_the_promises(recorder, name):
    recorded, _ = record(recorder, WORKLOADS[name], seed=1)
    syncs = before_syncs(recorded)
    count = 4 if name in ("sharing", "streaming", "archiving", "grouping") else 16
    sweep = Sweep(Random(1), draws=2)
    sweep.run(name, recorded, sample(recorded, count) | set(Random(1).sample(syncs, count)))
    assert sweep.states[name] > count
    written = {event.path for event in recorded.events if event.kind == "write"}
    assert {"store/index.db", "store/index.db-journal", "store/lock", "store/packs/000002.pack"} <= written


@pytest.mark.parametrize("cleared", [False, True])
def test_the_note_of_a_store_that_was_deleted_does_not_return(recorder, cleared):
    first, _ = record(recorder, every_job, seed=1)
    notes = [event.data for event in first.events if event[:2] == ("write", "store/lock")]
    history = history_of({"store": None, "store/lock": notes[-1]})
    start = Start([*history, Event("truncate", "store/lock")] if cleared else history)
    second, _ = record(recorder, lambda user, random: user.mount(), 0, start)
    sweep = Sweep(Random(0), draws=0)
    sweep.run("in its place", second)
    assert sweep.states.total() > 10


def test_a_cut_leaves_an_encrypted_store_whole_and_under_the_old_password_or_the_new(recorder):
    with encrypting():
        recorded, _ = record(recorder, rekeying, seed=1)
        at_keys = {at + 1 for at, event in enumerate(recorded.events) if "sq.key" in event.path}
        sweep = Sweep(Random(1), draws=1)
        sweep.run("rekeying", recorded, at_keys | sample(recorded, 16))
    assert len(at_keys) >= 32 and sweep.states.total() > 40
    assert not any(b"sqpypack" in event.data or b"replaced" in event.data for event in recorded.events)


def test_the_sharing_workload_stores_a_dictionary(recorder):
    recorded, _ = record(recorder, WORKLOADS["sharing"], seed=1)
    spare = b"sqpypack\2\0\3\0"
    assert any(event.data.startswith(spare) for event in recorded.events)


@pytest.mark.parametrize("crash", ["cut", "kill"])
def test_so_does_a_cut_during_recovery(recorder, crash):
    first, _ = record(recorder, every_job, seed=2)
    random = Random(2)
    for point in random.sample(before_syncs(first), 4):
        start = first.after_cut(point, random) if crash == "cut" else first.after_kill(point)
        second, _ = record(recorder, resuming, point, start)
        Sweep(random, draws=1).run(crash, second, sample(second, 12))


def sweep_after_kill_at_commit(recorder):
    """A writer dies with a commit written but not synced; the next shows it, acknowledges it, and the power goes."""

    def write(user, random):
        user.mount()
        user.create("file")
        user.fsync()

    def look(user, random):
        user.mount()
        assert "file" in user.tree
        user.fsync()

    first, _ = record(recorder, write, seed=0)
    second, _ = record(recorder, look, 0, first.after_kill(before_syncs(first)[-1]))
    Sweep(Random(0)).run("killed", second)


def test_a_writer_syncs_what_a_killed_one_left(recorder):
    sweep_after_kill_at_commit(recorder)


@pytest.mark.parametrize(
    ("within", "number", "lasting", "stride"),
    [("index", errno.EIO, False, 1), ("index", errno.ENOSPC, True, 2), ("packs", errno.EIO, False, 1)],
)
def test_what_is_acknowledged_on_a_failing_disk_survives_a_cut(recorder, within, number, lasting, stride):
    """SQLite's writes and syncs fail here too. What a failed sync covered is lost in the cuts."""

    def workload(user, random):
        user.mount()
        user.create("file")
        user.write("file", 0, random.randbytes(700))
        user.fsync()
        user.background("compact")
        user.write("file", 10, b"more")
        user.unmount()

    heard = 0
    for position in itertools.count(0, stride):
        recorded, fired = record(recorder, workload, 3, fault=Fault(position, number, lasting, within))
        if not fired:
            break
        heard += bool(recorded.heard)
        acknowledged = {at for at, promise in recorded.timeline if promise.exists and len(promise.trees) == 1}
        Sweep(Random(position), draws=0).run(f"fault {position}", recorded, {*sorted(acknowledged)[-2:]})
    assert heard > 10


class TestTheHarnessNotices:
    def broken(self, recorder, workload=every_job):
        recorded, _ = record(recorder, workload, seed=1)
        with pytest.raises(Broken):
            Sweep(Random(1), draws=4).run("broken", recorded)

    def test_packs_that_are_not_synced(self, recorder, monkeypatch):
        monkeypatch.setattr(Disk, "sync", lambda self, descriptor: None)
        self.broken(recorder)

    def test_data_that_is_not_synced_before_its_commit(self, recorder, monkeypatch):
        unsynced = Appender.unsynced
        monkeypatch.setattr(Appender, "unsynced", lambda self, but=None: [] if but else unsynced(self))
        self.broken(recorder, packing)

    def test_folders_that_are_not_synced(self, recorder, monkeypatch):
        monkeypatch.setattr(Disk, "sync_folder", lambda self, path: None)
        self.broken(recorder)

    @pytest.mark.parametrize("setting", ["OFF", "FULL"])  # FULL leaves the journal's removal unsynced
    @pytest.mark.usefixtures("without_parity")  # which syncs the folder too
    def test_sqlite_syncing_less(self, recorder, monkeypatch, setting):
        monkeypatch.setattr(database, "SYNCHRONOUS", setting)
        self.broken(recorder, every_job if setting == "FULL" else packing)

    def test_a_torn_commit_that_is_trusted(self, recorder, monkeypatch):
        monkeypatch.setattr(replay, "is_whole", lambda packs, entry: True)
        self.broken(recorder)

    def test_a_note_that_runs_ahead_of_the_sync(self, recorder, monkeypatch):
        append = WritableStore._append_commit

        def append_and_note(store, freeze):
            appended = append(store, freeze)
            store.writer_lock.note(lambda: False, store.state.sequence)
            return appended

        monkeypatch.setattr(WritableStore, "_append_commit", append_and_note)
        recorded, _ = record(recorder, every_job, seed=1)
        with pytest.raises(Broken, match="was saved"):
            Sweep(Random(1), draws=8).run("broken", recorded, set(before_syncs(recorded, "packs/")))

    def test_a_writer_that_trusts_a_killed_one(self, recorder, monkeypatch):
        monkeypatch.setattr(WritableStore, "_sync_inheritance", lambda self: None)
        with pytest.raises(Broken):
            sweep_after_kill_at_commit(recorder)

    @pytest.mark.parametrize(
        "found",
        [{}, {"a": b"x", "b": b"1"}, {"a": b"1", "b": b"2"}, {"a": b"1", "b": b"1", "c": b""}],
        ids=["lost", "foreign", "reordered", "invented"],
    )
    def test_a_tree_that_never_was(self, found):
        def tree(contents):
            return {name: Entry(0, content) for name, content in contents.items()}

        history = [{"a": b"1", "b": b"1"}, {"a": b"2", "b": b"1"}, {"a": b"2", "b": b"2"}]
        with pytest.raises(Broken):
            Promise(tuple(map(tree, history))).require(tree(found))


def outcomes(*events):
    medium, random = Medium(events), Random(0)
    return [medium.cut(Luck.draw(random)) for _ in range(400)]


def test_the_medium_drops_tears_and_reorders_only_what_is_unsynced():
    synced = [Event("create", "f"), Event("write", "f", 0, b"old"), Event("sync", "f"), Event("sync", "")]
    contents = {
        image["f"] for image in outcomes(*synced, Event("write", "f", 3, b"AA"), Event("write", "f", 5, b"B"))
    }
    assert all(content.startswith(b"old") for content in contents)
    assert {b"old", b"oldA", b"oldAA", b"oldAAB", b"old\0\0B", b"oldbyB"} <= contents


def test_the_medium_undoes_unsynced_names():
    events = [Event("create", "a"), Event("create", "b"), Event("sync", "")]
    events += Event("rename", "a", target="c"), Event("remove", "b"), Event("create", "d"), Event("sync", "d")
    assert {"".join(image) for image in outcomes(*events)} == {"ab", "a", "bc", "c", "abd", "ad", "bcd", "cd"}


def test_a_later_sync_does_not_save_what_a_failed_one_covered():
    events = [
        Event("create", "f"),
        Event("sync", ""),
        Event("write", "f", 0, b"A"),
        Event("failed sync", "f"),
    ]
    contents = {image["f"] for image in outcomes(*events, Event("write", "f", 1, b"B"), Event("sync", "f"))}
    assert contents == {b"AB", b"\0B", b"bB"}
