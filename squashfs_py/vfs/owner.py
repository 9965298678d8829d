"""The owner under which a mount shows every file, whoever the store says it belongs to."""

from typing import NamedTuple

from ..index.rows import Inode


class Owner(NamedTuple):
    """None shows what is stored. Changes are stored as if the files had the owner that they show."""

    uid: int | None = None
    gid: int | None = None

    def shown(self, inode: Inode) -> Inode:
        uid, gid = self
        return Inode(
            inode.mode, inode.uid if uid is None else uid, inode.gid if gid is None else gid, *inode[3:]
        )


AS_STORED = Owner()
