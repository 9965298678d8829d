"""Archives made byte by byte, for the forms that no installed tool writes."""

import io
import struct
import tarfile
import zipfile
import zlib

FOLDER = {"type": tarfile.DIRTYPE}


def link(target, kind=tarfile.LNKTYPE):
    return {"type": kind, "linkname": target}


def tar_of(*members):
    """Each member is a name, and its content or its header's fields."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, what in members:
            header = tarfile.TarInfo(name)
            content = what if isinstance(what, bytes) else b""
            for field, value in ({"size": len(what)} if what is content else what).items():
                setattr(header, field, value)
            archive.addfile(header, io.BytesIO(content))
    return buffer.getvalue()


def tar_member(name, content=b"", kind=b"0", at=None):
    """A header and its data. `at` overwrites fields, by their offsets."""
    header = tarfile.TarInfo(name)
    header.size, header.type = len(content), kind
    block = bytearray(header.tobuf(tarfile.USTAR_FORMAT))
    for offset, field in ((at or {}) | {148: b" " * 8}).items():
        block[offset : offset + len(field)] = field
    block[148:156] = b"%06o\0 " % sum(block)
    return bytes(block) + content + bytes(-len(content) % 512)


def zip_of(files, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def zipped(
    name, content=b"x", *, stored=None, method=0, flags=0, system=0, attributes=0, local=b"", listed=b""
):
    """For `raw_zip`: a header with its data, and the entry in the list up to its offset and after it."""
    stored = content if stored is None else stored
    shared = struct.pack(
        "<HHHIIIIH",
        10,
        flags,
        method,
        0x5021 << 16,
        zlib.crc32(content),
        len(stored),
        len(content),
        len(name),
    )
    return (
        b"PK\3\4" + shared + struct.pack("<H", len(local)) + name + local + stored,
        b"PK\1\2" + bytes([20, system]) + shared + struct.pack("<H6xI", len(listed), attributes),
        name + listed,
    )


def raw_zip(*entries):
    body = listing = b""
    for member, before, after in entries:
        listing += before + struct.pack("<I", len(body)) + after
        body += member
    return body + listing + zip_end(len(entries), len(listing), len(body))


def zip_end(count, size, offset):
    return struct.pack("<4s4xHHII2x", b"PK\5\6", count, count, size, offset)


def field(kind, layout, *values):
    return struct.pack(f"<HH{layout}", kind, struct.calcsize(f"<{layout}"), *values)


def newc(*members, form=1):
    """Each member is a name, its content, and maybe its inode's number and count of links."""
    data = b""
    for name, content, *inode in (*members, ("TRAILER!!!", b"")):
        number, links = inode or (0, 1)
        numbers = number, 0o100644, 0, 0, links, 0, len(content), 0, 0, 0, 0, len(name) + 1, sum(content)
        data += b"07070%d" % form + b"%08X" * 13 % numbers + name.encode() + b"\0"
        data += bytes(-len(data) % 4) + content + bytes(-len(content) % 4)
    return data
