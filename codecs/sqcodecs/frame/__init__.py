"""The .sq file: a header, then blobs made of checked blocks. docs/format/sq.md gives every byte."""
