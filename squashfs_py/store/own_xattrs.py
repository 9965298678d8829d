"""The extended attributes that the store answers itself."""

from ..index import xattrs
from ..index.rows import Inode
from .format.policy_ids import EXPLICIT, policy_of

ALGORITHM = b"user.sq.algorithm"
STORED_SIZE = b"user.sq.stored_size"
RATIO = b"user.sq.ratio"
COMPUTED = (ALGORITHM, STORED_SIZE, RATIO)
POLICY = b"user.sq.policy"
COUNTERS = b"user.sq.counters"  # on the root of a mount


def policy_name(inode: Inode) -> bytes:
    """For an inode that has a policy."""
    return policy_of(inode.policy & ~EXPLICIT).name.encode()


def kept_xattrs(inode: Inode) -> dict[bytes, bytes]:
    """Those that a user set, and that a copy of the file should have."""
    attributes = xattrs.unpack(inode.xattrs)
    if inode.policy & EXPLICIT:
        attributes[POLICY] = policy_name(inode)
    return attributes
