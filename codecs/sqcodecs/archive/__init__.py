"""A directory in one .sq file: the tree's description, then each file's blob."""
