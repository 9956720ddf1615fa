"""Matplotlib figures. None uses pyplot, so none needs a display or stays in memory after use."""
