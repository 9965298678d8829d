"""`sqstore check`: verify a whole store, and name what is damaged. Writes nothing."""
