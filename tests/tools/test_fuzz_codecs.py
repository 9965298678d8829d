import subprocess
import sys

from tools import fuzz_codecs


def test_every_decoder_survives_damage_under_the_sanitizers():
    command = [sys.executable, "-m", "tools.fuzz_codecs", "--cases", "6"]
    result = subprocess.run(command, cwd=fuzz_codecs.ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert [line.partition(":")[0] for line in result.stdout.splitlines()] == list(fuzz_codecs.TARGETS)
