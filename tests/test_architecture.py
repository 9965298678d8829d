"""The rules of docs/architecture.md that import-linter cannot state."""

import ast
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "squashfs_py"
# Whatever edits a table or leads around a transaction, under any alias of the table.
EDITS = {"put", "delete", "restore", "apply", "take_changes", "restore_changes", "ledger", "tables"}
EDITORS = {
    *("store/transaction.py", "store/ledger.py", "store/editor.py", "store/writable.py"),
    *("store/format/replay.py", "store/layout.py", "store/rehearsal.py", "store/past/keeper.py"),
    "store/past/view.py",  # which only swaps the tables of its own copy
}
# All but the first only of indexes that are no store's.
BUILDERS = ("index/", "offline/repair/", "offline/check/", "offline/copy/")
NO_TABLES = {
    "lane.queue.put",
    "super().put",
    "cache.put",
    "self.cache.put",
    "store.decoder.cache.put",
    "self._decoder.cache.put",
}
FLAGS = {"args.delete", "job.delete", "self._job.delete", "options.delete", "self.delete"}


def edits_in(text):
    used = {ast.unparse(node) for node in ast.walk(ast.parse(text)) if getattr(node, "attr", "") in EDITS}
    return used - NO_TABLES - FLAGS


def sources():
    return {str(path.relative_to(SOURCE)): path.read_text() for path in SOURCE.rglob("*.py")}


def test_only_transactions_edit_the_tables_of_a_store():
    others = {
        name: text
        for name, text in sources().items()
        if name not in EDITORS and not name.startswith(BUILDERS)
    }
    assert {name: edits for name, text in others.items() if (edits := edits_in(text))} == {}


def test_repair_check_and_copy_never_open_a_store_for_writing():
    assert [
        name for name, text in sources().items() if name.startswith(BUILDERS) and "WritableStore" in text
    ] == []


@pytest.mark.parametrize(
    "line", ["store.index.inodes.put(1, inode)", "done = store.index.loose.delete", "rows = index.tables[0]"]
)
def test_an_edit_is_noticed(line):
    assert edits_in(line)
