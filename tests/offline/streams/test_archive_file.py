"""The file or pipe that an archive comes from."""

import os
import select

from squashfs_py.offline.pack.archive_file import open_archive_file
from tests.support import run


def test_an_error_in_reading_names_the_source(store):
    done = run("sqpack", "/proc/self/mem", store, status=1)  # its first page always fails
    assert done.stderr == "sqpack: /proc/self/mem: Input/output error\n"


def test_a_non_blocking_pipe_does_not_end_when_it_is_empty(tmp_path, monkeypatch):
    os.mkfifo(path := tmp_path / "pipe")
    with open(path, "r+b", 0) as writer, open_archive_file(str(path), "pipe") as file:
        os.set_blocking(file.fileno(), False)
        monkeypatch.setattr(select, "select", lambda *lists: writer.write(b"late"))
        assert file.read1(9) == b"late"
