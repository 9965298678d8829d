"""What TO names."""

import os
import re

from ...errors import StoreError
from ...host.disk import Disk
from ...host.urls import names_an_image
from ...store.media import is_volume
from .destination import Destination
from .folder import FolderDestination

_AS_FOR_SCP = re.compile(r"[\w.-]+@[\w.-]+:|[\w.-]+:(?:/(?!/)|~)")


def open_destination(to: str, disk: Disk | None) -> Destination:
    if _AS_FOR_SCP.match(to) and not os.path.lexists(to.partition("/")[0]):
        raise StoreError(
            f"{to}: write sftp://USER@HOST/PATH for a server, or ./{to} for a folder of that name"
        )
    if (names_an_image(to) and not os.path.isdir(to)) or (os.path.isfile(to) and is_volume(to)):
        from .to_image import ToImage

        return ToImage(to, disk or Disk())
    if is_volume(to):
        from .to_remote import ToRemote

        return ToRemote(to, disk or Disk())
    return FolderDestination(to, disk)
