import os
import signal
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest

from sqcodecs.algorithms import _cm_memory, cm, zstd
from sqcodecs.algorithms._cm_memory import Memory
from sqcodecs.choose.chooser import choose
from sqcodecs.context import Context, Dictionary
from sqcodecs.policy import Policy
from tests.codecs.cm_samples import noise, source

pytestmark = pytest.mark.skipif(not cm.available(), reason="cm has no Python version")


class Module:
    """Stands in for the C module, and notes what it primes."""

    def __init__(self):
        self.primed = []

    def sizes(self):
        return cm._native.sizes()

    def best_set(self):
        return 0

    def prime(self, content, memory, instruction_set):
        self.primed.append(content[0])


def large(number):
    return bytes([number]) * (1 << 20)


def use(memory, module, dictionaries):
    for dictionary in dictionaries:
        with memory.model(module, dictionary):
            pass


def wait_for_line(memory, length):
    while len(memory._line) < length:
        time.sleep(0.001)


@pytest.fixture
def memory(monkeypatch):
    monkeypatch.setattr(_cm_memory, "shared", Memory(2))
    return _cm_memory.shared


@pytest.fixture
def allocated(monkeypatch):
    """Weak references to every workspace and primer."""
    made, allocate = [], _cm_memory._allocate

    def noting(size):
        made.append(weakref.ref(memory := allocate(size)))
        return memory

    monkeypatch.setattr(_cm_memory, "_allocate", noting)
    return made


def test_many_readers_share_two_workspaces_and_one_primer(memory, allocated):
    data, content = source(10_000), source(20_000, 1)
    payload = cm.encode(data, context=Context(Dictionary(content)))

    def read(_):
        return cm.decode(payload, len(data), Context(Dictionary(bytes(bytearray(content)))))

    with ThreadPoolExecutor(40) as pool:
        assert set(pool.map(read, range(80))) == {data}
    assert len(allocated) <= 3


def test_each_core_has_a_turn_and_the_rest_come_in_order():
    memory, order = Memory(2), []

    def call(number):
        with memory.room():
            order.append(number)

    with ThreadPoolExecutor(10) as pool, memory.room():
        with memory.room():
            for number in range(10):
                pool.submit(call, number)
                wait_for_line(memory, number + 3)
            assert not order
        call("latecomer")
    assert order == [*range(10), "latecomer"]


def test_an_interrupted_wait_gives_up_its_place(monkeypatch):
    def interrupt(event):
        raise KeyboardInterrupt

    memory = Memory(1)
    monkeypatch.setattr(threading.Event, "wait", interrupt)
    with memory.room(), pytest.raises(KeyboardInterrupt), memory.room():
        pass
    assert not memory._line


def test_failed_priming_is_done_again():
    memory, module, broken = Memory(1), Module(), Module()
    broken.prime = lambda *arguments: 1 / 0
    with pytest.raises(ZeroDivisionError):
        use(memory, broken, [b"\1"])
    use(memory, module, [b"\1"])
    assert module.primed == [1]


def test_the_primer_used_longest_ago_is_freed(memory, allocated):
    module = Module()
    use(memory, module, map(large, [1, 2, 3, 1, 4, 1, 3, 2]))
    assert module.primed == [1, 2, 3, 4, 2]
    assert sum(each() is not None for each in allocated) == 1 + 3


def test_small_dictionaries_take_less_room(memory):
    module = Module()
    use(memory, module, [bytes([number]) * 60_000 for number in range(8)] * 2)
    assert module.primed == list(range(8))


def test_a_primer_in_use_stays_and_counts(memory):
    module = Module()
    with memory.model(module, large(1)):
        use(memory, module, map(large, [2, 3, 4, 1, 2]))
    assert module.primed == [1, 2, 3, 4, 2]


def test_the_highest_levels_take_the_place_of_a_workspace_and_keep_nothing(memory, allocated):
    cm.encode(b"x")
    dictionary = Dictionary(noise(5000))
    encoded, _ = choose(source(500) * 1000, Policy("max"), Context(dictionary))  # too easy to call for cm
    assert len(encoded.payload) < 2500
    assert not any(each() for each in allocated)
    assert 19 not in zstd._compressors(None) | zstd._compressors(dictionary)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_does_not_wait_for_its_parents_threads(memory):
    with memory.room(), memory.room(), memory._lock:
        if not (child := os.fork()):
            try:
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                signal.alarm(20)
                os._exit(cm.decode(cm.encode(b"child"), 5) != b"child")
            finally:
                os._exit(1)
        assert os.waitpid(child, 0)[1] == 0
