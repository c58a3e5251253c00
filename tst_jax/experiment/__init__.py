"""One run: load, pre-train, fine-tune, test, and write the results."""
