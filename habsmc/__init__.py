"""Forecast harmful algal blooms by sequential Monte Carlo."""
