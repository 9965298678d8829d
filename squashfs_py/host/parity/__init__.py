"""Parity over the bytes of a file, in a sidecar beside it. It knows nothing of what they mean, and needs no key."""
