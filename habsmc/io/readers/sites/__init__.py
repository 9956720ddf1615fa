"""Readers of sites, their shapes and the land around them."""
