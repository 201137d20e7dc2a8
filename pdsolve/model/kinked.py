"""What a `Problem` notes about the kinks of its functions, while the signs of its data can still be seen."""

import functools
from typing import Any

import jax

from pdsolve.tracing.arrays import PyTree
from pdsolve.tracing.kinks.curves.restating import read_with_curves
from pdsolve.tracing.kinks.distances import with_distances
from pdsolve.tracing.kinks.finding import Kink
from pdsolve.tracing.kinks.masks import unmasked
from pdsolve.tracing.kinks.reading import may_have_kinks, read
from pdsolve.tracing.node import Node
from pdsolve.tracing.program import Traced, programs


class Kinked(Node):
    """The kinks of one function. A `plain` copy shows those of a `Sum` and its kin, masks and the like."""

    static_fields = ("kinks",)

    def __init__(self, kinks: tuple[Kink, ...], plain: Traced | None) -> None:
        self.kinks, self.plain = kinks, plain

    @property
    def is_lifted(self) -> bool:
        return any(kink.role not in ("left", "smooth") and kink.kind != "same" for kink in self.kinks)

    def traced(self, fn: Any) -> Traced:
        return self.plain or fn


def kinks_of(fn: Any, args: tuple[PyTree, ...], homes: list[str] | None) -> Kinked | None:
    """None if there are none. For an objective, `homes` says which regularizers each variable can take."""
    found = programs(fn)
    if not any(map(may_have_kinks, found)) or any(p.mesh_axes or p.communicates for p in found):
        return None
    written, variables = fn if isinstance(fn, Traced) else Traced(fn, *args), len(jax.tree.leaves(args[0]))

    @functools.cache
    def kinks_in(own: Traced) -> tuple[Kink, ...]:
        return read(own.program, [*own.captured, *jax.tree.leaves(args)], variables, homes and [*homes])

    plain = unmasked(written, variables) or written
    hinged = with_distances(plain, variables)
    # A kink that stayed in place could cancel a hinge.
    if hinged and all(kink.role != "left" for kink in kinks_in(hinged)):
        plain = hinged
    plain, kinks = read_with_curves(plain, variables, kinks_in)
    return Kinked(kinks, None if plain is fn else plain) if kinks else None
