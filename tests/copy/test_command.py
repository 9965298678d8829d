"""`sqstore copy` and `sqstore repair --from`, beside real mounts."""

import json
import os
import threading

from tests.copy.pair import assert_sound, put, tree_of
from tests.offline.damaging import record_of, spoil
from tests.offline.packing import prose
from tests.support import assert_one_line, describe_tree, run


def test_each_copy_of_a_busy_mount_is_one_moment(mount, new_mount, target):
    """The writer raises `first` and then `second`, so no moment has the second ahead, or two behind."""
    stop = threading.Event()

    def work():
        turn = 0
        while not stop.is_set():
            turn += 1
            for name in "first", "second":
                (mount / "new").write_bytes(b"%d " % turn + prose(turn, 20_000))
                os.rename(mount / "new", mount / name)
            stop.wait(0.002)

    for name in "first", "second":
        (mount / name).write_bytes(b"0 " + prose(0, 20_000))
    (writer := threading.Thread(target=work)).start()
    try:
        turns = []
        for _ in range(3):
            run("sqstore", "copy", mount.path, target)
            assert_sound(target)
            files = tree_of(target)
            first, second = (int(files[name].content.split()[0]) for name in ("first", "second"))
            assert 0 <= first - second <= 1 and files["first"].content == b"%d " % first + prose(
                first, 20_000
            )
            turns.append(first)
    finally:
        stop.set()
        writer.join()
    assert turns == sorted(set(turns))

    looking = new_mount(target).start()
    assert_one_line(run("sqstore", "copy", mount.store, looking.path, status=1), target, "unmount it first")
    looking.stop()
    run("sqstore", "copy", mount.path, target)
    assert describe_tree(looking.start("ro").path) == describe_tree(mount.path)


def test_what_the_commands_print(source, target):
    put(source, a=prose(1, 3000))
    report = json.loads(run("sqstore", "copy", source, target, "--json").stdout)
    assert report["is_new"] and report["records"] == 1 and report["bytes_sent"] > 1000
    assert run("sqstore", "copy", source, f"{target}/").stdout == "up to date\n"
    spoil(source, record_of(source, "a"))
    assert_one_line(
        run("sqstore", "copy", source, f"{target}2", status=1), source, "a needs it", "sqstore repair"
    )
    assert "1 record fetched" in run("sqstore", "repair", source, "--from", target).stdout
    (target / "index.db").unlink()
    done = run("sqstore", "copy", source, target, status=1)
    assert_one_line(done, f"sqstore: {target}: index.db is missing; run `sqstore repair {target}`")
    run("sqstore", "copy", source, "", status=2)
