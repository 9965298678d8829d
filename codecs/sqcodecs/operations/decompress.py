"""Reads a .sq file."""

import os
from collections import deque
from contextlib import AbstractContextManager

from ..errors import CodecError
from ..frame.blob import Advance, check_limit, decode_blob, tally_blob
from ..frame.header import MAGIC, Header, joined_files, read_header
from ..frame.tally import Tally
from ..frame.wire import Discard, Reader, Sink, Source, write_all
from ..output.file import new_file, refuse_inputs
from ..output.names import restored_path
from .job import Job, Outcome, open_input, open_output


class _Watched:
    def __init__(self, source: Source, advance: Advance) -> None:
        self._source = source
        self._advance = advance

    def read(self, size: int, /) -> bytes:
        data = self._source.read(size)
        self._advance(len(data))
        return data


def decompress(source: str | Source, output: str | Sink | None, job: Job) -> Outcome:
    """Without `output`, restore beside `source` under the stored name. `Discard` as output only tests."""
    with open_input(source) as (stream, status), job.progress(status.st_size if status else None) as advance:
        reader = Reader(_Watched(stream, advance))
        if job.copies_other_data and not isinstance(output, str | None) and reader.peek(len(MAGIC)) != MAGIC:
            return _copy(reader, output, job)
        header = read_header(reader)
        is_named = output is not None
        if output is None:
            if not isinstance(source, str):
                raise ValueError("a stream has no place beside it: name the output")
            output = restored_path(source, header.name, job.uses_stored_name)
        if isinstance(output, str):
            job.check_output(output)
            refuse_inputs(output, [os.path.abspath(source)] if isinstance(source, str) else [])
        if header.is_directory:
            outcome = _restore_tree(reader, header, output, job)
        else:
            outcome = _restore_file(reader, header, _open(output, is_named, job.force, status), job)
    return outcome._replace(output=output if isinstance(output, str) else None)


def inspect(source: str | Source, job: Job) -> Outcome:
    """Check the stored bytes and count them, without decoding any file."""
    with open_input(source) as (stream, status), job.progress(status.st_size if status else None) as advance:
        reader = Reader(_Watched(stream, advance))
        header = read_header(reader)
        if header.is_directory:
            from ..archive.unpack import Listing

            listing = Listing()
            deque(listing.read(reader), maxlen=0)
            reader.check_end()
            return Outcome(header, listing.tally, listing.size, reader.position, files=listing.files)
        tally = Tally()
        for _ in joined_files(reader):
            tally_blob(reader, tally)
        return Outcome(header, tally, tally.size, reader.position)


def _open(
    output: str | Sink, is_named: bool, force: bool, like: os.stat_result | None
) -> AbstractContextManager[Sink]:
    """A stored name never leads into a device or a pipe."""
    if isinstance(output, str) and not is_named:
        return new_file(output, force, like)
    return open_output(output, force, like)


def _copy(reader: Reader, sink: Sink, job: Job) -> Outcome:
    while content := reader.read_up_to(1 << 16):
        check_limit(reader.position, job.max_size)
        write_all(sink, content)
    return Outcome(Header(b""), Tally(), reader.position, reader.position)


def _restore_file(reader: Reader, header: Header, output: AbstractContextManager[Sink], job: Job) -> Outcome:
    tally = Tally()
    with output as sink:
        for _ in joined_files(reader):
            for content in decode_blob(reader, job.jobs, tally, job.max_size):
                write_all(sink, content)
    return Outcome(header, tally, tally.size, reader.position)


def _restore_tree(reader: Reader, header: Header, output: str | Sink, job: Job) -> Outcome:
    from ..archive.restore import TreeWriter
    from ..archive.unpack import Listing, decode_tree, restore_tree
    from ..output.tree import new_tree

    listing = Listing()
    parts = decode_tree(listing.read(reader, job.max_size), job.jobs)
    if isinstance(output, str):
        with new_tree(output, job.force) as staging, TreeWriter(staging) as tree:
            restore_tree(parts, tree)
            reader.check_end()
    elif isinstance(output, Discard):
        deque(parts, maxlen=0)
        reader.check_end()
    else:
        raise CodecError("it holds a directory; name a place for that as the output (-o)")
    return Outcome(header, listing.tally, listing.size, reader.position)
