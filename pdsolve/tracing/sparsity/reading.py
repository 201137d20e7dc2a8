"""Reads from a function's program which entries of its Jacobian can be other than zero.

It is the program of the derivative that is read, so custom rules and `stop_gradient` count as they do in the
numbers. The reading is conservative. It uses concrete indices and boolean masks, and never a float, so a
pattern holds at every point and for all float data.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from pdsolve.tracing.arrays import PyTree, known
from pdsolve.tracing.capture import CALL, trace
from pdsolve.tracing.program import Op, Program, Traced, run, scan_counts, split
from pdsolve.tracing.sparsity import indexing
from pdsolve.tracing.sparsity.graph import NONE, Graph, TooDense
from pdsolve.tracing.sparsity.rules import Value, dependence

_CALLS = frozenset({CALL, "checkpoint", "custom_jvp_call", "custom_vjp_call", "remat", "remat2"})
_INDEXED = frozenset({"dynamic_slice", "dynamic_update_slice", "gather", "select_n"})
_MOST_TURN_OPS = 500_000  # that are read one turn of a loop at a time


class _OnlyInReverse(Exception):
    """The function has a `custom_vjp` rule."""


def jacobian_pattern(fn: Callable[[Array], Array], x: Any, most_entries: float) -> sp.csr_array | None:
    """For a function from vectors like `x` to vectors, or None if it has too many entries."""
    x = jax.ShapeDtypeStruct(x.shape, x.dtype)
    try:
        try:
            return _linear_pattern(lambda x, v: jax.jvp(fn, (x,), (v,))[1], x, x, most_entries)
        except _OnlyInReverse:
            y = jax.eval_shape(lambda x: fn(x), x)
            return _linear_pattern(lambda x, w: jax.vjp(fn, x)[1](w)[0], x, y, most_entries).T.tocsr()
    except TooDense:
        return None


def _linear_pattern(fn: Callable[[Array, Array], Array], x: Any, v: Any, most_entries: float) -> sp.csr_array:
    """Of `fn(x, v)` as a map of `v`."""
    graph = Graph(v.size, most_entries)
    arguments = [Value(x), Value(v, np.arange(v.size, dtype=np.int32))]
    (result,) = _Reader(graph).call(trace(fn, x, v)[0], arguments)
    return graph.pattern(result.all_nodes.ravel())


def with_known_indices(fn: Traced, *args: PyTree) -> PyTree:
    """`fn(*args)` within a trace. The indices and masks that follow from concrete ones stay concrete."""
    program = fn.program
    if program.mesh_axes:  # only its own call gives the values the types that it needs
        return fn(*args)
    values = program.slots(fn.captured, jax.tree.leaves(args))
    for op in program.ops:
        inputs, outputs = program.types(op)
        found = _evaluated(op, [_given(aval, values[s]) for aval, s in zip(inputs, op.inputs)], outputs)
        if all(numbers is not None for numbers in found):
            values.update(zip(op.outputs, found))
        else:
            run([op], values)
    return fn.out_tree.unflatten([values[slot] for slot in program.results])


def _is_exact(aval: Any) -> bool:
    return isinstance(aval.dtype, np.dtype) and aval.dtype.kind in "biu"


def _given(aval: Any, value: Any) -> Value:
    return Value(aval, None, known(value) if _is_exact(aval) else None)


class _Reader:
    """Runs programs on `Value`s.

    Attributes:
        has_guessed: whether some index or mask was not known, so that the pattern may be too full.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph, self.has_guessed = graph, False
        self._programs: dict[Any, tuple[Program, dict[int, Value]]] = {}

    def call(self, jaxpr: Any, arguments: Sequence[Value]) -> list[Value]:
        program, given = self._opened(jaxpr)
        values = given | dict(zip(program.arguments, arguments))
        for op in program.ops:
            avals = [program.avals[slot] for slot in op.outputs]
            values.update(zip(op.outputs, self._apply(op, [values[slot] for slot in op.inputs], avals)))
        return [values[slot] for slot in program.results]

    def _opened(self, jaxpr: Any) -> tuple[Program, dict[int, Value]]:
        """The program without its dead operations, and its constants."""
        if jaxpr not in self._programs:
            program, data = split(jaxpr)
            needed, live = set(program.results), []
            for op in reversed(program.ops):
                if not needed.isdisjoint(op.outputs):
                    live.append(op)
                    needed.update(op.inputs)
            program.ops = live[::-1]
            given = {slot: _given(program.avals[slot], value) for slot, value in program.slots(data).items()}
            self._programs[jaxpr] = program, given
        return self._programs[jaxpr]

    def _apply(self, op: Op, operands: list[Value], avals: list[Any]) -> list[Value]:
        if op.name in _CALLS:
            return self.call(op.params.get("call_jaxpr") or op.params["jaxpr"], operands)
        if op.name == "cond":
            return self._cond(op, operands, avals)
        if all(value.nodes is None for value in operands):
            return [
                Value(aval, None, numbers) for aval, numbers in zip(avals, _evaluated(op, operands, avals))
            ]
        if op.name == "custom_lin":
            raise _OnlyInReverse
        if op.name == "scan":
            return self._scan(op, operands, avals)
        if op.name == "custom_linear_solve":
            return self._linear_solve(op, operands)
        if op.name in _INDEXED or op.name.startswith("scatter"):
            self.has_guessed |= any(value.numbers is None and _is_exact(value.aval) for value in operands)
        return list(map(Value, avals, dependence(self.graph, op, operands, [aval.shape for aval in avals])))

    def _cond(self, op: Op, operands: list[Value], avals: list[Any]) -> list[Value]:
        (which, *rest), branches = operands, op.params["branches"]
        if which.numbers is not None:
            return self.call(branches[min(max(int(which.numbers), 0), len(branches) - 1)], rest)
        self.has_guessed = True
        results = zip(*(self.call(branch, rest) for branch in branches))
        nodes = ([case.nodes for case in cases if case.nodes is not None] for cases in results)
        return [Value(aval, self.graph.union(*own) if own else None) for aval, own in zip(avals, nodes)]

    def _linear_solve(self, op: Op, operands: list[Value]) -> list[Value]:
        lengths = op.params["const_lengths"]
        first = lengths.matvec + lengths.vecmat
        return self.call(
            op.params["jaxprs"].solve, operands[first : first + lengths.solve] + operands[sum(lengths) :]
        )

    def _scan(self, op: Op, operands: list[Value], avals: list[Any]) -> list[Value]:
        """Reads the body once for all turns, unless it indexes with what changes from turn to turn."""
        fixed, carried = scan_counts(op, [value.aval for value in operands], avals)
        turns, body = op.params["length"], op.params["jaxpr"]
        if not turns:
            return operands[fixed : fixed + carried] + [Value(aval) for aval in avals[carried:]]
        inner, results = self._one_turn(body, operands, fixed, carried)
        may_learn = inner.has_guessed and any(value.numbers is not None for value in operands[fixed:])
        if may_learn and turns * len(self._opened(body)[0].ops) <= _MOST_TURN_OPS:
            return self._unrolled(op, operands, avals)
        self.has_guessed |= inner.has_guessed
        along = slice(None, None, -1 if op.params["reverse"] else 1)
        constants, carry, stacked = (
            operands[:fixed],
            operands[fixed : fixed + carried],
            operands[fixed + carried :],
        )
        starts = _flat([value.all_nodes for value in carry if _is_inexact(value.aval)])
        if turns * inner.graph.inputs > self.graph.room:
            raise TooDense
        inputs = [np.where(np.arange(turns)[:, None], NONE, starts)]
        inputs += [v.nodes[along].reshape(turns, -1) for v in stacked if v.nodes is not None]
        inputs += [
            np.broadcast_to(v.nodes.ravel(), (turns, v.nodes.size)) for v in constants if v.nodes is not None
        ]
        wanted = [index for index, value in enumerate(results) if _is_inexact(value.aval)]
        outputs = _flat([results[index].all_nodes for index in wanted])
        outputs = self.graph.repeated(inner.graph, np.concatenate(inputs, axis=1), outputs, len(starts))
        values = [Value(aval) for aval in avals]
        bounds = np.cumsum([results[index].aval.size for index in wanted])
        for index, nodes in zip(wanted, np.split(outputs, bounds[:-1], axis=1)):
            nodes = nodes[-1] if index < carried else nodes[along]
            values[index] = Value(avals[index], nodes.reshape(avals[index].shape))
        return values

    def _one_turn(
        self, body: Any, operands: list[Value], fixed: int, carried: int
    ) -> tuple["_Reader", list[Value]]:
        """The body in a graph of its own, whose inputs are the carry, the stacked operands and the rest."""
        program = self._opened(body)[0]
        avals = [program.avals[slot] for slot in program.arguments]
        arguments = [
            Value(a, None, v.numbers if k < fixed else None) for k, (a, v) in enumerate(zip(avals, operands))
        ]
        count = 0
        for index in (*range(fixed, len(operands)), *range(fixed)):
            aval, is_carried = avals[index], fixed <= index < fixed + carried
            if _is_inexact(aval) if is_carried else operands[index].nodes is not None:
                arguments[index] = Value(
                    aval, count + np.arange(aval.size, dtype=np.int32).reshape(aval.shape)
                )
                count += aval.size
        inner = _Reader(Graph(count, self.graph.most_entries))
        inner._programs = self._programs
        return inner, inner.call(body, arguments)

    def _unrolled(self, op: Op, operands: list[Value], avals: list[Any]) -> list[Value]:
        fixed, carried = scan_counts(op, [value.aval for value in operands], avals)
        carry, along, outputs = operands[fixed : fixed + carried], -1 if op.params["reverse"] else 1, []
        stacked = [
            v._replace(aval=v.aval.update(shape=v.aval.shape[1:])) for v in operands[fixed + carried :]
        ]
        for turn in range(op.params["length"])[::along]:
            own = [
                Value(aval, *(part if part is None else part[turn, ...] for part in parts))
                for aval, *parts in stacked
            ]
            results = self.call(op.params["jaxpr"], operands[:fixed] + carry + own)
            carry = results[:carried]
            outputs.append(results[carried:])
        columns = zip(avals[carried:], zip(*outputs[::along]))
        return carry + [
            Value(aval, _stacked([v.nodes is not None for v in column], column)) for aval, column in columns
        ]


def _stacked(flags: Any, column: Sequence[Value]) -> np.ndarray | None:
    return np.stack([value.all_nodes for value in column]) if any(flags) else None


def _is_inexact(aval: Any) -> bool:
    return bool(jnp.issubdtype(aval.dtype, jnp.inexact))


def _flat(parts: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, np.int32), *(part.ravel() for part in parts)])


def _evaluated(op: Op, operands: Sequence[Value], avals: Sequence[Any]) -> list[np.ndarray | None]:
    """The results, if they are indices or masks that follow from known ones."""
    numbers = [value.numbers for value in operands]
    is_exact = all(map(_is_exact, avals))
    is_mask = op.name == "convert_element_type" and operands[0].aval.dtype == bool and operands[0].aval.ndim
    if any(part is None for part in numbers) or not (is_exact or is_mask or op.name in indexing.MOVES):
        return [None] * len(avals)
    if rule := indexing.MOVES.get(op.name) or indexing.ARITHMETIC.get(op.name):
        results = rule(*numbers, **op.params)
    elif numbers and not any(name == "while" or "callback" in name for name in {op.name, *op.inner_names}):
        with jax.ensure_compile_time_eval():
            results = op.apply(
                *(np.asarray(part, value.aval.dtype) for part, value in zip(numbers, operands))
            )
    else:
        return [None] * len(avals)
    results = results if isinstance(results, list) else [results]
    return [
        np.broadcast_to(np.asarray(part).astype(a.dtype, copy=False), a.shape)
        for part, a in zip(results, avals)
    ]
