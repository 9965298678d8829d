"""Files' contents in order, decoded ahead on all cores and in bounded memory."""

from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from functools import partial
from stat import S_ISREG

from sqcodecs.parallel import ordered_map

from ...errors import StoreError
from ...store.decoder import Gathered
from ...store.store import Store
from ...store.tree import Node

Extents = Iterator[tuple[int, bytes]]  # offsets and data; the rest of a file is holes

# A node, or one of its chunks with the offset, or what kept that from being read; then whether more of it follows.
_Step = tuple[Node, int, bytes | Gathered | Exception, bool]

_TASK_EFFORT = 1 << 20
_WORTH_A_THREAD = 1 << 17  # below this, passing the GIL to and fro costs more than decoding
_STEP_EFFORT = 2048
_ZEROS = bytes(1 << 16)


def read_ahead(
    store: Store, nodes: Iterable[Node], jobs: int | None = None
) -> Generator[tuple[Node, Extents], None, None]:
    """Each node with its extents, which hold good until the next node. They raise what kept their file from being read.

    What `nodes` raises comes in its turn, after all that was before it.
    """
    failure = None

    def reached() -> Iterator[Node]:
        nonlocal failure
        try:
            yield from nodes
        except (OSError, StoreError) as error:
            failure = error

    tasks = _tasks(_steps(store, reached()))
    with closing(ordered_map(partial(_decode, store), tasks, _memory, jobs)) as results:
        steps = (step for result in results for step in result)
        more = False

        def extents(step: _Step) -> Extents:
            nonlocal more
            while True:
                _, offset, data, more = step
                if isinstance(data, Exception):
                    raise data
                if isinstance(data, bytes) and data:
                    yield offset, data
                if not more:
                    return
                step = next(steps)

        for first in steps:
            more = first[3]
            yield first[0], extents(first)
            while more:
                more = next(steps)[3]
    if failure:
        raise failure


def with_zeros(extents: Iterable[tuple[int, bytes]], size: int) -> Iterator[bytes]:
    """A whole file, with its holes filled in."""
    start = 0
    for offset, data in extents:
        if offset > start:
            yield from zeros(offset - start)
        yield data
        start = offset + len(data)
    yield from zeros(size - start)


def zeros(count: int) -> Iterator[bytes]:
    for start in range(0, count, len(_ZEROS)):
        yield _ZEROS[: count - start]


def _steps(store: Store, nodes: Iterable[Node]) -> Iterator[_Step]:
    for node in nodes:
        inode = node.inode
        if not S_ISREG(inode.mode) or not inode.size:
            yield node, 0, b"", False
            continue
        try:
            chunks = store.tree.checked_chunks(node.number, inode)
            if not chunks:
                yield node, 0, b"", False
            for count, (position, record_id) in enumerate(chunks, 1):
                source = store.decoder.fetch(record_id)
                if isinstance(source, Gathered) and source.effort < _WORTH_A_THREAD:
                    source = store.decoder.finish(source)
                yield node, position << inode.chunk_shift, source, count < len(chunks)
        except (OSError, StoreError) as error:
            yield node, 0, error, False


def _tasks(steps: Iterator[_Step]) -> Iterator[list[_Step]]:
    task: list[_Step] = []
    effort = 0
    for step in steps:
        task.append(step)
        source = step[2]
        effort += _STEP_EFFORT + (source.effort if isinstance(source, Gathered) else 0)
        if effort >= _TASK_EFFORT or (isinstance(source, bytes) and len(source) >= _TASK_EFFORT // 4):
            yield task
            task, effort = [], 0
    if task:
        yield task


def _memory(task: list[_Step]) -> int:
    """Light tasks count for more than they take: reading far ahead would decode a shared base many times."""
    last = task[-1][2]
    return max(3 * _TASK_EFFORT, last.header.size if isinstance(last, Gathered) else 0)


def _decode(store: Store, task: list[_Step]) -> list[_Step]:
    for position, (node, offset, source, more) in enumerate(task):
        if isinstance(source, Gathered):
            try:
                task[position] = node, offset, store.decoder.finish(source), more
            except StoreError as error:
                task[position] = node, offset, error, more
    return task
