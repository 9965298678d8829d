"""Development tools: corpora, benchmarks and long checks. Not part of the installed package."""
