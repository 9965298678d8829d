import pytest

from tests.vfs.unmounted import Unmounted


@pytest.fixture
def fs(tmp_path):
    """A vfs on a new store. Its books must balance on the way out."""
    unmounted = Unmounted(tmp_path / "store")
    yield unmounted
    unmounted.close()
