"""Which files the codec `jpeg` takes, for those who should not have to load it."""

JPEG_START = b"\xff\xd8\xff"
LARGEST_JPEG = 16 << 20
