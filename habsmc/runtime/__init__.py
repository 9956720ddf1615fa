"""How code runs: compiling, random streams, executors, progress and errors. Knows nothing of blooms."""
