"""The numba decorator, its cache, and SIMD lanes."""
