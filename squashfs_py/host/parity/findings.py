"""What reads have healed so far, for the log and for `sqstore status`."""

from collections.abc import Callable
from shlex import quote

from sqcodecs.console import counted, printable


def log_as_warning(message: str) -> None:
    """Python prints it to stderr, unless the program has set up its logging."""
    import logging

    logging.getLogger("squashfs_py").warning("%s", printable(message))


class Findings:
    def __init__(self, store: str, log: Callable[[str], None] | None = None, advice: str = "") -> None:
        self.healed: dict[str, int] = {}  # sectors, by the name of their file
        self.mended: dict[str, int] = {}  # likewise, but on the disk
        self._store = store
        self._log = log
        self._advice = advice or f"run `sqstore repair {quote(store)}`"

    def note(self, name: str, healed: int, lost: int = 0) -> None:
        if healed > self.healed.get(name, 0):
            self.healed[name] = healed
            if self._log:
                rest = f", but not {lost:,} more" if lost else ""
                self._log(
                    f"{self._store}: healed {counted(healed, 'damaged sector')} of {name} in memory{rest}; "
                    f"check the disk, and {self._advice}"
                )

    def note_mended(self, name: str, sectors: int) -> None:
        self.forget(name)
        self.mended[name] = sectors
        if self._log:
            self._log(f"{self._store}: healed {counted(sectors, 'damaged sector')} of {name} on the disk")

    def forget(self, name: str) -> None:
        self.healed.pop(name, None)
