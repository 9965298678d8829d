import sys
from pathlib import Path

from tests.support import run


def test_a_few_seconds_of_mixed_work(driver):
    command = sys.executable, "-m", "tools.soak", "--seconds", "3", "--driver", driver
    assert "the store is sound" in run(*command, cwd=Path(__file__).parents[2]).stdout
