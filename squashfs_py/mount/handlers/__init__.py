"""One method for each FUSE request: it unpacks, calls the vfs, and packs."""

from collections.abc import Callable

from .. import protocol as p
from ..helpers import Reply
from .attributes import AttributeHandlers
from .connection import Connection
from .files import FileHandlers
from .finding import FindingHandlers
from .mount import MountHandlers
from .names import NameHandlers

Handler = Callable[[int, memoryview], Reply]

_KINDS = MountHandlers, FindingHandlers, NameHandlers, AttributeHandlers, FileHandlers


def by_opcode(connection: Connection) -> dict[int, Handler]:
    groups = [kind(connection) for kind in _KINDS]
    return {
        opcode: getattr(group, name.lower())
        for name, opcode in p.OPCODES.items()
        for group in groups
        if hasattr(group, name.lower())
    }
