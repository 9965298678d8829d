"""No compression."""


def encode(data: bytes, level: int = 0) -> bytes:
    return data


def decode(payload: bytes, size: int) -> bytes:
    return payload
