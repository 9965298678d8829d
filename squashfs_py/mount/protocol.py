"""The messages of linux/fuse.h that the kernel driver uses. A test holds this file against that header."""

from struct import Struct

KERNEL_VERSION = 7
KERNEL_MINOR_VERSION = 38
OLDEST_MINOR_VERSION = 23  # Linux 3.15
FALLOCATE_DROPS_PRIVILEGES = 37  # from this minor version on: Linux 6.1

OPCODES = {
    "LOOKUP": 1, "FORGET": 2, "GETATTR": 3, "SETATTR": 4, "READLINK": 5, "SYMLINK": 6, "MKNOD": 8, "MKDIR": 9,
    "UNLINK": 10, "RMDIR": 11, "RENAME": 12, "LINK": 13, "OPEN": 14, "READ": 15, "WRITE": 16, "STATFS": 17,
    "RELEASE": 18, "FSYNC": 20, "SETXATTR": 21, "GETXATTR": 22, "LISTXATTR": 23, "REMOVEXATTR": 24, "FLUSH": 25,
    "INIT": 26, "OPENDIR": 27, "READDIR": 28, "RELEASEDIR": 29, "FSYNCDIR": 30, "CREATE": 35, "INTERRUPT": 36,
    "DESTROY": 38, "IOCTL": 39, "BATCH_FORGET": 42, "FALLOCATE": 43, "READDIRPLUS": 44, "RENAME2": 45,
    "LSEEK": 46, "COPY_FILE_RANGE": 47, "TMPFILE": 51,
}  # fmt: skip

FUSE_ASYNC_READ = 1 << 0
FUSE_ATOMIC_O_TRUNC = 1 << 3
FUSE_BIG_WRITES = 1 << 5
FUSE_DONT_MASK = 1 << 6
FUSE_DO_READDIRPLUS = 1 << 13
FUSE_ASYNC_DIO = 1 << 15
FUSE_NO_OPEN_SUPPORT = 1 << 17
FUSE_PARALLEL_DIROPS = 1 << 18
FUSE_POSIX_ACL = 1 << 20
FUSE_MAX_PAGES = 1 << 22
FUSE_CACHE_SYMLINKS = 1 << 23
FUSE_NO_OPENDIR_SUPPORT = 1 << 24
FUSE_HANDLE_KILLPRIV_V2 = 1 << 28
FUSE_SETXATTR_EXT = 1 << 29
FUSE_INIT_EXT = 1 << 30
# From version 7.39, which not every header has: FUSE_DIRECT_IO_ALLOW_MMAP, and where INIT_OUT holds such flags.
FLAGS2_DIRECT_IO_ALLOW_MMAP = 1 << 4
FLAGS2_OFFSET = 32

FATTR_MODE = 1 << 0
FATTR_UID = 1 << 1
FATTR_GID = 1 << 2
FATTR_SIZE = 1 << 3
FATTR_ATIME = 1 << 4
FATTR_MTIME = 1 << 5
FATTR_ATIME_NOW = 1 << 7
FATTR_MTIME_NOW = 1 << 8
FATTR_KILL_SUIDGID = 1 << 11

FOPEN_DIRECT_IO = 1 << 0
FOPEN_KEEP_CACHE = 1 << 1
FOPEN_NOFLUSH = 1 << 5

FUSE_WRITE_CACHE = 1 << 0
FUSE_WRITE_KILL_SUIDGID = 1 << 2
FUSE_OPEN_KILL_SUIDGID = 1 << 0
FUSE_FSYNC_FDATASYNC = 1 << 0
FUSE_SETXATTR_ACL_KILL_SGID = 1 << 0
FUSE_NOTIFY_INVAL_INODE = 2
FUSE_NOTIFY_STORE = 4

_ATTR = "QQQqqqIIIIIIIIII"

# Each is named as in the header, in capitals and without `fuse_`.
IN_HEADER = Struct("=IIQQIII4x")
OUT_HEADER = Struct("=IiQ")
INIT_IN = Struct("=IIII")  # its start
INIT_OUT = Struct("=IIIIHHIIH34x")
ENTRY_OUT = Struct("=QQQQII" + _ATTR)
ATTR_OUT = Struct("=QII" + _ATTR)
FORGET_IN = Struct("=Q")
FORGET_ONE = Struct("=QQ")
BATCH_FORGET_IN = Struct("=I4x")
SETATTR_IN = Struct("=I4xQQ8xqq8xII4xI4xII4x")
MKNOD_IN = Struct("=III4x")
MKDIR_IN = Struct("=II")
RENAME_IN = Struct("=Q")
RENAME2_IN = Struct("=QI4x")
LINK_IN = Struct("=Q")
OPEN_IN = Struct("=II")
CREATE_IN = Struct("=IIII")
OPEN_OUT = Struct("=QI4x")
RELEASE_IN = Struct("=Q16x")
FLUSH_IN = Struct("=Q16x")
FSYNC_IN = Struct("=QI4x")
INTERRUPT_IN = Struct("=Q")
READ_IN = Struct("=8xQI20x")
WRITE_IN = Struct("=QQII8xI4x")
WRITE_OUT = Struct("=I4x")
STATFS_OUT = Struct("=QQQQQIII28x")
SETXATTR_IN = Struct("=III4x")
COMPAT_SETXATTR_IN = Struct("=II")
GETXATTR_IN = Struct("=I4x")
GETXATTR_OUT = Struct("=I4x")
DIRENT = Struct("=QQII")
FALLOCATE_IN = Struct("=8xQQI4x")
LSEEK_IN = Struct("=8xqI4x")
LSEEK_OUT = Struct("=Q")
COPY_FILE_RANGE_IN = Struct("=8xQQ8xQQ8x")
NOTIFY_INVAL_INODE_OUT = Struct("=Qqq")
NOTIFY_STORE_OUT = Struct("=QQI4x")

BODY = IN_HEADER.size  # where a request's arguments start
