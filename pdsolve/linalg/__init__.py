"""Operators, factorizations and Krylov solvers."""
