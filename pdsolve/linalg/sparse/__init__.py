"""Sparse matrices of one fixed pattern: `entries` finds them in a program, and `ldl` factors them."""
