"""All the code that depends on the internals of numba or llvmlite.

It only saves time. `runtime/compiling.py` and `runtime/vectors.py` do without any part that fails.
"""
