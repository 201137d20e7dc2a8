"""The command line's arguments and exit codes."""

import argparse
import math
from collections.abc import Callable

from pdsolve import __version__

SOLVED, NOT_SOLVED, BAD_INPUT, BROKEN_PIPE = 0, 1, 2, 141

# By name, since their classes would import JAX. PIG is left out: it cannot project on a file's rows.
METHODS = (
    *("Auto", "RescaledLALM", "NewtonALM", "LALM", "BLALM", "ALM"),
    *("VirtualQueue", "LinearizedVirtualQueue", "DualSubgradient", "PDIG", "AIRIG", "PDSG"),
)


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(prog="pdsolve", description="Constrained convex optimization in JAX.")
    top.add_argument("--version", action="version", version=f"pdsolve {__version__}")
    commands = top.add_subparsers(dest="command", required=True, title="commands")

    solve = commands.add_parser(
        "solve",
        help="solve MPS and QPS files",
        description="Solve linear and convex quadratic programs from MPS and QPS files, in float64.",
        epilog=f"Exit code: {SOLVED} if every file is solved, {BAD_INPUT} if an argument or a file is bad, "
        f"and otherwise {NOT_SOLVED} (infeasible, unbounded or out of steps).",
    )
    add = solve.add_argument
    add("files", nargs="+", metavar="FILE", help="fixed or free format, plain or compressed")
    add(
        "--tol",
        type=_tolerance,
        default=1e-6,
        help="the largest residual that counts as solved (default: 1e-6)",
    )
    add(
        "--max-steps",
        type=_whole(0),
        metavar="N",
        help="the most steps for a file (default: the method's own)",
    )
    add("--method", type=_method, default="Auto", help=f"one of {', '.join(METHODS)} (default: Auto)")
    add("--json", action="store_true", help="print a line of JSON for each file, with the values by name")
    add("--plot", metavar="FILE", help="draw the residuals against the steps, to a .png, .svg or .pdf file")
    add("--encoding", metavar="NAME", help="the code page of the names, if not Unicode or Windows-1252")

    demo = commands.add_parser(
        "demo",
        help="solve a few thousand random network problems as one batch",
        description="Share out the links of random networks fairly, for all networks in one batch.",
    )
    add = demo.add_argument
    add("--instances", type=_whole(1), default=4096, metavar="N", help="how many networks (default: 4096)")
    add("--seed", type=_whole(0), default=0, metavar="N", help="the seed that draws them (default: 0)")
    for command in solve, demo:
        command.add_argument(
            "--no-cache", dest="cache", action="store_false", help="keep no compiled programs on disk"
        )
    return top


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _tolerance(text: str) -> float:
    if not 0 < _number(text) < math.inf:
        raise argparse.ArgumentTypeError(f"expected a positive number, such as 1e-6, not {text!r}")
    return float(text)


def _whole(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        number = _number(text)  # so that 1e6 is a million
        if not (number.is_integer() and least <= number < 2**31):
            raise argparse.ArgumentTypeError(f"expected a whole number from {least} to 2e9, not {text!r}")
        return int(number)

    return convert


def _method(text: str) -> str:
    for name in METHODS:
        if name.lower() == text.lower().replace("-", "").replace("_", ""):
            return name
    raise argparse.ArgumentTypeError(f"expected one of {', '.join(METHODS)}, not {text!r}")
