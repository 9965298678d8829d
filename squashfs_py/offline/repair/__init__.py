"""`sqstore repair`: a new index from whatever can be read. Nothing that was there is changed or removed."""
