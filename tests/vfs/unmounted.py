"""A vfs driven as a driver would, without a mount."""

import os
from stat import S_IFDIR, S_IFREG, S_ISREG

from sqcodecs.policy import Policy
from squashfs_py.index.rows import ROOT
from squashfs_py.offline.check.run import check
from squashfs_py.store.reclaim import compaction
from squashfs_py.store.reclaim.plan import COMPLETE
from squashfs_py.store.transaction import Transaction
from squashfs_py.store.writable import WritableStore
from squashfs_py.vfs.base import Caller
from squashfs_py.vfs.filesystem import Vfs

CALLER = Caller(1001, 2001)
CHUNK = 4096  # of the files that `file` makes, so that small writes cross many boundaries


class Unmounted:
    def __init__(self, path, policy=Policy()):  # noqa: B008
        self.path = os.fspath(path)
        self.policy = policy
        self._open()

    def __getattr__(self, part):
        return getattr(self.vfs.changes, part)

    def file(self, name=b"file", content=b"", directory=ROOT, mode=0o644):
        number, inode = self.namespace.create(directory, name, S_IFREG | mode, CALLER)
        self.store.change(
            Transaction.set_attributes, number, inode._replace(chunk_shift=CHUNK.bit_length() - 1)
        )
        self.writing.write(number, 0, content)
        return number

    def directory(self, name, directory=ROOT, mode=0o755):
        return self.namespace.create(directory, name, S_IFDIR | mode, CALLER)[0]

    def read(self, number, offset=0, size=1 << 30):
        return bytes(self.vfs.reading.read(number, offset, size))

    def stat(self, number):
        """What `stat` shows, st_blocks included."""
        return self.vfs.inode(number)[:9]

    def flush(self):
        self.writeback.flush(self.vfs.view(lambda: list(self.writeback.chunks)))

    def commit(self):
        self.store.commit()

    def settle(self):
        self.store.commit()
        self.upkeep.settle_all()

    def compact(self):
        self.store.commit()
        compaction.compact(self.store, COMPLETE)

    def reopen(self):
        self.vfs.close()
        self._open()

    def close(self):
        try:
            with self.upkeep.stopping():
                pass
            self.store.commit()
            assert (self.writeback.memory, self.writeback.span, self.writeback.files) == (0, 0, {})
            assert not self.complaints
            for number, inode in self.store.index.inodes.items():
                if S_ISREG(inode.mode):
                    self.store.tree.checked_chunks(number, inode)
        finally:
            self.vfs.close()
        self.require_sound()

    def require_sound(self):
        report = check(self.path, jobs=1)
        assert report.sound and not report.leaked_records, vars(report)

    def _open(self):
        self.vfs = Vfs(WritableStore(self.path, 8 * CHUNK, create=True), self.policy)
        self.complaints = []
        self.upkeep.log = self.complaints.append


BACKGROUND_WORK = (Unmounted.flush, Unmounted.commit, Unmounted.settle, Unmounted.compact, Unmounted.reopen)
