import re
import sys
from pathlib import Path

from tests.support import run


def test_a_mount_behaves_like_a_real_directory(driver):
    examples = {"kernel": "24", "fusepy": "8"}[driver]
    command = sys.executable, "-m", "tools.twins", "--driver", driver, "--examples", examples
    summary = run(*command, "--remount-every", "150", cwd=Path(__file__).parents[2], timeout=110).stdout
    operations, refused, remounts, snapshots = map(int, re.findall(r"\d+", summary))
    assert 0 < refused < operations - 50 and remounts and snapshots
