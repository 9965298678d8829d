"""Records in packs, the tree that names them, and the one commit."""
