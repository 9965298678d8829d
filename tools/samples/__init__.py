"""The frozen samples of the formats, for tools/make_samples.py."""
