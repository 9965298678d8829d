"""The bytes in the packs: records, commits and images of the tree."""
