import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.support import Mount, run


@pytest.fixture(scope="module")
def shared_mounts(tmp_path_factory):
    """Gives the one mount of each driver that a module's tests share."""
    started = {}

    def get(driver):
        if driver not in started:
            top = tmp_path_factory.mktemp(driver)
            started[driver] = Mount(top / "store", top / "mnt", driver)
            started[driver].start("allow_other")
        return started[driver]

    yield get
    with ExitStack() as stack:
        for mount in started.values():
            stack.callback(mount.tear_down)
    for mount in started.values():
        run("sqstore", "check", mount.store)


@pytest.fixture
def here(shared_mounts, driver, monkeypatch):
    """The current directory is a new one, open to all, in a mount that other tests use too."""
    mount = shared_mounts(driver)
    folder = Path(tempfile.mkdtemp(dir=mount.path))
    folder.chmod(0o777)
    monkeypatch.chdir(folder)
    return folder
