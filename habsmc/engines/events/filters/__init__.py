"""Particle filters over event lists."""
