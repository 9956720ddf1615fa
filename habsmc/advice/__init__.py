"""What to do about a forecast: closures, where to sample, and where blooms began."""
