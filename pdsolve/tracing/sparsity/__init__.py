"""Reads from a function's program where its derivatives have entries."""
