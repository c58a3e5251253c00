"""Corpora: packing any number of files into one, and reading it a stretch at a time."""
