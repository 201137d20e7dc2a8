"""Finds the kinks in a function's program, and decides which of them a solver may take over."""
