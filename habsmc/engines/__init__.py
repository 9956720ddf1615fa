"""The one engine interface and its registry, what engines share, and a folder for each engine."""
