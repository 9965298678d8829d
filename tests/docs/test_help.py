"""`--help` beside the pages."""

import re
from pathlib import Path

from tests.support import run


def test_sqmount_lists_every_option_of_its_page():
    page = (Path(__file__).parents[2] / "docs/mounting.md").read_text()
    table = page.partition("## Options")[2].partition("\n## ")[0]
    cells = " ".join(re.findall(r"^\| (`.*?) \|", table, re.MULTILINE))
    documented = set(re.findall(r"`(\w+=?)", cells))
    listed = run("sqmount", "--help").stdout.partition("  -o OPTIONS")[2].partition("  --")[0]
    assert "ro" in documented and documented <= set(re.findall(r"\w+=?", listed))
