"""Fits of the base model: PMMH, reversible jump and the classic sampler."""
