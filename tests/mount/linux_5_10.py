"""sqmount, with a kernel that seems to offer only what Linux 5.10 does. The real one keeps to the reply."""

import sys

from squashfs_py.cli.sqmount import main
from squashfs_py.mount import protocol
from squashfs_py.mount.handlers.mount import MountHandlers

_MINOR_VERSION, _FLAGS = 32, (1 << 26) - 1
_init = MountHandlers.init


def init(self, node, request):
    major, _, readahead, flags = protocol.INIT_IN.unpack_from(request, protocol.BODY)
    protocol.INIT_IN.pack_into(request, protocol.BODY, major, _MINOR_VERSION, readahead, flags & _FLAGS)
    return _init(self, node, request)


if __name__ == "__main__":
    MountHandlers.init = init
    sys.exit(main())
