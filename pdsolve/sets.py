"""Convex sets, for a problem's `within` and `regularizer`. Leading axes make a product of sets."""

from pdsolve.model.cones import ExponentialCone, PowerCone
from pdsolve.model.sets import Ball, Box, PSDCone, SecondOrderCone, Simplex
from pdsolve.model.term import Set

__all__ = ["Ball", "Box", "ExponentialCone", "PSDCone", "PowerCone", "SecondOrderCone", "Set", "Simplex"]
