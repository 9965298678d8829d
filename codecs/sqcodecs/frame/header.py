"""What a .sq file says about itself."""

from collections.abc import Iterator
from typing import NamedTuple

from ..errors import CodecError, CorruptDataError, UnknownCodecError
from .wire import Reader, Writer

MAGIC = b"\x89SQZ"
VERSION = 1
MAX_NAME = 1024

_FOREIGN = {
    b"\x1f\x8b": "gzip",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\xfd7zX": "xz",
    b"BZh": "bzip2",
    b"PK\3\4": "unzip",
    b"hsqs": "unsquashfs",
}


class Header(NamedTuple):
    name: bytes  # of the original, or empty; whoever made the file chose it, so it is not safe as a path
    is_directory: bool = False


def write_header(writer: Writer, header: Header) -> None:
    if len(header.name) > MAX_NAME:
        raise ValueError(f"a stored name has at most {MAX_NAME} bytes")
    writer.write(MAGIC + bytes([VERSION, header.is_directory]))
    writer.numbers(len(header.name))
    writer.write(header.name)
    writer.seal()


def read_header(reader: Reader) -> Header:
    start = reader.read_up_to(len(MAGIC))
    if not start or not MAGIC.startswith(start):
        tools = [tool for magic, tool in _FOREIGN.items() if start.startswith(magic)]
        raise CorruptDataError(
            f"not a .sq file; {f'try {tools[0]}' if tools else 'sqz compress makes those'}"
        )
    version, kind = reader.read(2)
    if version != VERSION:
        raise UnknownCodecError(
            f"format version {version} is damaged or from a later release; upgrade squashfs-py"
        )
    name_size = reader.number()
    if kind > 1 or name_size > MAX_NAME:
        raise CorruptDataError("damaged: the header makes no sense")
    name = reader.read(name_size)
    reader.check_seal()
    return Header(name, bool(kind))


def joined_files(reader: Reader) -> Iterator[None]:
    """After a file's header: stop at its blob, and at that of each file that was appended, as with `cat`."""
    yield
    while reader.check_end(MAGIC):
        if read_header(reader).is_directory:
            raise CodecError("a directory was appended to it; only files can be joined")
        yield
