"""Removing more than one transaction can: a large file, or all below a folder."""

from collections.abc import Callable, Iterator
from stat import S_ISDIR

from .editor import Editor
from .transaction import Transaction
from .tree import Name


def free_orphan(editor: Editor, number: int, between_steps: Callable[[], None] = lambda: None) -> None:
    """Nothing is done for the number 0."""
    while number and not editor.change(Transaction.free, number):
        between_steps()


def names_below(editor: Editor, top: Name) -> Iterator[tuple[Name, int]]:
    """With their inodes, and each folder after its contents. The caller must unlink each before it takes the next."""
    entries, stack = editor.index.entries, [top]
    while stack and (number := entries.get(stack[-1])):
        is_directory = S_ISDIR(editor.tree.child(stack[-1][0], number).mode)
        if is_directory and (page := entries.page((number, b""), (number + 1, b""))):
            stack += [name for name, _ in page]
        elif (name := stack.pop()) != top:
            yield name, number
