"""Lowers a problem to the standard form, and maps the answer back."""
