"""`user.sq.policy` as names change: which folder's policy a file is under, and when that shows."""

from collections.abc import Iterator
from contextlib import suppress
from stat import S_ISDIR

from sqcodecs.policy import Policy

from ..errors import StoreError
from ..index.rows import MAX_NUMBER
from ..index.sorted_map import successor
from ..store.format.policy_ids import EXPLICIT, policy_id_of
from ..store.ingest.settling import pass_down
from ..store.inheritance import handed_down, inherits
from ..store.transaction import Transaction
from ..store.tree import Name
from ..store.writable import WritableStore
from .waiting import Patience

_FEW_STEPS = 16
_FEW_PAGES = 4
_MAX_NEW_NAMES = 4096


class Policies:
    """A file with several names is under the policy that last reached any of them."""

    def __init__(self, store: WritableStore, default: Policy, patience: Patience) -> None:
        self._store = store
        self._default = default
        self._patience = patience
        self._inheritance = store.editor.inheritance
        self._new_names: dict[int, Name] = {}  # outside their file's policy, in case the old name goes next

    def set_own(self, transaction: Transaction, number: int, policy: Policy) -> None:
        self._inheritance.assign(transaction, number, policy_id_of(policy) | EXPLICIT, self._default)

    def remove_own(self, transaction: Transaction, number: int) -> None:
        store, inode = self._store, self._store.tree.inode(number)
        folder = inode.parent
        if inode.links and not S_ISDIR(inode.mode):
            folder = store.lock.fetch(("folder", number, inode.ctime), lambda: self._folder_of(number))
        policy = handed_down(store.tree.inode(folder)) if inode.links and folder not in (0, number) else 0
        self._inheritance.assign(transaction, number, policy, self._default)

    def moved(self, transaction: Transaction, number: int, old_folder: int, folder: int) -> None:
        tree = self._store.tree
        inode = tree.inode(number)
        owes_it_to_another_name = (
            inode.links > 1
            and not S_ISDIR(inode.mode)
            and handed_down(tree.inode(old_folder)) == handed_down(tree.inode(folder))
            and self._store.index.unsettled.get(old_folder) is None
        )
        if not owes_it_to_another_name:
            self._inheritance.adopt(transaction, number, folder, self._default)

    def linked(self, transaction: Transaction, number: int, name: Name) -> None:
        """One more name takes no policy away, or `cp -al` would have the originals encoded again."""
        inode = self._store.tree.inode(number)
        if inode.links == 1 or self._store.tree.inode(name[0]).policy:
            self._inheritance.adopt(transaction, number, name[0], self._default)
        elif inherits(inode):
            if len(self._new_names) >= _MAX_NEW_NAMES:
                del self._new_names[next(iter(self._new_names))]
            self._new_names[number] = name

    def unlinked(self, transaction: Transaction, number: int) -> None:
        """A link and an unlink make a move."""
        name = self._new_names.get(number)
        if (
            name
            and self._store.index.entries.get(name) == number
            and self._store.tree.inode(number).links == 1
        ):
            self._inheritance.adopt(transaction, number, name[0], self._default)

    def begin_passing_down(self) -> None:
        """All of a small tree. The rest is left to the background, as is all of it after a failure."""
        with suppress(OSError, StoreError):
            for _ in range(_FEW_STEPS):
                if not self._inheritance.is_owed or not self._store.change(self._inheritance.step):
                    return

    def finish_passing_down(self) -> None:
        """For a caller who asks which policy an inode is under."""
        self.begin_passing_down()
        if self._inheritance.is_owed:
            self._patience.before_waiting()
            pass_down(self._store, self._patience.check)

    def _folder_of(self, number: int) -> int:
        """A file does not know its folder. Most are in one that was made shortly before them."""
        for pages, page in enumerate(self._entries_near(number)):
            if pages >= _FEW_PAGES:
                self._patience.before_waiting()
                self._patience.check()
            for (folder, _), found in page:
                if found == number:
                    return folder
        return 0

    def _entries_near(self, number: int) -> Iterator[list[tuple[Name, int]]]:
        store = self._store
        starts = [number - 8**power for power in range(2, 16) if 8**power < number]
        for low, high in *zip([*starts, 0], [number, *starts], strict=True), (number, MAX_NUMBER + 1):
            start = low, b""
            while page := store.view(store.index.entries.page, start, (high, b"")):
                yield page
                start = successor(page[-1][0])
