import pytest

from tests.offline.damaging import packed, store  # noqa: F401
from tools.powercut.verify import small_reserve


@pytest.fixture(autouse=True)
def small_packs():
    with small_reserve():
        yield


@pytest.fixture
def source(tmp_path):
    return tmp_path / "source"


@pytest.fixture
def target(tmp_path):
    return tmp_path / "target"
