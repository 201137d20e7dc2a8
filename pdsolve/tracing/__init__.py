"""Reads and rewrites JAX programs."""
