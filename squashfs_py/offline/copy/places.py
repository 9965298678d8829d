"""What TO names."""

from ...host.disk import Disk
from .destination import Destination
from .folder import FolderDestination


def open_destination(to: str, disk: Disk | None) -> Destination:
    return FolderDestination(to, disk)
