"""The engine for event lists: blooms that begin at one place and time, and follow the currents."""
