"""Many runs: benchmarks, sweeps, tuning, and what labels and unlabelled data are worth."""
