"""Readers of transport matrices."""
