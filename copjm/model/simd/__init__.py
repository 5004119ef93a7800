"""Arithmetic on several subjects at once, and its analytic derivatives.

numba cannot vectorise a loop that calls `exp` or reads a table, so the kernels use explicit vectors: each number
in them is `LANES` numbers, one a subject. LLVM maps these onto whatever registers the CPU has.
"""
