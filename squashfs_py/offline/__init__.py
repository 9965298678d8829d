"""Work on a store that is not mounted: pack, extract, check, repair, compact."""
