"""Where a store's bytes are."""
