"""More workers than this machine could run, behind a link that only counts."""

import asyncio
from collections import Counter

import pytest

from sqcodecs.choose.orders import Order
from sqcodecs.context import Context
from sqcodecs.policy import Policy
from squashfs_py.cluster import tasks
from squashfs_py.cluster.dispatch import Dispatcher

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


def dispatched(link, room, count):
    task = tasks.encoding([Order(bytes(16 * KIB), Policy(), Context(None, (b"b" * 48 * KIB,)))])

    async def main():
        dispatcher = Dispatcher(link, room, pytest.fail)
        await dispatcher.start()
        return await asyncio.gather(*(dispatcher.run(task, rank) for rank in range(count)))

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
