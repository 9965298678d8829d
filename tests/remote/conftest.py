import os
import shutil
from random import Random

import pytest

from squashfs_py import open_store
from squashfs_py.offline.copy.run import copy
from tests.cli.stores import prose
from tests.docs.conftest import shell  # noqa: F401
from tools.servers.process import HOST

FILES = {
    **{f"notes/{seed}.txt": prose(seed, 3000) for seed in range(20)},
    **{f"noise{seed}": Random(seed).randbytes(1_100_000) for seed in range(3)},
}


@pytest.fixture(scope="session")
def files():
    return FILES


@pytest.fixture(scope="session")
def original(tmp_path_factory):
    """With parity, and a snapshot that has one more file."""
    path = tmp_path_factory.mktemp("original") / "store"
    with open_store(path, "w", profile="fast") as store:
        store.mkdir("notes")
        for name, content in {**FILES, "gone": b"only in the snapshot"}.items():
            store.write_bytes(name, content)
        store.create_snapshot("monday")
        store.remove("gone")
    return path


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original, tmp_path / "store")


@pytest.fixture
def place(request, tmp_path):
    """Gives a new name of some kind, and the file or folder that is behind it if that is local."""

    def named(kind):
        name, suffix = os.urandom(6).hex(), ".sqs" * kind.endswith("image")
        if kind.startswith("s3"):
            return request.getfixturevalue("s3_url") + name + suffix, None
        if kind.startswith("sftp"):
            port = request.getfixturevalue("ssh_server").port
            return f"sftp://{HOST}:{port}{tmp_path}/{name}{suffix}", tmp_path / (name + suffix)
        return str(tmp_path / (name + suffix)), tmp_path / (name + suffix)

    return named


@pytest.fixture
def in_s3(store, s3_url, proxy):
    copy(str(store), s3_url)
    proxy.seen.clear()
    return s3_url


@pytest.fixture
def on_the_web(store, web_server, isolated):
    name = f"{os.urandom(6).hex()}.sqs"
    copy(str(store), str(web_server.top / name))
    return f"http://{HOST}:{web_server.port}/{name}"


@pytest.fixture
def only_on_demand(monkeypatch):
    """This process fetches nothing ahead."""
    monkeypatch.setattr("squashfs_py.host.remote.blocks._ONE_FILE", 1 << 60)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setenv("SQ_REMOTE_TIMEOUT", "1.5")
