"""Reading, windowing, scaling and splitting series. No JAX here."""
