import os
from pathlib import Path

import pytest

from tests.cluster.forked import Forked, end_server
from tools.dask_cluster import LoopbackCluster

_PRELOAD = "DASK_DISTRIBUTED__WORKER__PRELOAD"
# Or Dask's watch over itself would cost more than the work.
_IDLE = {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "60s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__GIL__ENABLED": "False",
    "DASK_DISTRIBUTED__SCHEDULER__WORK_STEALING": "False",
}


class Cluster(LoopbackCluster):
    """Its workers can be given the faults of `saboteur.py`."""

    def __init__(self, folder):
        super().__init__(folder)
        self.folder = folder

    def _spawn(self, words, core, environment, log):
        if environment.keys() - {_PRELOAD}:  # which may change what is imported
            return super()._spawn(words, core, _IDLE | environment, log)
        log.touch()
        return Forked(["dask", *words], self.folder, os.environ | _IDLE | environment, [log, log])

    def hire(self, fault="", **environment):
        preload = {_PRELOAD: repr([str(Path(__file__).with_name("saboteur.py"))])}
        worker = self.add_worker(environment=preload | environment)
        self.afflict(worker, fault)
        return worker

    def afflict(self, worker, fault):
        (self.folder / f"{worker.pid}.fault").write_text(fault)

    def calls(self, worker):
        path = self.folder / f"{worker.pid}.calls"
        return path.read_text().splitlines() if path.exists() else []


@pytest.fixture(scope="package", autouse=True)
def fork_server():
    yield
    end_server()


@pytest.fixture(scope="package")
def shared_cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        cluster.workers = cluster.hire(), cluster.hire()
        yield cluster


@pytest.fixture
def cluster(shared_cluster):
    """Two sound workers that have noted no call yet. Leave them alive."""
    for path in [*shared_cluster.folder.glob("*.fault"), *shared_cluster.folder.glob("*.calls")]:
        path.unlink()
    return shared_cluster


@pytest.fixture
def own_cluster(tmp_path):
    """A scheduler without workers."""
    with Cluster(tmp_path / "cluster") as cluster:
        yield cluster
