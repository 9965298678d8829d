"""More workers than this machine could run, behind a link that only counts."""

import asyncio
from collections import Counter

import pytest

from sqcodecs.choose.orders import Order
from sqcodecs.context import Context
from sqcodecs.policy import Policy
from squashfs_py.cluster import tasks
from squashfs_py.cluster.dispatch import Dispatcher
from squashfs_py.errors import ClusterError

KIB = 1 << 10


class CountingLink:
    address, patience, is_connected = "nowhere", 60, True

    def __init__(self, workers, threads):
        self._workers = dict.fromkeys(map(str, range(workers)), threads)
        self.running = Counter()
        self.most_tasks = self.most_busy = self.bytes = self.most_bytes = 0

    async def open(self):
        pass

    async def workers(self):
        return self._workers

    async def call(self, worker, message=b"", dictionaries=()):
        if message:
            self.running[worker] += 1
            self.bytes += len(message)
            self.most_tasks = max(self.most_tasks, self.running.total())
            self.most_busy = max(self.most_busy, len(+self.running))
            self.most_bytes = max(self.most_bytes, self.bytes)
            for _ in range(5):
                await asyncio.sleep(0)
            self.running[worker] -= 1
            self.bytes -= len(message)
        return tasks.DONE, []


class FailingLink(CountingLink):
    def __init__(self, workers, broken):
        super().__init__(workers, 1)
        self._broken = broken

    async def call(self, worker, message=b"", dictionaries=()):
        if message and worker in self._broken:
            return tasks.FAILED, "MemoryError"
        return await super().call(worker, message)


def dispatched(link, room, count, avoid=None):
    task = tasks.encoding([Order(bytes(16 * KIB), Policy(), Context(None, (b"b" * 48 * KIB,)))])

    async def main():
        dispatcher = Dispatcher(link, room, pytest.fail)
        await dispatcher.start()
        return await asyncio.gather(*(dispatcher.run(task, rank, avoid) for rank in range(count)))

    assert len(asyncio.run(main())) == count
    return link


def test_every_thread_has_a_task_and_one_to_follow():
    link = dispatched(CountingLink(100, 2), 1 << 30, 1000)
    assert (link.most_busy, link.most_tasks) == (100, 400)


def test_few_tasks_go_to_as_many_workers():
    assert dispatched(CountingLink(100, 1), 1 << 30, 60).most_busy == 60


@pytest.mark.parametrize(("room", "most"), [(640 * KIB, 10), (KIB, 1)])
def test_what_is_on_its_way_is_bounded_with_its_bases(room, most):
    link = dispatched(CountingLink(100, 2), room, 200)
    assert link.most_tasks == most and link.most_bytes < most * 65 * KIB


@pytest.mark.parametrize(("broken", "avoid"), [({"0", "1", "2"}, None), ({"1"}, "0")])
def test_a_task_is_not_tried_twice_on_one_worker_while_there_are_others(broken, avoid):
    dispatched(FailingLink(5, broken), 1 << 30, 50, avoid)


def test_a_failing_checker_does_not_leave_the_check_to_the_encoder():
    with pytest.raises(ClusterError, match="failed 4 times, last on the worker 1"):
        dispatched(FailingLink(2, {"1"}), 1 << 30, 1, avoid="0")
