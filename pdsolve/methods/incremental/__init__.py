"""Jalilzadeh's incremental method, and those that it is compared with."""
