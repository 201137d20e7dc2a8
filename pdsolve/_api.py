"""The public names of `pdsolve`. The modules `cvxpy` and `plot` need extras, and load when they are used."""

from pdsolve import decentralized, problems, prox, sets
from pdsolve.drivers.batching.batch import solve_batch
from pdsolve.drivers.describe import describe
from pdsolve.drivers.run import Trace, log_steps, run
from pdsolve.drivers.solve import cold_start, solve
from pdsolve.methods.auto import Auto
from pdsolve.methods.base import Method
from pdsolve.methods.incremental.airig import AIRIG
from pdsolve.methods.incremental.pdig import PDIG
from pdsolve.methods.incremental.pdsg import PDSG
from pdsolve.methods.incremental.pig import PIG
from pdsolve.methods.lagrangian.alm import ALM
from pdsolve.methods.lagrangian.blalm import BLALM
from pdsolve.methods.lagrangian.lalm import LALM
from pdsolve.methods.lagrangian.optax_lalm import OptaxLALM
from pdsolve.methods.newton import NewtonALM
from pdsolve.methods.queues.dual_subgradient import DualSubgradient
from pdsolve.methods.queues.linearized_virtual_queue import LinearizedVirtualQueue
from pdsolve.methods.queues.slater import slater_dual_bound
from pdsolve.methods.queues.virtual_queue import VirtualQueue
from pdsolve.methods.rescaled.method import RescaledLALM
from pdsolve.model.functions import Composite, Stack, Sum
from pdsolve.model.problem import Problem, stack
from pdsolve.model.solution import ConvergenceWarning, Solution, Status
from pdsolve.model.sparse import Sparse
from pdsolve.mps import MPSData, read_mps, read_mps_data

__all__ = [
    "AIRIG",
    "ALM",
    "Auto",
    "BLALM",
    "Composite",
    "ConvergenceWarning",
    "DualSubgradient",
    "LALM",
    "LinearizedVirtualQueue",
    "MPSData",
    "Method",
    "NewtonALM",
    "OptaxLALM",
    "PDIG",
    "PDSG",
    "PIG",
    "Problem",
    "RescaledLALM",
    "Solution",
    "Sparse",
    "Stack",
    "Status",
    "Sum",
    "Trace",
    "VirtualQueue",
    "cold_start",
    "decentralized",
    "describe",
    "log_steps",
    "problems",
    "prox",
    "read_mps",
    "read_mps_data",
    "run",
    "sets",
    "slater_dual_bound",
    "solve",
    "solve_batch",
    "stack",
]
