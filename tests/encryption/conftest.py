import pytest

from tests.encryption.locked import FILES, make
from tools.passwords import cheap_passwords


@pytest.fixture(autouse=True)
def cheap():
    with cheap_passwords():
        yield


@pytest.fixture
def store(tmp_path):
    return make(tmp_path / "store", FILES)


@pytest.fixture
def secret(tmp_path):
    """The password's file."""
    (tmp_path / "secret").write_text("right\n")
    return tmp_path / "secret"
