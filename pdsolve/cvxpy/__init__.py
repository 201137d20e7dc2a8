"""pdsolve as a solver for CVXPY, and CVXPY problems as JAX layers."""

from importlib import import_module

try:
    import_module("cvxpy")
except ModuleNotFoundError as error:
    if error.name != "cvxpy":
        raise
    raise ModuleNotFoundError(
        'pdsolve.cvxpy needs CVXPY, the `cvxpy` extra: run `pip install ".[cvxpy]"` in a clone of pdsolve.',
        name="cvxpy",
    ) from error

from pdsolve.cvxpy.layer import Layer, LayerSolution
from pdsolve.cvxpy.solver import PDSolve

__all__ = ["Layer", "LayerSolution", "PDSolve"]
