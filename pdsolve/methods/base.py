"""What a method is. The protocol is provisional."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pdsolve.form.outline import Outline
from pdsolve.form.standard import StandardForm
from pdsolve.tracing.node import Node


class Point(NamedTuple):
    """A flat primal point and one multiplier for each row."""

    x: Array
    y: Array


class Start(NamedTuple):
    """Where a method begins.

    Attributes:
        x: a point within the bounds and the regularizer's sets.
        y: the multipliers, zero on a cold start.
        memory: holds at least the keys of the method's `blank_memory`, which are zero on a cold start.
    """

    x: Array
    y: Array
    memory: dict[str, Array]


class Progress(NamedTuple):
    """How a solve is going: this method's steps, and the best error before and after the last block."""

    steps: Array
    previous_error: Array
    error: Array
    tol: Array


class Method(Node):
    """An algorithm: an immutable pytree of its parameters, with `init` and `step` over a state pytree.

    Float and array attributes can be traced and swept with `vmap`; the others are compiled in. The
    drivers own the loop, the stopping test and the derivative.

    Attributes:
        period: `solve` tests for optimality after this many steps.
        default_steps: the budget where `max_steps` is not given.
        seeks_rays: whether each test also looks for a proof of infeasibility or unboundedness.
        vets_rays: whether a direction from `rays` has passed `descent_ray` already.
        lifts: whether `solve` turns the functions' kinks into terms and rows first.
    """

    period: ClassVar[int] = 25
    default_steps: ClassVar[int] = 100_000
    seeks_rays: ClassVar[bool] = True
    vets_rays: ClassVar[bool] = False
    lifts: ClassVar[bool] = False

    def prepared(self, outline: Outline) -> "Method":
        """The method, with whatever it plans on the host before the problem's data are traced."""
        return self

    def init(self, form: StandardForm, start: Start) -> Any:
        """The first state. A problem that the method cannot solve is refused here, with a `ValueError`."""
        raise NotImplementedError(f"{type(self).__name__} must define init(form, start).")

    def step(self, form: StandardForm, state: Any) -> Any:
        """The next state."""
        raise NotImplementedError(f"{type(self).__name__} must define step(form, state).")

    def last(self, form: StandardForm, state: Any) -> Point:
        """The latest iterate; by default the state's `x` and `y`."""
        return Point(state.x, state.y)

    def average(self, form: StandardForm, state: Any) -> Point | None:
        """The average that the method's theorem is about, if there is one."""
        return None

    def advance(self, form: StandardForm, state: Any, steps: int) -> Any:
        """The state that `solve` tests next, `steps` steps later."""
        return lax.scan(lambda state, _: (self.step(form, state), None), state, length=steps)[0]

    def is_unsettled(self, form: StandardForm, state: Any, tol: Array) -> Array | None:
        """Whether the state would plainly fail the test, which can then wait; None if one cannot tell."""
        return None

    def follows_valleys(self, form: StandardForm) -> bool:
        """Whether the test may factor a dense matrix to search a valley, and then offer shortcuts."""
        return False

    def take_shortcut(self, form: StandardForm, state: Any, move: Array) -> Any:
        """The state before each block. The test offers a `move` of x along a valley, usually zero."""
        return state

    def rays(self, form: StandardForm, state: Any, move: Point) -> Point:
        """What might prove unboundedness (`x`) and infeasibility (`y`); by default the latest move."""
        return move

    def blank_memory(self, form: StandardForm) -> dict[str, Array]:
        """Zeros in the shape of `remember`'s result."""
        return {}

    def remember(self, form: StandardForm, state: Any) -> dict[str, Array]:
        """The step sizes that a warm start should carry, under keys that name the method."""
        return {}

    def gives_up(self, form: StandardForm, state: Any, progress: Progress) -> Array:
        """Whether to stop short of the budget. The next of the `stages` goes on from the best point."""
        return jnp.zeros((), bool)

    def defers(self, start: Start) -> Array | None:
        """Whether this warm start goes straight to the next of the `stages`; None if none ever does."""
        return None

    def stages(self) -> tuple["Method", ...]:
        """The methods that `solve` runs in turn, each only if the one before gave up."""
        return (self,)
