"""What each section's lines mean. A fault in a line is a `ValueError`, to which the parser adds the line."""

from __future__ import annotations

import math
from array import array
from collections import ChainMap
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
import scipy  # it loads scipy.sparse on first use

from pdsolve.mps.data import MPSData
from pdsolve.mps.fields import coefficient, limit
from pdsolve.mps.text import LineError

_SENSES: dict[str, Literal["minimize", "maximize"]] = {
    **dict.fromkeys(("MIN", "MINIMIZE", "MINIMISE"), "minimize"),
    **dict.fromkeys(("MAX", "MAXIMIZE", "MAXIMISE"), "maximize"),
}
_DISCRETE_BOUNDS = {"BV": "a binary integer", "LI": "an integer", "UI": "an integer", "SC": "semi-continuous"}
_BOUNDS_WITH_VALUE = {"LO": ("lower",), "UP": ("upper",), "FX": ("lower", "upper")}
_BOUNDS_AT_INFINITY = {"MI": ("lower",), "PL": ("upper",), "FR": ("lower", "upper")}
_NO_BOUND = {"lower": -math.inf, "upper": math.inf}
_CONTINUOUS_ONLY = "pdsolve solves continuous problems only"


class Entries:
    """The entries of a sparse matrix, each with the line that gave it."""

    def __init__(self) -> None:
        self.rows, self.columns, self.lines, self.values = array("i"), array("i"), array("q"), array("d")

    def add(self, row: int, column: int, value: float, line: int) -> None:
        self.rows.append(row)
        self.columns.append(column)
        self.values.append(value)
        self.lines.append(line)

    def matrix(self, rows: Sequence[str], columns: Sequence[str], hint: str = "") -> scipy.sparse.csr_array:
        """Refuses an entry given twice, which some readers add up and others ignore."""
        i, j = np.asarray(self.rows), np.asarray(self.columns)
        matrix = scipy.sparse.csr_array((np.asarray(self.values), (i, j)), shape=(len(rows), len(columns)))
        if matrix.nnz < len(i):
            _, firsts = np.unique(i.astype(np.int64) * len(columns) + j, return_index=True)
            k = np.setdiff1d(np.arange(len(i)), firsts)[0]
            raise LineError(self.lines[k], f"a second entry for {columns[j[k]]!r} and {rows[i[k]]!r}{hint}")
        matrix.eliminate_zeros()
        return matrix


class Sections:
    """Gathers a file's content: one method for the lines of each section, then `finish`."""

    def __init__(self) -> None:
        self.line = 0
        self.doubts: list[str] = []
        self._doubted: set[str] = set()
        self.name = ""
        self.sense: Literal["minimize", "maximize"] | None = None
        self.objective: str | None = None
        self.objective_line = 0
        self.rows: dict[str, int] = {}
        self.columns: dict[str, int] = {}
        self.names = ChainMap(self.rows, self.columns)
        self.row_types: list[str] = []
        self.last_column = ""
        self.integer_marker_line: int | None = None
        self.set_names: dict[str, tuple[str | None, str | None]] = {}  # the first and the latest
        self.entries, self.triangle, self.square = Entries(), Entries(), Entries()
        self.right_sides: dict[int, float] = {}
        self.ranges: dict[int, tuple[float, int]] = {}
        self.bounds: dict[str, dict[int, float]] = {"lower": {}, "upper": {}}
        self.bound_lines: dict[int, int] = {}

    def read_sense(self, word: str) -> None:
        sense = _SENSES.get(word.upper())
        if sense is None:
            raise ValueError(f"OBJSENSE must be MIN or MAX, not {word!r}")
        if self.sense not in (None, sense):
            raise ValueError("OBJSENSE is both MIN and MAX")
        self.sense = sense

    def read_objective_name(self, name: str) -> None:
        if self.objective is not None:
            raise ValueError(f"the objective is already {self.objective!r}: OBJNAME comes once, before ROWS")
        self.objective, self.objective_line = name, self.line

    def read_row(self, fields: list[str]) -> None:
        _expect(fields, (2,), "a row type and a row name")
        row_type, name = fields[0].upper(), fields[1]
        if row_type not in ("N", "E", "L", "G"):
            raise ValueError(f"unknown row type {fields[0]!r}: expected N, E, L or G")
        if name in self.rows:
            raise ValueError(f"row {name!r} is declared twice")
        if row_type == "N" and self.objective is None:
            self.objective = name
        self.rows[name] = len(self.rows)
        self.row_types.append(row_type)

    def read_column(self, fields: list[str]) -> None:
        if len(fields) > 2 and fields[1] not in self.rows and "MARKER" in "".join(fields[1:3]).upper():
            return self._read_marker(fields[-1].strip("'\"").upper())
        _expect(fields, (3, 5), "a column name and one or two pairs of a row name and a number")
        self.last_column = name = fields[0] or self.last_column
        if not name:
            raise ValueError("the column name is blank")
        if self.integer_marker_line is not None:
            cause = (
                f"column {name!r} is an integer variable, by the marker at line {self.integer_marker_line}"
            )
            raise ValueError(f"{cause}: {_CONTINUOUS_ONLY}")
        column = self.columns.setdefault(name, len(self.columns))
        for k in range(1, len(fields), 2):
            self.entries.add(self._row(fields[k]), column, coefficient(fields[k + 1]), self.line)

    def read_right_side(self, fields: list[str]) -> None:
        for name, row, value in self._row_values("RHS", fields):
            if row in self.right_sides:
                raise ValueError(f"a second right-hand side for row {name!r}")
            is_objective = name == self.objective
            number = coefficient(value) if is_objective else limit(value)
            meaningful = {"L": number > 0, "G": number < 0, "N": True, "E": False}[self.row_types[row]]
            if math.isinf(number) and not meaningful:
                raise ValueError(f"no point can meet the infinite right-hand side {value!r} of row {name!r}")
            self.right_sides[row] = number

    def read_range(self, fields: list[str]) -> None:
        for name, row, value in self._row_values("RANGES", fields):
            if row in self.ranges:
                raise ValueError(f"a second range for row {name!r}")
            if self.row_types[row] == "N":
                self._doubt("N", f"row {name!r} is of type N, so its range is ignored")
            else:
                self.ranges[row] = limit(value), self.line

    def read_bound(self, fields: list[str]) -> None:
        kind, rest = fields[0].upper(), fields[1:]
        if kind in _DISCRETE_BOUNDS:
            raise ValueError(
                f"bound type {kind} makes a variable {_DISCRETE_BOUNDS[kind]}: {_CONTINUOUS_ONLY}"
            )
        if kind not in _BOUNDS_WITH_VALUE and kind not in _BOUNDS_AT_INFINITY:
            raise ValueError(f"unknown bound type {fields[0]!r}: expected LO, UP, FX, FR, MI or PL")
        if kind in _BOUNDS_WITH_VALUE:
            _expect(fields, (3, 4), "a bound type, a set name, a column name and a number")
            values = dict.fromkeys(_BOUNDS_WITH_VALUE[kind], limit(rest.pop()))
        else:
            _expect(fields, (2, 3, 4), "a bound type, a set name and a column name")
            if len(rest) == 3 or (len(rest) == 2 and rest[0] in self.columns and rest[1] not in self.columns):
                limit(rest.pop())  # Some writers put a number here, which means nothing.
            values = {side: _NO_BOUND[side] for side in _BOUNDS_AT_INFINITY[kind]}
        if not self._is_first_set("BOUNDS", rest[0] if len(rest) == 2 else None):
            return
        if rest[-1] not in self.columns and rest[-1]:
            self._doubt(
                "column", f"COLUMNS does not declare {rest[-1]!r}: it is added, with no cost and in no row"
            )
            self.columns[rest[-1]] = len(self.columns)
        column = self._column(rest[-1])
        for side, value in values.items():
            if value == -_NO_BOUND[side]:
                raise ValueError(f"no point can meet the {side} bound {value} of column {rest[-1]!r}")
            if self.bounds[side].get(column, value) not in (value, _NO_BOUND[side]):
                raise ValueError(f"a second, different {side} bound for column {rest[-1]!r}")
            self.bounds[side][column] = value
        self.bound_lines[column] = self.line

    def read_triangle(self, fields: list[str]) -> None:
        for i, j, value in self._products(fields):
            self.triangle.add(max(i, j), min(i, j), value, self.line)

    def read_square(self, fields: list[str]) -> None:
        for i, j, value in self._products(fields):
            self.square.add(i, j, value, self.line)

    def finish(self) -> MPSData:
        if not self.columns:
            raise LineError(self.line, "the file has no column")
        row_names, column_names = tuple(self.rows), tuple(self.columns)
        matrix = self.entries.matrix(row_names, column_names)
        is_constraint = np.ones(len(row_names), bool)
        q, constant = np.zeros(len(column_names)), 0.0
        if self.objective is not None:
            row = self.rows.get(self.objective)
            if row is None or self.row_types[row] != "N":
                raise LineError(self.objective_line, f"OBJNAME {self.objective!r} is not a row of type N")
            is_constraint[row] = False
            q, constant = matrix[[row]].toarray()[0], 0.0 - self.right_sides.get(row, 0.0)
        l, u = self._row_limits()
        return MPSData(
            name=self.name,
            sense=self.sense or "minimize",
            P=self._quadratic(column_names),
            q=q,
            constant=constant,
            A=matrix[is_constraint],
            l=l[is_constraint],
            u=u[is_constraint],
            bounds=self._column_bounds(column_names),
            row_names=tuple(name for name in row_names if name != self.objective),
            column_names=column_names,
        )

    def _read_marker(self, word: str) -> None:
        if word not in ("INTORG", "INTEND"):
            raise ValueError(f"the marker {word!r} is not supported: {_CONTINUOUS_ONLY}")
        self.integer_marker_line = self.line if word == "INTORG" else None

    def _row(self, name: str) -> int:
        if name not in self.rows:
            raise ValueError(f"unknown row {name!r}: ROWS does not declare it")
        return self.rows[name]

    def _column(self, name: str) -> int:
        if name not in self.columns:
            raise ValueError(f"unknown column {name!r}: COLUMNS does not declare it")
        return self.columns[name]

    def _doubt(self, kind: str, text: str) -> None:
        """Only the first of each kind is told."""
        if kind not in self._doubted:
            self._doubted.add(kind)
            self.doubts.append(f"line {self.line}: {text}")

    def _is_first_set(self, section: str, name: str | None) -> bool:
        """A blank name continues the set. An absent one must be absent throughout, or a field was lost."""
        first, latest = self.set_names.get(section, (name, name))
        name = latest if name == "" else name
        self.set_names[section] = first, name
        if name != first:
            if None in (name, first):
                raise ValueError(f"a field is missing or left over: only some {section} lines name their set")
            self._doubt(section, f"the {section} set {name!r} is ignored: only the first, {first!r}, is read")
        return name == first

    def _row_values(self, section: str, fields: list[str]) -> Iterator[tuple[str, int, str]]:
        _expect(fields, (2, 3, 4, 5), "a set name and one or two pairs of a row name and a number")
        start = len(fields) % 2
        if not start and fields[0] not in self.rows and fields[-1] in self.rows:
            raise ValueError(f"the number for row {fields[-1]!r} is missing")
        if not self._is_first_set(section, fields[0] if start else None):
            return
        for name, value in zip(fields[start::2], fields[start + 1 :: 2]):
            yield name, self._row(name), value

    def _products(self, fields: list[str]) -> Iterator[tuple[int, int, float]]:
        _expect(fields, (3, 5), "two column names and a number")
        for name, value in zip(fields[1::2], fields[2::2]):
            yield self._column(fields[0]), self._column(name), coefficient(value)

    def _row_limits(self) -> tuple[np.ndarray, np.ndarray]:
        types, b = np.array(self.row_types, "U1"), _filled(len(self.rows), 0.0, self.right_sides)
        l = np.where(np.isin(types, ("E", "G")), b, -np.inf)
        u = np.where(np.isin(types, ("E", "L")), b, np.inf)
        for row, (width, line) in self.ranges.items():
            if np.isinf(b[row]):
                raise LineError(line, "a range needs a finite right-hand side")
            if types[row] == "G" or (types[row] == "E" and width > 0):
                u[row] = b[row] + abs(width)
            else:
                l[row] = b[row] - abs(width)
        return l, u

    def _column_bounds(self, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        lower = _filled(len(names), 0.0, self.bounds["lower"])
        upper = _filled(len(names), np.inf, self.bounds["upper"])
        crossed = np.flatnonzero(lower > upper).tolist()
        for j in crossed:
            if j in self.bounds["lower"]:
                cause = f"column {names[j]!r} has its lower bound {lower[j]} above its upper bound {upper[j]}"
                raise LineError(self.bound_lines[j], f"{cause}, so the problem is infeasible")
        if crossed:
            lower[crossed] = -np.inf
            j, others = crossed[0], f" (and {len(crossed) - 1} more)" if crossed[1:] else ""
            self.doubts.append(
                f"line {self.bound_lines[j]}: column {names[j]!r}{others} has a negative upper bound and no "
                "lower one, which is taken as minus infinity and not 0; an MI bound would say so"
            )
        return lower, upper

    def _quadratic(self, names: Sequence[str]) -> scipy.sparse.csr_array:
        if not self.square.lines:
            lower = self.triangle.matrix(names, names, ": QUADOBJ takes one triangle, and QMATRIX both")
            return (lower + scipy.sparse.tril(lower, -1).T).tocsr()
        if self.triangle.lines:
            line = max(self.square.lines[0], self.triangle.lines[0])
            raise LineError(line, "the quadratic term is given twice, as a triangle and as QMATRIX")
        P = self.square.matrix(names, names)
        i, j = np.asarray(self.square.rows), np.asarray(self.square.columns)
        for k in np.flatnonzero(~np.isclose(P[i, j], P[j, i], rtol=1e-9, atol=0)):
            cause = f"QMATRIX is not symmetric in {names[i[k]]!r} and {names[j[k]]!r}"
            raise LineError(self.square.lines[k], f"{cause}: it takes both triangles, and QUADOBJ one")
        return (P / 2 + P.T / 2).tocsr()


def _expect(fields: list[str], counts: tuple[int, ...], what: str) -> None:
    if len(fields) not in counts:
        raise ValueError(f"expected {what}, got {' '.join(fields)[:80]!r}")


def _filled(size: int, default: float, values: dict[int, float]) -> np.ndarray:
    result = np.full(size, default)
    result[list(values)] = list(values.values())
    return result
