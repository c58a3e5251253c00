"""Series, windows, splits and scaling. NumPy only, and no I/O."""
