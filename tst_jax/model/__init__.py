"""A trained model: its answers as arrays, as tables and as jittable functions; its saved form."""
