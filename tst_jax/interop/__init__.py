"""Bridges to sktime, the official PyTorch code, and StableHLO."""
