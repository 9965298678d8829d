"""What TO names."""

import os

from ...host.disk import Disk
from ...host.urls import names_an_image
from ...store.media import is_volume
from .destination import Destination
from .folder import FolderDestination


def open_destination(to: str, disk: Disk | None) -> Destination:
    if (names_an_image(to) and not os.path.isdir(to)) or (os.path.isfile(to) and is_volume(to)):
        from .to_image import ToImage

        return ToImage(to, disk or Disk())
    if is_volume(to):
        from .to_remote import ToRemote

        return ToRemote(to, disk or Disk())
    return FolderDestination(to, disk)
