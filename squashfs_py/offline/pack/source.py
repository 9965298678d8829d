"""What `sqpack` asks of a source, and what it gives it to work with."""

from collections.abc import Callable
from stat import S_ISDIR
from typing import NamedTuple, Protocol

from .excludes import Excludes
from .names import Names
from .report import PackReport


class Job(NamedTuple):
    names: Names
    top: int  # the directory of the store that the source goes into
    excludes: Excludes
    report: PackReport
    advance: Callable[[int], None]  # hears of bytes that `names` does not see; raises on Ctrl-C
    delete: bool
    reread: bool

    def delete_entry(self, directory: int, prefix: bytes, name: bytes) -> None:
        """Delete what the source no longer has. As with rsync, what is excluded stays, and so do its folders."""
        tree = self.names.tree
        stack = [(directory, prefix, name, False)]
        while stack:
            directory, prefix, name, is_emptied = stack.pop()
            found = self.names.existing(directory, name)
            assert found
            number, is_directory = found[0], S_ISDIR(found[1].mode)
            if self.excludes.matches(prefix + name, is_directory):
                continue
            if is_directory and not is_emptied:
                stack.append((directory, prefix, name, True))
                below = prefix + name + b"/"
                stack += reversed([(number, below, child, False) for child, _ in tree.entries(number)])
            elif not is_directory or tree.is_empty(number):
                self.names.remove((directory, name))
                self.report.note_deleted(prefix + name + b"/" * is_directory)
                self.advance(0)


class Source(Protocol):
    def total_bytes(self, excludes: Excludes) -> int | None:
        """An estimate for a progress bar, if one can be had."""

    def pack(self, job: Job) -> None: ...
