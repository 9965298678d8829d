"""A folder's policy governs all below it that has none of its own.

Each inode holds the policy that it is under. A folder whose entries may hold another is listed as unsettled, until
its policy has been passed down to them. So a change of any size is one row at first, and survives a crash.
"""

from stat import S_ISDIR, S_ISREG

from sqcodecs.policy import Policy

from ..errors import DamagedError, DamagedIndexError
from ..index.rows import MAX_NUMBER, Inode
from ..index.sorted_map import successor
from ..index.tables import Index
from .format.policy_ids import (
    EXPLICIT,
    FOLDER,
    all_due_under,
    chunk_shift_for,
    effort_of,
    policy_id_of,
)
from .transaction import Transaction
from .tree import Name, Tree

STEP = 64  # entries
_END = MAX_NUMBER + 1


class Inheritance:
    """The walk goes round the unsettled folders in the order of their numbers. Any thread may take its next step.

    `default` is the policy for files that are left without one.
    """

    def __init__(self, index: Index, tree: Tree) -> None:
        self._index = index
        self._tree = tree
        self._at: Name = _END, b""
        self._goes_round_again = True  # an earlier writer may have left some

    @property
    def is_owed(self) -> bool:
        """False only if every inode holds the policy that it should."""
        return self._goes_round_again or self._at[0] != _END

    def assign(self, transaction: Transaction, number: int, policy: int, default: Policy) -> None:
        """Put an inode, and so what is below it, under a policy in the form of `Inode.policy`. Its times stay."""
        self._assign(
            transaction, number, self._tree.inode(number), policy, policy_id_of(default), effort_of(default)
        )

    def adopt(self, transaction: Transaction, number: int, folder: int, default: Policy) -> None:
        """Put an inode under the policy of a folder that it has come into, unless it has its own."""
        inode, policy = self._tree.inode(number), handed_down(self._tree.inode(folder))
        if inherits(inode) and inode.policy != policy:
            self.assign(transaction, number, policy, default)

    def step(self, transaction: Transaction) -> bool:
        """Pass a policy down to a few entries. Returns whether more is owed."""
        start = self._at
        if start[0] == _END:
            if self._goes_round_again:
                self._at, self._goes_round_again = (0, b""), False
            return self.is_owed
        due = self._index.unsettled.get(start[0])
        if due is None or not due[1] & FOLDER:
            rows = self._index.unsettled.page(start[0] + 1)
            folders = (number for number, (_, effort) in rows if effort & FOLDER)
            self._at = next(folders, rows[-1][0] if rows else _END), b""
            return self.is_owed
        page = self._index.entries.page(start, (start[0] + 1, b""), STEP)
        self._index.inodes.prefetch([start[0], *(number for _, number in page)])
        policy = handed_down(self._tree.inode(start[0])) if page else 0
        for _, number in page:
            inode = self._child(start[0], number)
            # A subfolder that agrees may still hold files that do not: older releases passed nothing down.
            if inode and inherits(inode) and (inode.policy != policy or S_ISDIR(inode.mode)):
                self._assign(transaction, number, inode, policy, due[0], due[1] & ~FOLDER)
        if len(page) < STEP:
            transaction.set_due(start[0], None)
        else:
            self._at = successor(page[-1][0])
        return True

    def _child(self, folder: int, number: int) -> Inode | None:
        """None for one that is damaged, which must not hold up the rest."""
        try:
            return self._tree.child(folder, number) if self._tree.find(number) else None
        except DamagedIndexError:
            raise
        except DamagedError:
            return None

    def _assign(
        self, transaction: Transaction, number: int, inode: Inode, policy: int, default_id: int, effort: int
    ) -> None:
        policy_id = policy & ~EXPLICIT or default_id
        changed = inode._replace(policy=policy)
        if S_ISDIR(inode.mode) and not self._tree.is_empty(number):
            transaction.set_due(number, (default_id, effort | FOLDER))
            if number == self._at[0]:
                self._at = number, b""
            self._goes_round_again |= number < self._at[0]
        elif S_ISREG(inode.mode) and inode.size:
            transaction.set_due(number, all_due_under(policy_id, effort))
        elif S_ISREG(inode.mode):
            changed = changed._replace(chunk_shift=chunk_shift_for(policy_id))
        if changed != inode:
            transaction.set_attributes(number, changed)


def inherits(inode: Inode) -> bool:
    return not inode.policy & EXPLICIT and (S_ISREG(inode.mode) or S_ISDIR(inode.mode))


def handed_down(folder: Inode) -> int:
    return folder.policy & ~EXPLICIT
