"""The store's lock, under which nobody waits."""

import threading
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar, TypeVarTuple

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

_Outcomes = dict[Hashable, tuple[Any, Exception | None]]


class _StepOut(BaseException):
    """Not an Exception, so that no handler on its way takes it for a failure."""

    def __init__(self, errand: Callable[[_Outcomes], object]) -> None:
        self.errand = errand


class StoreLock:
    """Work that needs something slow is abandoned, and run again once that has been done outside the lock.

    So work must change nothing, but through a transaction, before its last step that may need something.
    """

    def __init__(self) -> None:
        self.mutex = threading.RLock()
        self.is_held: Callable[[], bool] = self.mutex._is_owned  # type: ignore[attr-defined]
        self._outcomes: _Outcomes | None = None  # of what the holder has stepped out for

    def run(self, work: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        if self.is_held():
            return work(*arguments)
        outcomes: _Outcomes | None = None
        try:
            while True:
                with self.mutex:
                    self._outcomes = outcomes
                    try:
                        return work(*arguments)
                    except _StepOut as step:
                        errand = step.errand
                    finally:
                        self._outcomes = None
                outcomes = outcomes or {}
                errand(outcomes)
        finally:
            if outcomes:  # an error in there holds this frame, and the cycle would hold the arguments
                outcomes.clear()

    def fetch(self, key: Hashable, load: Callable[[], T]) -> T:
        """What `load` returns or raises. `key` must change if that could."""
        if not self.is_held():
            return load()
        if not self._outcomes or key not in self._outcomes:
            raise _StepOut(lambda outcomes: outcomes.setdefault(key, _outcome(load)))
        outcome: tuple[T, Exception | None] = self._outcomes[key]
        try:
            if outcome[1]:
                raise outcome[1]
            return outcome[0]
        finally:
            del outcome  # as in `run`

    def prefetch(self, loads: Mapping[Hashable, Callable[[], object]]) -> None:
        """Step out once for many `fetch`es: starting again for each would take quadratic time."""
        missing = [key for key in loads if key not in (self._outcomes or ())]
        if missing and self.is_held():
            raise _StepOut(lambda outcomes: outcomes.update({key: _outcome(loads[key]) for key in missing}))

    def step_out(self, wait: Callable[[], object]) -> None:
        """Abandon the work, and run it again after `wait`, unless that raises."""
        raise _StepOut(lambda outcomes: wait())


def _outcome(load: Callable[[], object]) -> tuple[object, Exception | None]:
    try:
        return load(), None
    except Exception as error:
        return None, error
