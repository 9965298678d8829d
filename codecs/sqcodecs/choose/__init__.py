"""Which method encodes a block, and on what context."""
