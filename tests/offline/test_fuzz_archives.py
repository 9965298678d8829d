"""A short run of tools/fuzz_archives.py."""

import pytest

from tools import fuzz_archives

MAKERS = fuzz_archives.makers()


@pytest.mark.parametrize("name", MAKERS)
def test_damage_gives_files_or_a_clear_error(name, tmp_path):
    seed = MAKERS[name](tmp_path)
    fuzz_archives.require_sound(seed, tmp_path / "case")
    assert sum(fuzz_archives.run_case(seed, number, tmp_path / "case") for number in range(30))
