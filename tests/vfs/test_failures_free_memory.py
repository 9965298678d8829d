"""A daemon seldom looks for cycles, so a call that fails must not leave its data in one."""

import gc
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from functools import partial

import pytest

from squashfs_py.errors import LostRecordError
from squashfs_py.index.lock import StoreLock
from squashfs_py.mount.helpers import WRITING, Call, Helpers, Later
from squashfs_py.vfs.waiting import Patience, SharedJobs


class Chunk:
    pass


def fail(*held):
    raise LostRecordError("it has just been replaced")


def fetch_under_the_lock(chunk):
    lock = StoreLock()
    lock.run(lambda chunk: lock.fetch("key", fail), chunk)


def prefetch_in_vain(chunk):
    lock = StoreLock()
    lock.run(lambda chunk: lock.prefetch({"key": fail}), chunk)


def wait_for_a_job(chunk):
    with ThreadPoolExecutor(1) as pool:
        SharedJobs(pool, Patience()).result("key", partial(fail, chunk))


def look_in_on_a_job(chunk):
    with ThreadPoolExecutor(1) as pool:
        jobs = SharedJobs(pool, Patience())
        jobs.start("key", lambda: fail(threading.Event().wait(0.05)))
        assert jobs.result_within("key", 30) is None


def make_a_call(chunk):
    helpers = Helpers(lambda call, outcome: None)
    helpers.make_here(Call(0, 0, 0, 0, 0), Later(WRITING, partial(fail, chunk)), nullcontext())
    helpers.give_up_all()
    helpers.join()


@pytest.mark.parametrize(
    "failing", [fetch_under_the_lock, prefetch_in_vain, wait_for_a_job, look_in_on_a_job, make_a_call]
)
def test_its_data_goes_at_once(failing):
    chunk = Chunk()
    watched = weakref.ref(chunk)
    gc.disable()
    try:
        with suppress(LostRecordError):
            failing(chunk)
        del chunk
        assert watched() is None
    finally:
        gc.enable()
