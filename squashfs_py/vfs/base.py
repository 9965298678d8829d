"""What the parts of the vfs share."""

import errno
import os
from typing import NamedTuple

from sqcodecs.policy import Policy

from ..index.rows import Inode
from ..store.format.policy_ids import EXPLICIT, effort_of, policy_of


class Caller(NamedTuple):
    uid: int
    gid: int


def refusal(number: int) -> OSError:
    return OSError(number, os.strerror(number))


def read_only() -> OSError:
    return refusal(errno.EROFS)


def policy_for(inode: Inode, default: Policy) -> Policy:
    return policy_of(inode.policy & ~EXPLICIT, effort_of(default)) if inode.policy else default
