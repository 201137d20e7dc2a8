"""Turns the kinks of a problem into terms, sets and new variables, and the answer back."""
