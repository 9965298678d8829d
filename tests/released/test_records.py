"""What describes a release is neither made again nor dropped, which the other tests would not notice."""

from pathlib import Path

from tools import capture_release
from tools.samples.expected import digest

TESTS = Path(__file__).parent.parent
# tests/frozen holds each sample to its SHA256SUMS.
RECORDS = {
    "frozen/v1/SHA256SUMS": "b441194a3ad3ed1eb405c0ce31084244b8c6a90ab0cd3af691e0265a59dc0631",
    "frozen/v2/SHA256SUMS": "c8309ec71417841b2ee48658aec9922e7ab38edc485f59266d94f8a251a3237e",
    "released/0.1.0.json": "efeb0f0cb32380c17dac23cbd24e2ddf894bde70953fc9ba4452dca1696c4c20",
}


def test_no_record_has_changed():
    paths = [*TESTS.glob("frozen/*/SHA256SUMS"), *TESTS.glob("released/*.json")]
    assert {str(path.relative_to(TESTS)): digest(path.read_bytes()) for path in paths} == RECORDS


def test_a_description_is_never_made_again(tmp_path, capsys):
    (tmp_path / "old.json").write_text("{}")
    assert capture_release.main([str(tmp_path), str(tmp_path / "old.json")]) == 1
    assert "exists" in capsys.readouterr().err
    assert (tmp_path / "old.json").read_text() == "{}"
