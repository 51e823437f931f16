"""The compiler layer. No other folder touches Numba's internals or llvmlite."""
