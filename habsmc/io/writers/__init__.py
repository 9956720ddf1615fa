"""Results, and simulated studies, in other programs' formats."""
