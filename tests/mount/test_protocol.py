"""Holds mount/protocol.py against linux/fuse.h, through a C program that prints what the header says."""

import re
import struct

import pytest

from squashfs_py.mount import protocol
from tests.support import run

ATTR = (
    "ino size blocks atime mtime ctime atimensec mtimensec ctimensec mode nlink uid gid rdev blksize flags"
).split()
STATFS = "blocks bfree bavail files ffree bsize namelen frsize".split()

# The header's name for each value that the driver packs or unpacks, in the driver's order.
FIELDS = {
    "IN_HEADER": "len opcode unique nodeid uid gid pid",
    "OUT_HEADER": "len error unique",
    "INIT_IN": "major minor max_readahead flags",
    "INIT_OUT": "major minor max_readahead flags max_background congestion_threshold max_write time_gran max_pages",
    "ENTRY_OUT": "nodeid generation entry_valid attr_valid entry_valid_nsec attr_valid_nsec attr."
    + " attr.".join(ATTR),
    "ATTR_OUT": "attr_valid attr_valid_nsec dummy attr." + " attr.".join(ATTR),
    "FORGET_IN": "nlookup",
    "FORGET_ONE": "nodeid nlookup",
    "BATCH_FORGET_IN": "count",
    "SETATTR_IN": "valid fh size atime mtime atimensec mtimensec mode uid gid",
    "MKNOD_IN": "mode rdev umask",
    "MKDIR_IN": "mode umask",
    "RENAME_IN": "newdir",
    "RENAME2_IN": "newdir flags",
    "LINK_IN": "oldnodeid",
    "OPEN_IN": "flags open_flags",
    "CREATE_IN": "flags mode umask open_flags",
    "OPEN_OUT": "fh open_flags",
    "RELEASE_IN": "fh",
    "FLUSH_IN": "fh",
    "FSYNC_IN": "fh fsync_flags",
    "INTERRUPT_IN": "unique",
    "READ_IN": "offset size",
    "WRITE_IN": "fh offset size write_flags flags",
    "WRITE_OUT": "size",
    "STATFS_OUT": "st." + " st.".join(STATFS),
    "SETXATTR_IN": "size flags setxattr_flags",
    "COMPAT_SETXATTR_IN": "size flags",
    "GETXATTR_IN": "size",
    "GETXATTR_OUT": "size",
    "DIRENT": "ino off namelen type",
    "FALLOCATE_IN": "offset length mode",
    "LSEEK_IN": "offset whence",
    "LSEEK_OUT": "offset",
    "COPY_FILE_RANGE_IN": "off_in nodeid_out off_out len",
    "NOTIFY_INVAL_INODE_OUT": "ino off len",
    "NOTIFY_STORE_OUT": "nodeid offset size",
}
PARTIAL_SIZES = {
    "INIT_IN": "offsetof(struct fuse_init_in, flags2)",
    "COMPAT_SETXATTR_IN": "FUSE_COMPAT_SETXATTR_IN_SIZE",
}
LAYOUTS = {name: value for name, value in vars(protocol).items() if isinstance(value, struct.Struct)}


@pytest.fixture
def evaluate(tmp_path):
    def values_of(expressions):
        prints = "".join(f'printf("%llu\\n", (unsigned long long)({each}));\n' for each in expressions)
        includes = "#include <stddef.h>\n#include <stdio.h>\n#include <linux/fuse.h>\n"
        run("cc", "-xc", "-", "-o", tmp_path / "header", input=f"{includes}int main(void) {{\n{prints}}}\n")
        return dict(zip(expressions, map(int, run(tmp_path / "header").stdout.split()), strict=True))

    return values_of


def offsets_and_sizes(layout):
    offset = 0
    for count, letter in re.findall(r"(\d*)([a-zA-Z])", layout.format):
        size = struct.calcsize(f"={count}{letter}")
        if letter != "x":
            yield offset, size
        offset += size


def test_constants(evaluate):
    ours = {name: value for name, value in vars(protocol).items() if re.match("FUSE_|FATTR_|FOPEN_", name)}
    ours |= {f"FUSE_{name}": opcode for name, opcode in protocol.OPCODES.items()}
    ours["FUSE_KERNEL_VERSION"] = protocol.KERNEL_VERSION
    ours[f"FUSE_KERNEL_MINOR_VERSION >= {protocol.KERNEL_MINOR_VERSION}"] = 1
    assert evaluate(ours) == ours


def test_sizes_and_field_offsets(evaluate):
    assert LAYOUTS.keys() == FIELDS.keys()
    ours = {}
    for name, layout in LAYOUTS.items():
        kind = "struct fuse_" + name.removeprefix("COMPAT_").lower()
        ours[PARTIAL_SIZES.get(name, f"sizeof({kind})")] = layout.size
        for field, (offset, size) in zip(FIELDS[name].split(), offsets_and_sizes(layout), strict=True):
            ours[f"offsetof({kind}, {field})"] = offset
            ours[f"sizeof((({kind} *)0)->{field})"] = size
    assert evaluate(ours) == ours
