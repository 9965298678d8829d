from tests.support import assert_one_line, run


def test_a_daemon_that_still_serves_open_files_is_named_not_waited_for(mount, tmp_path):
    (tmp_path / "empty").mkdir()
    with (mount / "file").open("w") as file:
        run("fusermount3", "-uz", mount.path)
        assert_one_line(
            run("sqpack", tmp_path / "empty", mount.store, status=1), mount.daemon.pid, "still serves"
        )
        file.write("late")
    assert run("sqstore", "cat", mount.store, "file").stdout == "late"
