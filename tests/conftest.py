import pytest

from tests.servers import isolated, proxy, s3_server, s3_url, ssh_server, web_server  # noqa: F401
from tests.support import DRIVERS, Mount, run


def pytest_make_parametrize_id(val, argname):
    """Parallel workers must agree on the tests' names, and bytes such as gzip's hold the time."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(autouse=True)
def private_state(tmp_path_factory, monkeypatch):
    """Keeps daemons' logs out of the home folder, and the developer's password out of the tests."""
    for suffix in "", "_FILE", "_COMMAND":
        monkeypatch.delenv(f"SQ_PASSWORD{suffix}", raising=False)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.getbasetemp() / "state"))


@pytest.fixture
def without_parity(monkeypatch):
    """For stores that this process makes: to test damage that parity would heal, exact sizes, or format 1."""
    monkeypatch.setattr("squashfs_py.store.owned.DEFAULT_PERCENT", 0)


@pytest.fixture(params=DRIVERS)
def driver(request):
    return request.param


@pytest.fixture
def new_mount(tmp_path, driver):
    """Makes `Mount`s that are not yet started, and unmounts them whatever happens."""
    made = []

    def make(store=None, point=None):
        made.append(Mount(store or tmp_path / "store", point or tmp_path / f"mnt{len(made) or ''}", driver))
        return made[-1]

    yield make
    for mount in reversed(made):
        mount.tear_down()


@pytest.fixture
def mount(new_mount):
    """An empty store, mounted. It must pass `sqstore check` on the way out."""
    mounted = new_mount().start()
    yield mounted
    mounted.tear_down()
    run("sqstore", "check", mounted.store)
