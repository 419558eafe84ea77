"""Numba kernels: arrays and scalars in, arrays out.

Kernels allocate nothing and use no fastmath, so the JIT and the compiled module agree to the bit. Loops that must
vectorise therefore add whole rows together, rather than reduce along one. Nothing here checks bounds: the models
check every index that comes from a file.
"""
