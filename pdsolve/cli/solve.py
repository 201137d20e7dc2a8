"""`pdsolve solve`: reads, solves and reports one file after another."""

import argparse
import json
import math
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import pdsolve as pds
from pdsolve.cli.arguments import BAD_INPUT, NOT_SOLVED, SOLVED
from pdsolve.cli.cache import caching
from pdsolve.cli.progress import History, Monitor, check_plot, plot
from pdsolve.mps import MPSData, read_mps_data

Report = dict[str, Any]

_ADVICE = {
    "MAX_STEPS": "this is the best point seen: raise --max-steps, loosen --tol or try another --method",
    "INFEASIBLE": "no point meets the constraints; --json gives the rows and bounds that conflict",
    "UNBOUNDED": "the objective improves without end; --json gives the direction",
    "NONFINITE": "the arithmetic overflowed: look for huge coefficients",
    "NONCONVEX": "the quadratic term bends the wrong way, so the problem is not convex",
}


def solve_files(args: argparse.Namespace) -> int:
    """Returns the worst exit code of any file. A bad file does not stop the others."""
    if args.plot is not None:
        try:
            check_plot(args.plot)
        except ValueError as error:
            return _refuse(f"--plot: {error}")
    monitor, histories, codes = Monitor(args.tol), [], []
    for path in args.files:
        try:
            report, history = _solve_file(path, args, monitor)
        except (OSError, ValueError, MemoryError) as error:
            cause = _cause(error).removeprefix(f"{path}: ")
            codes.append(_refuse(f"{path}: {cause}"))
            if args.json:
                print(json.dumps({"file": path, "status": "BAD_INPUT", "error": cause}), flush=True)
            continue
        print(json.dumps(report, allow_nan=False) if args.json else _as_text(report), flush=True)
        codes.append(SOLVED if report["status"] == "SOLVED" else NOT_SOLVED)
        histories.append((f"{Path(path).name}: {report['status']}", history))
    if args.plot is not None and histories:
        try:
            plot(args.plot, histories, args.tol)
        except (OSError, ValueError, RuntimeError) as error:
            return _refuse(f"--plot: cannot write {args.plot}: {_cause(error)}")
    return max(codes)


def _solve_file(path: str, args: argparse.Namespace, monitor: Monitor) -> tuple[Report, History]:
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as doubts:
        data = read_mps_data(path, encoding=args.encoding)
    for doubt in doubts or ():
        print(f"pdsolve: warning: {doubt.message}", file=sys.stderr)

    import jax  # only now, so that a bad file is refused at once

    with (
        caching(args.cache) as is_cached,
        jax.enable_x64(True),
        warnings.catch_warnings(action="ignore", category=pds.ConvergenceWarning),  # the report says it
        monitor.watching(Path(path).name) as history,
    ):
        # JAX keeps no program that reports to the host.
        is_watched = args.plot is not None or (sys.stderr.isatty() and not is_cached)
        start, method = time.perf_counter(), getattr(pds, args.method)()
        options = dict(tol=args.tol, max_steps=args.max_steps, progress=is_watched and monitor)
        solution = jax.device_get(pds.solve(data.problem(), method, **options))
        seconds = time.perf_counter() - start
        if not is_watched:
            monitor(int(solution.steps), solution.residuals)
    return _report(path, data, solution, seconds), history


def _report(path: str, data: MPSData, solution: "pds.Solution", seconds: float) -> Report:
    def multipliers(of: Any) -> Report:
        return {"rows": _by_name(data.row_names, of.within), "bounds": _by_name(data.column_names, of.bounds)}

    status = pds.Status(int(solution.status))
    has_point = status in (pds.Status.SOLVED, pds.Status.MAX_STEPS)
    certificate = None
    if status == pds.Status.INFEASIBLE:
        certificate = multipliers(solution.certificate)
    elif status == pds.Status.UNBOUNDED:
        certificate = {"x": _by_name(data.column_names, solution.certificate.x)}
    return {
        "file": path,
        "name": data.name,
        "sense": data.sense,
        "status": status.name,
        "objective": _finite(data.sign * solution.objective) if has_point else None,
        "residuals": _by_name(solution.residuals._fields, solution.residuals),
        "steps": int(solution.steps),
        "seconds": seconds,
        "x": _by_name(data.column_names, solution.x) if has_point else None,
        "multipliers": multipliers(solution.multipliers) if has_point else None,
        "certificate": certificate,
    }


def _as_text(report: Report) -> str:
    lines = {}
    if report["objective"] is not None:
        lines["objective"] = f"{report['objective']:.8g} ({report['sense']})"
    residuals = {name: math.inf if value is None else value for name, value in report["residuals"].items()}
    lines["residuals"] = ", ".join(f"{name} {value:.1e}" for name, value in residuals.items())
    lines["time"] = f"{report['seconds']:.2f} s, compilation included"
    if report["status"] in _ADVICE:
        lines["note"] = _ADVICE[report["status"]]
    title = f"{report['file']}: {report['status']} after {report['steps']} steps"
    return "\n".join([title, *(f"  {name:<10} {text}" for name, text in lines.items())])


def _by_name(names: Sequence[str], values: Any) -> dict[str, float | None]:
    return dict(zip(names, map(_finite, np.asarray(values).tolist())))


def _finite(value: Any) -> float | None:
    """JSON has no infinity and no NaN. Adding zero turns -0.0 into 0.0."""
    return float(value) + 0.0 if math.isfinite(value) else None


def _cause(error: Exception) -> str:
    return (
        "out of memory" if isinstance(error, MemoryError) else getattr(error, "strerror", None) or str(error)
    )


def _refuse(message: str) -> int:
    print(f"pdsolve: error: {message}", file=sys.stderr)
    return BAD_INPUT
