"""Plays systemd's part in an automount: `python -m tests.mount.autofs POINT MOUNT-COMMAND USER-COMMAND`."""

import fcntl
import os
import select
import struct
import subprocess
import sys

_READY, _FAILED = 0x9360, 0x9361
_TOKEN = struct.Struct("=8xI")


def main(point, mount_command, user_command):
    os.setsid()  # the kernel lets this process group through, and makes all others wait
    requests, kernel_end = os.pipe()
    options = f"fd={kernel_end},pgrp={os.getpgrp()},minproto=5,maxproto=5,direct"
    subprocess.run(["mount", "-t", "autofs", "-o", options, "test", point], pass_fds=[kernel_end], check=True)
    control = os.open(point, os.O_RDONLY)
    user = subprocess.Popen(user_command, shell=True, start_new_session=True)
    while user.poll() is None:
        if select.select([requests], [], [], 0.05)[0]:
            (token,) = _TOKEN.unpack_from(os.read(requests, 4096))
            mounted = subprocess.run(mount_command, shell=True, timeout=30, check=False).returncode == 0
            fcntl.ioctl(control, _READY if mounted else _FAILED, token)
    return user.returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
