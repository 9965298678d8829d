"""Why a mount or an unmount failed."""

from ..errors import StoreError


class MountError(StoreError):
    """Mounting or unmounting failed."""


def in_use(point: str) -> MountError:
    return MountError(
        f"{point}: is in use; close its files and leave its folders (`fuser -vm` lists who), then retry"
    )
