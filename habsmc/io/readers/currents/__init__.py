"""Readers of ocean models' currents."""
