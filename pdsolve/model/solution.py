"""What a solve returns."""

import dataclasses
import enum
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from pdsolve.tracing.arrays import PyTree, known

T = TypeVar("T")


def exportable(cls: type[T]) -> type[T]:
    """Lets `jax.export` serialize a function that takes or returns this named tuple or dataclass."""
    name = f"pdsolve.{cls.__name__}"
    if issubclass(cls, tuple):
        return jax.export.register_namedtuple_serialization(cls, serialized_name=name)
    return jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=name,
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: (),
        from_children=lambda _, children: cls(*children),
    )


class Status(enum.IntEnum):
    """How a solve ended."""

    SOLVED = 0
    """Every residual is within the tolerance."""
    MAX_STEPS = 1
    """The steps ran out, or stopped making progress. The point is the best that was seen."""
    INFEASIBLE = 2
    """No point meets the constraints; the certificate proves it."""
    UNBOUNDED = 3
    """The objective falls without end along `certificate.x`, from the feasible point `x`."""
    NONFINITE = 4
    """The data, a function or a gradient gave NaN or infinity."""
    NONCONVEX = 5
    """Negative curvature was met, or a function that must be affine is not."""


class ConvergenceWarning(UserWarning):
    """A solve ended with a status other than `SOLVED`."""


@exportable
class Multipliers(NamedTuple):
    """The Lagrangian adds `<y, fn(x)>` for each function, and `<y, x>` for the bounds.

    Each field is shaped like its function's output, is a list where a list was given, and is None
    where the problem has no such part. `bounds` is shaped like `x`.
    """

    inequality: PyTree
    equality: PyTree
    within: PyTree
    penalty: PyTree
    bounds: PyTree


@exportable
class Certificate(NamedTuple):
    """The ray of multipliers that proves `INFEASIBLE`, or the direction `x` that proves `UNBOUNDED`.

    It is zero for any other status.
    """

    inequality: PyTree
    equality: PyTree
    within: PyTree
    penalty: PyTree
    bounds: PyTree
    x: PyTree


@exportable
class Residuals(NamedTuple):
    """Errors in the optimality conditions, free of units. `SOLVED` means that all are at most `tol`."""

    primal: Array
    dual: Array
    gap: Array


@exportable
class WarmState(NamedTuple):
    """What a later solve takes over besides `x` and the multipliers.

    Attributes:
        moved: the multipliers of the rows that the standard form added.
        memory: each method's step sizes, by name; zero until that method has run.
        handed_over: the method gave up, and the next stage of the default is to go on from here.
    """

    moved: Array
    memory: dict[str, Array]
    handed_over: Array


@exportable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The result of a solve, a pytree. From a batch, every array has a leading axis.

    Attributes:
        x: the point, shaped like `x0`. It meets the bounds exactly.
        multipliers: the `Multipliers`.
        objective: the objective at `x`, all terms included.
        status: an integer that compares equal to a `Status`.
        steps: the number of steps taken.
        residuals: the `Residuals`.
        certificate: the `Certificate`.
        state: opaque; it carries step sizes to a warm start.
    """

    x: PyTree
    multipliers: Multipliers
    objective: Array
    status: Array
    steps: Array
    residuals: Residuals
    certificate: Certificate
    state: WarmState

    @property
    def converged(self) -> Array:
        """Whether the status is `SOLVED`."""
        return self.status == int(Status.SOLVED)

    def replace(self, **changes: Any) -> "Solution":
        """A copy with other fields, such as one's own `x` and `multipliers` for a warm start."""
        return dataclasses.replace(self, **changes)

    _replace = replace

    def __repr__(self) -> str:
        status = known(self.status) if isinstance(self.status, jax.Array | np.ndarray) else None
        if status is None or status.size == 0 or status.dtype.kind != "i" or known(self.objective) is None:
            return f"Solution(status={self.status}, objective={self.objective}, ...)"
        residuals = ", ".join(f"{name} {np.max(r):.1e}" for name, r in self.residuals._asdict().items())
        with np.printoptions(precision=5, threshold=8, edgeitems=3, linewidth=200):
            if status.ndim == 0:
                title = f"{Status(int(status)).name} after {self.steps} steps"
                x = " ".join(str(jax.tree.map(lambda leaf: _Text(np.asarray(leaf)), self.x)).split())
                lines = {"objective": f"{self.objective:.8g}", "residuals": residuals, "x": x}
            else:
                title = f"{status.size} instances, {tally(status)}"
                lines = {
                    "objective": f"from {np.min(self.objective):.8g} to {np.max(self.objective):.8g}",
                    "residuals": f"at most {residuals}",
                    "steps": f"median {np.median(self.steps):.0f}, at most {np.max(self.steps)}",
                }
        return "\n".join([f"Solution: {title}", *(f"  {name:<10} {text}" for name, text in lines.items())])


class _Text:
    """Shows an array inside a container without the `array(...)` around it."""

    def __init__(self, value: np.ndarray) -> None:
        self.value = value

    def __repr__(self) -> str:
        return np.array2string(self.value)


def tally(status: np.ndarray) -> str:
    """How many instances have each status, in words."""
    return ", ".join(
        f"{count} {Status(int(code)).name}" for code, count in zip(*np.unique(status, return_counts=True))
    )
