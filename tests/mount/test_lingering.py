import os

import pytest

from squashfs_py.mount import lingering


@pytest.mark.parametrize("cores", [1, 2])
def test_it_polls_only_with_a_core_to_spare(monkeypatch, cores):
    reader, writer = os.pipe()
    waiting, clock = lingering.Lingering(reader), iter(range(0, 1 << 30, lingering.WINDOW))
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(cores)))  # pinned after its start
    monkeypatch.setattr(lingering, "perf_counter_ns", clock.__next__)
    waiting.linger()
    os.close(reader)
    os.close(writer)
    assert (next(clock) > 0) == (cores > 1)
