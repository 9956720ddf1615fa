"""The sections of scripts/benchmark.py, and their baselines."""
