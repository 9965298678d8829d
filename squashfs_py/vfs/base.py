"""What the parts of the vfs share."""

import errno
import os
import threading
from typing import NamedTuple

from sqcodecs.policy import Policy

from ..index.rows import Inode
from ..store.format.policy_ids import EXPLICIT, effort_of, policy_of


class Caller(NamedTuple):
    uid: int
    gid: int


class WouldBlock(Exception):
    """The call has changed nothing, and must be made again from a thread that may wait."""


class Patience:
    """A driver names here the thread that must stay free to answer other callers."""

    def __init__(self) -> None:
        self.impatient_thread = 0

    def before_waiting(self) -> None:
        if threading.get_ident() == self.impatient_thread:
            raise WouldBlock


def refusal(number: int) -> OSError:
    return OSError(number, os.strerror(number))


def read_only() -> OSError:
    return refusal(errno.EROFS)


def policy_for(inode: Inode, default: Policy) -> Policy:
    return policy_of(inode.policy & ~EXPLICIT, effort_of(default)) if inode.policy else default
