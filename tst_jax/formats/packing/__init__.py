"""From any number of files to a corpus: find them, read each in pieces, join those, and write."""
