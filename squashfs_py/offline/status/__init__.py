"""What `sqstore status` says of a store, mounted or not."""
