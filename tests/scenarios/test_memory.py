"""tools/bench does this with 5 GB."""

import re
from pathlib import Path
from random import Random

from tests.support import run

MB = 1 << 20


def peak_memory(process):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) << 10


def test_reading_a_large_file_stays_within_the_cache(new_mount, tmp_path):
    block = Random(1).randbytes(4096) * 256
    (tmp_path / "source").mkdir()
    with open(tmp_path / "source/large", "wb") as file:
        file.writelines(number.to_bytes(4) + block[4:] for number in range(128))
    mount = new_mount()
    run("sqpack", tmp_path / "source", mount.store, "--profile", "fast")
    (tmp_path / "source/large").unlink()
    before = peak_memory(mount.start("cache=8M").daemon)
    with open(mount / "large", "rb") as file:
        assert all(file.read(MB) == number.to_bytes(4) + block[4:] for number in range(128))
    assert peak_memory(mount.daemon) - before < (8 + 40) * MB
