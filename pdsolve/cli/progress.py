"""How a solve converges: a bar while it runs, and a picture afterwards."""

import contextlib
import math
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

History = list[tuple[float, ...]]  # the steps, then the residuals

_RESIDUALS = ("primal", "dual", "gap")
_PANELS_ACROSS = 3


class Monitor:
    """The `progress` function of every solve in a run, so that files of one shape compile once."""

    def __init__(self, tol: float) -> None:
        self.tol = tol
        self.history: History = []
        self.bar: Any = None

    @contextlib.contextmanager
    def watching(self, title: str) -> Iterator[History]:
        """Gives the history of one solve, which fills as it runs. Only a terminal gets a bar."""
        import jax
        from tqdm import tqdm

        self.history = []
        style: dict[str, Any] = dict(bar_format="{l_bar}{bar}| {elapsed}{postfix}", leave=False, miniters=0)
        with tqdm(
            total=100, desc=title, postfix="compiling and solving", disable=not sys.stderr.isatty(), **style
        ) as self.bar:
            is_done = threading.Event()
            clock = threading.Thread(target=self._tick, args=(is_done,))
            clock.start()
            try:
                yield self.history
                jax.effects_barrier()
            finally:
                is_done.set()
                clock.join()

    def _tick(self, is_done: threading.Event) -> None:
        while not is_done.wait(1):
            self.bar.refresh()

    def __call__(self, steps: int, residuals: Any) -> None:
        self.history.append((steps, *residuals))
        error = np.max(residuals)
        digits_reached = 1 if error <= self.tol else math.log(error, self.tol) if error < 1 else 0
        self.bar.set_postfix_str(f"{steps} steps, residual {error:.1e}", refresh=False)
        self.bar.update(max(0, int(100 * digits_reached) - self.bar.n))


def check_plot(path: str) -> None:
    """Raises, before any time is spent on solving, what `plot` would."""
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ModuleNotFoundError:
        raise ValueError(
            'needs the `plot` extra: run `pip install ".[plot]"` in a clone of pdsolve'
        ) from None
    if Path(path).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"expected the name of a picture, such as plot.png, .svg or .pdf, not {path!r}")
    if not Path(path).parent.is_dir():
        raise ValueError(f"there is no folder {str(Path(path).parent)!r}")


def plot(path: str, histories: list[tuple[str, History]], tol: float) -> None:
    """Saves one panel of residuals against steps for each titled history."""
    from matplotlib.figure import Figure

    columns = min(len(histories), _PANELS_ACROSS)
    rows = math.ceil(len(histories) / columns)
    figure = Figure(figsize=(5 * columns, 3.5 * rows), layout="constrained")
    for index, (title, history) in enumerate(histories, start=1):
        axes = figure.add_subplot(rows, columns, index)
        steps, *residuals = np.reshape(history, (-1, 1 + len(_RESIDUALS))).T
        for name, values in zip(_RESIDUALS, residuals):
            visible = np.maximum(values, min(np.finfo(float).eps, tol))  # an exact zero has no logarithm
            axes.plot(steps, visible, marker="." if len(steps) < 50 else None, label=name)
        axes.axhline(tol, color="gray", linestyle=":", label="tolerance")
        axes.set(xlabel="step", ylabel="residual", yscale="log")
        axes.set_title(title, parse_math=False)
        axes.legend()
    figure.savefig(path, dpi=150)
