import random
from collections import Counter

import pytest

from squashfs_py.store import decoder
from tools import damage, damage_stores
from tools.damage_oracle import Oracle


def test_a_sample_of_random_damage_breaks_no_promise(tmp_path):
    counts, failures = damage.run(range(30), 0, tmp_path, cases_for_a_store=6)
    assert not failures
    assert counts["stores with a dictionary"] and counts["stores with bases"]
    assert counts["after: every name is back"] and counts["after: every copy of some commit was hit"]


def test_the_judge_notices_wrong_bytes(tmp_path, monkeypatch):
    specimen = damage_stores.make("mounted", tmp_path, 0)
    monkeypatch.setattr(decoder, "decode_record", lambda header, *_: random.Random(0).randbytes(header.size))
    with pytest.raises(damage.Failure, match="WRONG BYTES"):
        damage.Trial(specimen, Oracle(specimen), specimen.path, Counter()).run()
