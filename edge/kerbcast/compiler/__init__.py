"""How kernels become machine code: numba's JIT with a cache, or an extension module compiled ahead."""
