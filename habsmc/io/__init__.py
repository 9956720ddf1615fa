"""Users' files in, saved runs out. Only this package knows a file format."""
