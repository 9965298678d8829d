"""Makes a .sq file."""

import io
import os
from contextlib import suppress

from ..frame.blob import write_blob
from ..frame.header import Header, write_header
from ..frame.wire import Sink, Source, Writer
from ..output.file import is_device_or_pipe
from ..output.names import original_name
from .job import Job, Outcome, open_input, open_output


def compress(source: str | Source, output: str | Sink, job: Job, name: str | None = None) -> Outcome:
    """`source` is a stream, or the path of a file or directory. `name` is stored in place of its own."""
    if isinstance(output, str):
        job.check_output(output)
    if name is None:
        name = original_name(source) if isinstance(source, str) and not is_device_or_pipe(source) else ""
    if isinstance(source, str) and os.path.isdir(source):
        outcome = _compress_tree(source, output, Header(os.fsencode(name), is_directory=True), job)
    else:
        outcome = _compress_file(source, output, Header(os.fsencode(name)), job)
    return outcome._replace(output=output if isinstance(output, str) else None)


def _compress_file(source: str | Source, output: str | Sink, header: Header, job: Job) -> Outcome:
    with (
        open_input(source) as (stream, status),
        open_output(output, job.force, status) as sink,
        job.progress(status.st_size if status else None) as advance,
    ):
        writer = Writer(sink)
        write_header(writer, header)
        tally = write_blob(writer, stream, job.policy, job.jobs, advance)
        writer.seal()
    return Outcome(header, tally, tally.size, writer.position)


def _compress_tree(source: str, output: str | Sink, header: Header, job: Job) -> Outcome:
    from ..archive.pack import pack_tree
    from ..archive.scan import scan

    root = os.fsencode(source)
    with open_output(output, job.force, os.stat(root)) as sink:
        entries, total = scan(root, job.skip, _own_files(output, sink))
        writer = Writer(sink)
        write_header(writer, header)
        with job.progress(total) as advance:
            tally, size = pack_tree(writer, root, entries, job.policy, job.jobs, advance, job.skip)
        writer.seal()
    return Outcome(header, tally, size, writer.position)


def _own_files(output: str | Sink, sink: Sink) -> set[tuple[int, int]]:
    """The archive may lie inside its tree. It must hold neither itself nor the one that it replaces."""
    statuses = []
    if isinstance(sink, io.IOBase):
        with suppress(OSError):
            statuses.append(os.fstat(sink.fileno()))
    if isinstance(output, str):
        with suppress(OSError):
            statuses.append(os.lstat(output))
    return {(status.st_dev, status.st_ino) for status in statuses}
