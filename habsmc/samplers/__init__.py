"""Posterior samplers and their diagnostics."""
