"""Forecasts of a study's own past, with their baselines and scores."""
