"""Readers of counts and of toxin results."""
