"""Tells the kind of a file from its first bytes. Its name plays no part."""

import codecs
import re
import zlib

HEAD_SIZE = 8192

_SIGNATURES = {
    "executable": rb"\x7fELF|MZ\x90\0|[\xce\xcf]\xfa\xed\xfe|\0asm|!<arch>\n",
    "database": rb"SQLite format 3\0",
    "audio": rb"RIFF....WAVE|FORM....AIF[FC]|\.snd\0",
    "bitmap": rb"BM....\0\0\0\0|P[456]\s[\d#]|II\*\0|MM\0\*",
    "array": rb"\x93NUMPY|\x89HDF|MATLAB 5\.0|CDF[\1\2]",
    "compressed image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|RIFF....WEBP",
    "compressed": (
        rb"PK\x03\x04|\x1f\x8b|\xfd7zXZ|BZh[1-9]1AY|\x28\xb5\x2f\xfd|7z\xbc\xaf|\x89SQZ|wOF[F2]"
        rb"|OggS|fLaC|ID3[\2-\4]|....ftyp"
    ),
}
_STAMP = re.compile(r"\d\d:\d\d:\d\d")
_CODE = re.compile(
    r"[;{}]\s*$|^\s*(import|from|def|class|return|#include|#define|package|use|fn|func|@\w+)\b"
    r"|^\s*[\w.\[\]]+ [-+:]?= |^\s*(if|for|while|try|else|with)\b.*:$"
)


def kind_of(head: bytes) -> str:
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return kind
    text = _as_text(head)
    if text is not None:
        return _kind_of_text(text)
    return "random" if len(head) >= 256 and len(zlib.compress(head, 1)) >= len(head) else "binary"


def _as_text(head: bytes) -> str | None:
    """UTF-8, or an 8-bit encoding in which most bytes are ASCII."""
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    controls = len(re.findall(r"[\x00-\x08\x0e-\x1a]", text))
    return None if controls * 200 > len(text) or text.count("\ufffd") * 8 > len(text) else text


def _kind_of_text(text: str) -> str:
    start = text.lstrip("\ufeff \t\r\n")
    if re.match(r'\{\s*"|\[\s*(["{\[]|-?[\d.]+\s*,)', start):
        return "json"
    if re.match(r"<[?!a-zA-Z]", start):
        return "markup"
    lines = [line for line in text.splitlines() if line.strip()]
    if len(lines) > 4 and _is_table(lines[1:-1]):
        return "table"
    if sum(bool(_STAMP.search(line[:80])) for line in lines) * 2 > len(lines):
        return "log"
    return (
        "source code" if sum(bool(_CODE.search(line[:300])) for line in lines) * 10 > len(lines) else "text"
    )


def _is_table(lines: list[str]) -> bool:
    for separator in ",\t;":
        counts = [line.strip().rstrip(separator).count(separator) for line in lines]
        usual = max(set(counts), key=counts.count)
        if usual and counts.count(usual) * 10 >= len(lines) * 8:
            return True
    return False
