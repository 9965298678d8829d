import os
import threading
from contextlib import suppress

import pytest

from squashfs_py.offline.pack.run import pack
from tests.offline.packing import packed


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def said():
    """The lines on stderr of the last `pack_bytes`."""
    return []


@pytest.fixture
def pack_bytes(tmp_path, store, said):
    def pack_them(data, *, how=pack, piped=False, **options):
        said.clear()
        path = tmp_path / "archive"
        path.unlink(missing_ok=True)
        if piped:
            os.mkfifo(path)
            threading.Thread(target=_feed, args=(path, data), daemon=True).start()
        else:
            path.write_bytes(data)
        return packed(path, store, how=lambda *given, **more: how(*given, said.append, **more), **options)

    return pack_them


def _feed(path, data):
    with suppress(BrokenPipeError):
        path.write_bytes(data)
