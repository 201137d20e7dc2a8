"""Solves many instances, on all cores and devices."""
