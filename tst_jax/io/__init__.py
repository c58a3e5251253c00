"""Users' files and objects to a `Series`, and results back into their spelling."""
