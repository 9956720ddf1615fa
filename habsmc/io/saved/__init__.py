"""Saved runs: the tracker's state, fits and their checkpoints."""
