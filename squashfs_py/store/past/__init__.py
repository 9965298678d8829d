"""What snapshots see: the tree's rows as they were before they changed.

A past row has its live row's key, and then a tag. For each key, a snapshot sees the first past row whose tag is at
least its own number, or else the live row. It sees no inode whose number is above its own.
"""
