"""Takes zip, gzip, PNG, PDF and their kin apart, and puts them back exactly. See docs/format/containers.md."""
