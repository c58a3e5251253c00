"""Every closed-form fit, on plain arrays: a `fit`, and a pure function that applies it."""

# In a fit, as saved: how far the model goes from the safer answer towards the bolder one.
BLEND_WEIGHT = "trust"
LINEAR_FILLS = ("autoregression", "linear")  # of `model.fill`; the second is in `released.py`
RUNS_ONCE = {"xla_backend_optimization_level": 0}  # for programs that take longer to compile
