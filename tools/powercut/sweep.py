"""Record a workload, then cut the power at each point of the record."""

import hashlib
from collections import Counter
from collections.abc import Iterator
from random import Random
from typing import NamedTuple

from .events import Event, Fault
from .medium import Image, Luck, Medium, history_of
from .promises import Broken, Promise, Tree
from .recorder import Recorder
from .user import User
from .verify import examine
from .workloads import Workload


class Start(NamedTuple):
    """A disk's past, and what was promised in it."""

    history: list[Event]
    promise: Promise = Promise()


class Recording(NamedTuple):
    events: list[Event]
    timeline: list[tuple[int, Promise]]
    heard: list[OSError]

    @property
    def points(self) -> range:
        return range(self.timeline[0][0], len(self.events) + 1)

    def promises_at(self, point: int) -> list[Promise]:
        """All that held at some moment when just that many events had happened."""
        ends = [time for time, _ in self.timeline[1:]] + [len(self.events)]
        return [
            promise for (time, promise), end in zip(self.timeline, ends, strict=True) if time <= point <= end
        ]

    def after_kill(self, point: int) -> Start:
        """The process dies, and the kernel keeps what it had not synced."""
        return Start(self.events[:point], self.promises_at(point)[-1])

    def after_cut(self, point: int, random: Random) -> Start:
        image = Medium(self.events[:point]).cut(Luck.draw(random))
        return Start(history_of(image), self.promises_at(point)[-1])


def record(
    recorder: Recorder, workload: Workload, seed: int, start: Start | None = None, fault: Fault | None = None
) -> tuple[Recording, bool]:
    """Also says whether the workload got as far as the fault."""
    history, promise = start or Start([])
    fired = False

    def mend() -> None:
        nonlocal fired
        fired |= recorder.fired
        recorder.inject(None)

    user = User(
        recorder.new_disk(history), lambda: len(recorder.events()), promise, mend=mend if fault else None
    )
    recorder.inject(fault)
    try:
        workload(user, Random(seed))
    finally:
        user.abandon()
        mend()
    return Recording(recorder.events(), user.timeline, user.heard), fired


class Sweep:
    """Examines each distinct state once, and holds it to every promise under which it could arise."""

    def __init__(self, random: Random, draws: int = 3) -> None:
        self.states: Counter[str] = Counter()  # distinct ones, by label
        self._random = random
        self._draws = draws
        self._seen: set[bytes] = set()

    def run(self, label: str, recording: Recording, points: set[int] | None = None) -> None:
        """By default at every point. Raises Broken."""
        found: dict[bytes, Tree | None] = {}
        medium = Medium(recording.events[: recording.points.start])
        for point in recording.points:
            try:
                for image in self._cuts(medium) if points is None or point in points else ():
                    key = _fingerprint(image)
                    if key not in found:
                        found[key] = examine(image)
                        self.states[label] += key not in self._seen
                        self._seen.add(key)
                    _require(recording.promises_at(point), found[key])
            except Broken as error:
                recent = [event[:3] for event in recording.events[max(0, point - 3) : point]]
                raise Broken(
                    f"{label}, cut after {point} events, the last being {recent}: {error}"
                ) from error
            if point < len(recording.events):
                medium.apply(recording.events[point])

    def _cuts(self, medium: Medium) -> Iterator[Image]:
        for writes, names in (0, 0), (1, 1), (0, 1), (1, 0):
            yield medium.cut(Luck(self._random, writes, names))
        for _ in range(self._draws):
            yield medium.cut(Luck.draw(self._random))


def _fingerprint(image: Image) -> bytes:
    files = [(path, content and hashlib.sha256(content).digest()) for path, content in image.items()]
    return hashlib.sha256(repr(files).encode()).digest()


def _require(promises: list[Promise], found: Tree | None) -> None:
    for promise in promises:
        if found is not None:
            promise.require(found)
        elif promise.exists:
            raise Broken("the store is gone")
