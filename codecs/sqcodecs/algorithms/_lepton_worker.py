"""The program that runs Lepton. A request is REQUEST and its data; an answer is ANSWER and its data.

An empty answer says that Lepton refused. The program ends when its input does, or has been silent for a while.
"""

import resource
import select
import struct
import sys
from time import process_time

REQUEST = struct.Struct("<?II")  # decoding, the data's size, the most to answer
ANSWER = struct.Struct("<Id")  # the data's size, the CPU seconds that it took
_IDLE_SECONDS = 5
_MOST_CPU_SECONDS = 120  # for one request
_LIMITS = {"max_partitions": 1, "max_jpeg_width": 16386, "max_jpeg_height": 16386}


def serve(paths: list[str]) -> None:
    sys.path[:] = paths
    import lepton_jpeg_python as lepton

    requests, answers = sys.stdin.buffer, sys.stdout.buffer
    _limit(resource.RLIMIT_CORE, 0)
    while select.select([requests], [], [], _IDLE_SECONDS)[0] and (head := requests.read(REQUEST.size)):
        decoding, size, most = REQUEST.unpack(head)
        data = requests.read(size)
        start = process_time()
        _limit(resource.RLIMIT_CPU, int(start) + _MOST_CPU_SECONDS)
        limits = _LIMITS | {"max_jpeg_file_size": max(most, 1 << 20)}
        try:
            result = (lepton.decompress_bytes if decoding else lepton.compress_bytes)(data, limits)
        except RuntimeError:
            result = b""
        if len(result) > most:
            result = b""
        answers.write(ANSWER.pack(len(result), process_time() - start) + result)
        answers.flush()


def _limit(kind: int, value: int) -> None:
    hard = resource.getrlimit(kind)[1]
    resource.setrlimit(kind, (value if hard == resource.RLIM_INFINITY else min(value, hard), hard))


if __name__ == "__main__":
    serve(sys.argv[1:])
