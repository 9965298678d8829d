"""Running somebody's own decoder."""

import os
import select
import signal
import subprocess
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple


class OutsideDecoder(NamedTuple):
    """A command that gets a code on standard input and prints the message.

    In its arguments, {code} stands for a file with the code, and {size} for the number of bytes to decode.
    """

    command: Sequence[str]
    timeout: float

    def run(self, code: bytes, expected: bytes) -> str | None:
        """What went wrong; None if it printed `expected` and succeeded."""
        with tempfile.NamedTemporaryFile(prefix="sqz-trace-") as file:
            file.write(code)
            file.seek(0)
            words = [
                word.replace("{size}", str(len(expected))).replace("{code}", file.name)
                for word in self.command
            ]
            with subprocess.Popen(
                words, stdin=file, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, start_new_session=True
            ) as process:
                try:
                    return _judge(process, expected, time.monotonic() + self.timeout)
                except subprocess.TimeoutExpired:
                    return f"the decoder did not finish within {self.timeout:g} s"
                finally:
                    if process.returncode is None:  # until it is waited for, its id cannot be anyone else's
                        with suppress(ProcessLookupError):
                            os.killpg(process.pid, signal.SIGKILL)


def _judge(process: "subprocess.Popen[bytes]", expected: bytes, deadline: float) -> str | None:
    assert process.stdout
    output = bytearray()
    while len(output) <= len(expected):
        if not select.select([process.stdout], [], [], max(deadline - time.monotonic(), 0))[0]:
            raise subprocess.TimeoutExpired(process.args, 0)
        if not (piece := os.read(process.stdout.fileno(), 1 << 16)):
            break
        output += piece
    for index, (found, wanted) in enumerate(zip(output, expected, strict=False)):
        if found != wanted:
            step = 8 * index + 8 - (found ^ wanted).bit_length()
            return f"step {step}: the decoder gave 0x{found:02x} for byte {index}, which is 0x{wanted:02x}"
    if len(output) > len(expected):
        return f"the decoder gave more than {len(expected)} bytes; pass it {{size}}"
    if status := process.wait(max(deadline - time.monotonic(), 0)):
        return f"the decoder ended with {f'status {status}' if status > 0 else f'signal {-status}'}"
    if len(output) < len(expected):
        return f"the decoder gave {len(output)} of {len(expected)} bytes"
    return None
