"""Making, changing and removing parity, by the commands and in a mount."""

import json
import os
import shutil
from pathlib import Path
from random import Random

import pytest

from squashfs_py import open_store
from squashfs_py.offline.check.run import check
from squashfs_py.offline.jobs import JOBS
from squashfs_py.offline.site import Site
from squashfs_py.store import layout
from squashfs_py.store.writable import WritableStore
from squashfs_py.vfs import upkeep
from tests.offline.damaging import Writer
from tests.parity.stores import bytes_of, largest_pack, read_files, sidecar, spoil
from tests.support import assert_one_line, run, store_size, wait_until

RELEASED = Path(__file__).parents[1] / "frozen/v1/stores/tree"


def as_json(*words, status=0):
    return json.loads(run("sqstore", *words, "--json", status=status).stdout)


def version(store):
    return int.from_bytes((store / "index.db").read_bytes()[60:64])


def test_a_new_store_has_one_percent_and_remembers_another(tmp_path):
    (source := tmp_path / "source").mkdir()
    (source / "a").write_bytes(Random(1).randbytes(3_000_000))
    for name, flags in ("plain", ["--parity", "0"]), ("usual", []), ("more", ["--parity", "20%"]):
        run("sqpack", source, tmp_path / name, "--profile", "fast", *flags)
    (source / "b").write_bytes(Random(2).randbytes(1_000_000))
    for name in "plain", "usual", "more":
        run("sqpack", source, tmp_path / name, "--profile", "fast")
    assert version(tmp_path / "plain") == 1 and not [*(tmp_path / "plain").rglob("*.parity")]
    for name, percent in ("usual", 1), ("more", 20):
        assert (
            percent <= 100 * (store_size(tmp_path / name) / store_size(tmp_path / "plain") - 1) < percent + 1
        )
        status = as_json("status", tmp_path / name)
        assert (status["parity_percent"], status["unprotected_bytes"]) == (percent, 0)
        assert status["stored_bytes"] == store_size(tmp_path / name)


def test_a_tiny_store_at_most_doubles(tmp_path):
    for percent in 0, 1:
        with open_store(tmp_path / str(percent), "w", parity=percent) as opened:
            opened.write_bytes("a", b"a")
    assert store_size(tmp_path / "1") < 2 * store_size(tmp_path / "0") + 500


def test_a_released_store_gains_parity_only_when_asked_and_keeps_its_packs(tmp_path):
    store = shutil.copytree(RELEASED, tmp_path / "store")
    with open_store(store, "w") as opened:
        opened.write_bytes("new", b"new")
    run("sqstore", "protect", store, "--parity", "0")
    assert version(store) == 1 and not [*store.rglob("*.parity")]
    packs = {path: path.read_bytes() for path in store.glob("packs/*.pack")}
    assert run("sqstore", "protect", store).stdout.startswith("1% parity: ")
    assert all(path.read_bytes() == content for path, content in packs.items())
    spoil(largest_pack(store), 0)
    report = as_json("check", store, status=3)
    assert report["healable"] and not (report["damaged"] or report["problems"] or report["unprotected_bytes"])


@pytest.mark.parametrize("percent", [0, 1, 30])
def test_protect_heals_before_it_lets_go_of_the_old_parity(store, files, percent):
    spoil(pack := largest_pack(store), 2, 7)
    spoil(store / "index.db", 1)
    report = as_json("protect", store, "--parity", str(percent))
    assert {each["file"] for each in report["healed"]} == {"index.db", f"packs/{pack.name}"}
    assert bool([*store.rglob("*.parity")]) == bool(percent)
    assert check(str(store), jobs=1).sound and read_files(store) == files


def test_protect_keeps_the_parity_of_a_pack_that_it_cannot_heal(store):
    spoil(pack := largest_pack(store), 2, 3, 4)
    before = sidecar(pack).read_bytes()
    assert_one_line(run("sqstore", "protect", store, "--parity", "50", status=3), pack.name, "repair")
    assert sidecar(pack).read_bytes() == before


def test_an_interrupted_protect_stops_and_the_next_writer_goes_on(store):
    def interrupt():
        raise KeyboardInterrupt

    with WritableStore(str(store)) as writer, pytest.raises(KeyboardInterrupt):
        JOBS["protect"].run({"percent": 40}, Site(writer, interrupt))
    report = check(str(store), jobs=1)
    assert report.sound and report.unprotected_bytes
    with open_store(store, "w"):
        pass
    with WritableStore(str(store)) as writer:
        assert {writer.parity.shape(number).percent for number in writer.parity.sidecars()} == {40}
    assert not check(str(store), jobs=1).unprotected_bytes


def test_the_commands_say_what_they_healed(store, files):
    spoil(pack := largest_pack(store), 10)
    done = run("sqstore", "extract", store, store.parent / "out")
    assert_one_line(done, "healed 1 damaged sector", pack.name, "sqstore repair")
    assert all((store.parent / "out" / name).read_bytes() == content for name, content in files.items())
    done = run("sqstore", "check", store, status=3)
    assert f"healable: packs/{pack.name}: 1 bad sector" in done.stdout and "no file is lost" in done.stdout
    assert f"healed: packs/{pack.name}: 1 bad sector" in run("sqstore", "repair", store).stdout


def test_a_bad_percent_is_refused_before_anything_is_made(tmp_path):
    store = tmp_path / "store"
    assert_one_line(run("sqpack", tmp_path, store, "--parity", "101", status=2), "0 to 100")
    assert_one_line(run("sqstore", "protect", store, "--parity", "0.5", status=2), "whole percent")
    assert_one_line(run("sqmount", store, tmp_path, "-o", "parity=lots", status=2), "0 to 100")
    for mode, percent in ("w", -1), ("w", 1.5), ("w", True), ("r", 1):
        with pytest.raises(ValueError, match="whole percent"):
            open_store(store, mode, parity=percent)
    assert not store.exists()


def test_a_purge_leaves_nothing_deleted_in_the_parity(tmp_path):
    """That of a small file is a plain copy of it."""
    store, secret = tmp_path / "store", Random(5).randbytes(300)
    with open_store(store, "w", parity=100) as opened:
        opened.write_bytes("secret", secret)
    (holder,) = [
        path for path, content in bytes_of(store).items() if secret in content and "parity" in path.name
    ]
    for name in "packs/000900.pack.parity", f"packs/{holder.name}.new", "index.db.parity.new":
        shutil.copy(holder, tmp_path / "leftover")
        (tmp_path / "leftover").rename(store / name)
    with open_store(store, "w") as opened:
        opened.write_bytes("kept", b"kept")
        opened.remove("secret")
    run("sqstore", "compact", store, "--purge")
    assert not any(secret in content for content in bytes_of(store).values())
    assert {path.with_suffix("") for path in store.rglob("*.parity")} == {
        *store.glob("packs/*.pack"),
        store / "index.db",
    }
    assert check(str(store), jobs=1).sound


def test_a_store_that_has_lost_all_but_its_parity_is_not_vacant(store):
    for path in *store.glob("packs/*.pack"), store / "index.db":
        path.unlink()
    assert not layout.is_vacant(str(store))


def test_an_open_pack_gets_parity_without_being_closed(tmp_path):
    with Writer(store := tmp_path / "store", parity=1) as writer:
        files = {}
        for name in "abc":
            writer.create(name, files.setdefault(name, Random(name).randbytes(20_000)))
            writer.commit()
            writer.store.protection.run()
            assert len([*store.glob("packs/*.pack")]) == 2
            copy = shutil.copytree(store, tmp_path / name)
            spoil(pack := largest_pack(copy), 1, (pack.stat().st_size - 1) // 4096)
            assert read_files(copy) == files
            spoil(largest_pack(store), 2)  # the next round must not take this for data


def test_a_writer_that_stays_open_makes_parity_by_itself(tmp_path, monkeypatch):
    monkeypatch.setattr(upkeep, "_PROTECT_AFTER", 0.05)
    with open_store(store := tmp_path / "store", "w") as opened:
        opened.write_bytes("a", content := Random(1).randbytes(50_000))
        wait_until(lambda: (pack := largest_pack(store)).stat().st_size > 50_000 and sidecar(pack).exists())
        wait_until(sidecar(store / "index.db").exists)
        assert opened.read_bytes("a") == content


def test_a_mount_heals_logs_and_shows_it(new_mount, store, files):
    spoil(pack := largest_pack(store), 1, 10)
    spoil(store / "index.db", 0)
    before = bytes_of(store)
    mount = new_mount(store).start("ro")
    assert all((mount / name).read_bytes() == content for name, content in files.items())
    assert as_json("status", mount.path)["healed"] == [
        {"file": "index.db", "sectors": 1},
        {"file": f"packs/{pack.name}", "sectors": 2},
    ]
    mount.stop()
    assert f"healed 2 damaged sectors of packs/{pack.name}" in mount.log.read_text()
    assert bytes_of(store) == before


def test_status_names_a_remedy_that_works_beside_a_writer(new_mount, store, files):
    spoil(largest_pack(store), 10)
    mount = new_mount(store).start()
    assert all((mount / name).read_bytes() == content for name, content in files.items())
    assert "in memory only; run `sqstore protect`" in run("sqstore", "status", mount.path).stdout
    run("sqstore", "protect", mount.path)
    assert as_json("status", mount.path)["healed"] == []
    mount.stop()


def test_protect_on_a_mounted_store(new_mount):
    mount = new_mount().start("parity=0")
    with (mount / "open").open("wb", buffering=0) as file:
        file.write(content := Random(1).randbytes(100_000))
        assert as_json("protect", mount.path, "--parity", "10")["parity_percent"] == 10
        assert "parity:      10%" in run("sqstore", "status", mount.path).stdout
    mount.kill()
    spoil(largest_pack(mount.store), 3, 4)
    assert read_files(mount.store) == {"open": content}


@pytest.fixture
def small_disk(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", disk)
    yield disk
    run("umount", "-l", disk)


def test_healing_on_a_read_only_medium(store, files, small_disk):
    copy = shutil.copytree(store, small_disk / "store")
    spoil(largest_pack(copy), 0)
    spoil(copy / "index.db", 0)
    run("mount", "-o", "remount,ro", small_disk)
    assert read_files(copy) == files


def test_on_a_full_disk_parity_waits_and_nothing_else_does(small_disk):
    store, content = small_disk / "store", Random(1).randbytes(2_000_000)
    with open_store(store, "w", profile="fast", parity=100) as opened:
        opened.write_bytes("a", content)
    report = check(str(store), jobs=1)
    assert report.sound and report.unprotected_bytes > 0 and "sqstore protect" in report.notes[0]
    assert_one_line(run("sqstore", "protect", store, status=1), store, "No space", "--parity 0")
    assert not [name for name in os.listdir(store / "packs") if name.endswith(".new")]
    run("sqstore", "protect", store, "--parity", "5")
    assert not check(str(store), jobs=1).unprotected_bytes and read_files(store) == {"a": content}


def test_sqpack_says_when_parity_had_no_room(small_disk, tmp_path):
    (source := tmp_path / "source").mkdir()
    (source / "a").write_bytes(Random(1).randbytes(2_000_000))
    words = "sqpack", source, small_disk / "store", "--profile", "fast", "--parity"
    assert_one_line(run(*words, "100"), "has no parity", "sqstore protect")
    assert not run(*words, "5").stderr


def test_a_full_or_read_only_disk_is_named_and_a_full_one_still_heals(small_disk, monkeypatch):
    monkeypatch.setenv("SQ_PASSWORD", "old")
    monkeypatch.setenv("SQ_NEW_PASSWORD", "new")
    with open_store(store := small_disk / "store", "w", profile="fast") as opened:
        opened.write_bytes("a", Random(1).randbytes(100_000))
    sound = (pack := largest_pack(store)).read_bytes()
    spoil(pack, 3)
    (store / "sq.key").unlink()
    run("dd", "if=/dev/zero", f"of={small_disk}/filler", "bs=4096", status=1)
    for command in ["repair"], ["key", "add"]:
        assert_one_line(run("sqstore", *command, store, status=1), f"{store}: No space", "free some room")
    assert pack.read_bytes() == sound
    run("mount", "-o", "remount,ro", small_disk)
    for command in ["repair"], ["key", "add"], ["protect"]:
        assert_one_line(run("sqstore", *command, store, status=1), f"{store}: Read-only", "remount")
