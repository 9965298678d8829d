import pytest

from sqcodecs.errors import CorruptDataError
from sqcodecs.rangecoder.tracefile import read_pairs, read_trace

ROWS = [{"range": 256, "fraction": -1, "bit": 0}, {"range": 16, "fraction": 10, "bit": 1}]


def written(tmp_path, content):
    path = tmp_path / "trace"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return str(path)


@pytest.mark.parametrize(
    "content",
    [
        "range fraction bit\n256 -1 0\n16 10 1",
        "\ufeffrange fraction bit\r\n\r\n256 -1 0\r\n  16\t010 1 # ten\r\n\r\n",
        "# my decoder\rRange,Fraction,BIT,\r0x100,-0x1,0,\r,,,\r0X10,0xA,1,\r",
        '"range";"fraction";"bit"\n"256";"-1";"0"\n16; 10; 1\n',
        "\x1b[32mrange low c fraction bit\x1b[0m\n256 ? 7 -1 0\n16 ? 7 10 1",
        "range=256 fraction=-1 bit=0\nbit = 1, fraction = 0x0a, range = 16\n",
        "range fraction bit\r\n256 -1 0\r\n16 10 1\r\n".encode("utf-16"),
    ],
)
def test_a_trace_may_be_spelled_in_many_ways(tmp_path, content):
    assert list(read_trace(written(tmp_path, content))) == ROWS


def test_bare_hexadecimal_is_read_only_when_asked_for(tmp_path):
    path = written(tmp_path, "range fraction bit\n00000100 -1 0\n00000010 a 1\n")
    assert list(read_trace(path, ["range", "fraction"])) == ROWS
    with pytest.raises(CorruptDataError, match=r"line 3: .* --hex fraction"):
        list(read_trace(path))


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("rnage bit\n1 1", "line 1: unknown column 'rnage'; did you mean 'range'"),
        ("bit bit\n1 1", "twice"),
        ("range bit\n\n1", "line 3: 1 values for the 2 columns"),
        ("range,split,bit\n1,,1", "split is ''"),
        ("1 2 3", "name the columns"),
        ("range\n1.5", "not an integer"),
        ("1" * 5000, "not text"),
        (b"\x7fELF\0\0", "not text"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, complaint):
    with pytest.raises(CorruptDataError, match=complaint):
        list(read_trace(written(tmp_path, content)))


def test_pairs(tmp_path):
    assert list(read_pairs(written(tmp_path, "7 1\n0x10 0\n"))) == [(7, 1), (16, 0)]
    with pytest.raises(CorruptDataError, match="0 or 1"):
        list(read_pairs(written(tmp_path, "7 2\n")))
