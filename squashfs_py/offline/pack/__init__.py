"""`sqpack`: from a folder or an archive into a store."""
