"""Markov chain Monte Carlo: chains, proposals and diagnostics. Knows nothing of algae."""
