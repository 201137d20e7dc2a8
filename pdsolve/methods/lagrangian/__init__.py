"""Xu's augmented Lagrangian methods."""
