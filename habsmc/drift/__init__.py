"""Cells of water, and particle tracking: currents in, transport out."""
