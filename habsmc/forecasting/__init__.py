"""Tracking from week to week, forecasts, advice and backtests."""
