import sys
from pathlib import Path

from tests.support import run


def test_a_sample_of_lies_under_valid_checksums_is_survived():
    top = Path(__file__).parents[2]
    done = run(sys.executable, "-m", "tools.fuzz_store", "--cases", "20", status=None, cwd=top)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "named by check" in done.stdout and "refused at opening" in done.stdout
