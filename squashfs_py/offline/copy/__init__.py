"""`sqstore copy`: a consistent copy of a store, record by record, that later runs bring up to date."""
