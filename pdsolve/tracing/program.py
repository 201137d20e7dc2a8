"""Splits a Python function into its structure, which is static, and the data that it captures.

Two functions that differ only in captured arrays or scalars get equal `Program`s, so `jit` compiles
them once, and the data can be batched and differentiated like any argument.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive

from pdsolve.tracing.arrays import PyTree, known
from pdsolve.tracing.capture import (
    CALL,
    applied,
    equations,
    is_from_a_library,
    pruned,
    special_function,
    trace,
    written_at,
)
from pdsolve.tracing.manual_axes import is_collective, local, retyped, varying
from pdsolve.tracing.node import Node
from pdsolve.tracing.snapshot import CUSTOM_RULES, snapshot

_CALLS = {"jit": "jaxpr", CALL: "call_jaxpr"}  # and the parameter that holds the callee
_READ_AS_DATA = {*_CALLS, "convert_element_type", ""}  # an integer that any other reads is an index


class Op(NamedTuple):
    """One primitive, whose inputs and outputs are numbered slots.

    `source` is JAX's record of the user's line that called it. It is no part of a program's identity.
    """

    primitive: Primitive
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    source: Any = None

    @property
    def name(self) -> str:
        return self.primitive.name

    @property
    def inner_names(self) -> set[str]:
        """The primitives in its bodies, at every depth."""
        return {eqn.primitive.name for eqn in equations(tuple(self.params.values()))}

    def apply(self, *operands: Any) -> list[Any]:
        return applied(self, *operands)


def run(ops: Iterable[Op], values: dict[int, Any]) -> dict[int, Any]:
    """Adds the results of the operations to the values of the slots, and returns those."""
    for op in ops:
        values.update(zip(op.outputs, op.apply(*(values[slot] for slot in op.inputs))))
    return values


class Program:
    """A jaxpr with its inner `jit`s inlined and its data left out, compared by structure.

    Attributes:
        ops: the operations, in order.
        avals: the shape and dtype of each slot.
        arguments: the slots of the function's arguments.
        captured: the slots of its data.
        fixed: the values of the slots that are structure: indices, and the exponent 2.
        results: the slots that it returns.
        hypots: the slots that `jnp.hypot` gives, with its legs, since its own operations hide a norm.
        tables: the slots that `jnp.interp` gives, with the place of its first operation and its operands.
        communicates: whether it exchanges values along a named axis, as `psum` does.
        mesh_axes: otherwise, the axes of a `shard_map` over which its values vary.
    """

    def __init__(self) -> None:
        self.ops: list[Op] = []
        self.avals: list[Any] = []
        self.arguments: list[int] = []
        self.captured: list[int] = []
        self.fixed: dict[int, Any] = {}
        self.results: list[int] = []
        self.hypots: dict[int, tuple[int, ...]] = {}
        self.tables: dict[int, tuple[int, ...]] = {}
        self.communicates = False
        self.mesh_axes: frozenset[Any] = frozenset()
        self._identity: Hashable = None
        self._hash = 0

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._identity == other._identity)

    def __repr__(self) -> str:
        return f"Program({len(self.ops)} operations)"

    def __deepcopy__(self, memo: Any) -> "Program":
        return self  # it never changes, and JAX knows its primitives by identity

    def __reduce__(self) -> Any:
        raise TypeError(
            "A Problem holds traced JAX functions, which cannot be pickled. Save its data and build it "
            "again, or serialize the whole solve with jax.export. A Solution can be pickled."
        )

    def slots(self, captured: Sequence[Any], arguments: Sequence[Any] = ()) -> dict[int, Any]:
        """The values that are known before the first operation."""
        return {**self.fixed, **dict(zip(self.captured, captured)), **dict(zip(self.arguments, arguments))}

    def types(self, op: Op) -> tuple[list[Any], list[Any]]:
        """Those of an operation's inputs and outputs."""
        return [self.avals[slot] for slot in op.inputs], [self.avals[slot] for slot in op.outputs]

    def evaluate(self, captured: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
        values = run(self.ops, self.slots(captured, arguments))
        return [values[slot] for slot in self.results]

    def partly(self, captured: Sequence[Any], first: Sequence[Any] = ()) -> tuple[dict[int, Any], list[Op]]:
        """The values that follow from the data and any `first` arguments, and the operations left."""
        constants, rest = self.slots(captured, first), []
        for op in self.ops:
            if all(slot in constants for slot in op.inputs):
                run([op], constants)
            else:
                rest.append(op)
        return constants, rest

    def _seal(self, with_rules: bool) -> None:
        self._identity = (
            tuple((op.primitive, op.inputs, _op_key(op, self.avals, with_rules)) for op in self.ops),
            tuple((aval.shape, aval.dtype, varying(aval)) for aval in self.avals),
            tuple((slot, _value_key(value)) for slot, value in self.fixed.items()),
            (tuple(self.arguments), tuple(self.captured), tuple(self.results)),
        )
        self._hash = hash(self._identity)


def split(jaxpr: Any) -> tuple[Program, list[Any]]:
    """The structure and the data of an open or closed jaxpr. Such a program is not yet comparable."""
    program, data, seen = Program(), [], dict[int, int]()

    def new_slot(aval: Any) -> int:
        program.avals.append(aval)
        return len(program.avals) - 1

    def capture(value: Any, aval: Any) -> int:
        program.captured.append(new_slot(aval))
        data.append(value if isinstance(value, jax.Array) else np.asarray(value, aval.dtype))
        return program.captured[-1]

    def literal(atom: Any, reader: str) -> int:
        is_number = jnp.issubdtype(atom.aval.dtype, jnp.inexact) or reader in _READ_AS_DATA
        if np.ndim(atom.val) or (is_number and not (reader == "pow" and atom.val == 2)):
            return capture(atom.val, atom.aval)
        program.fixed[new_slot(atom.aval)] = atom.val
        return len(program.avals) - 1

    def inline(closed: Any, inputs: Sequence[int], caller: Any = None) -> list[int]:
        body = getattr(closed, "jaxpr", closed)
        slot_of = dict(zip(body.invars, inputs))
        for var, value in zip(body.constvars, getattr(closed, "consts", ())):
            if id(value) not in seen:
                seen[id(value)] = capture(value, var.aval)
            slot_of[var] = seen[id(value)]

        def read(atoms: Sequence[Any], reader: str) -> list[int]:
            return [literal(atom, reader) if isinstance(atom, Literal) else slot_of[atom] for atom in atoms]

        for eqn in body.eqns:
            operands = read(eqn.invars, eqn.primitive.name)
            source = caller or eqn.source_info
            if eqn.primitive.name in _CALLS:
                # A library's jaxpr is cached, and remembers the line of whoever called it first.
                inner, first = eqn.params[_CALLS[eqn.primitive.name]], len(program.ops)
                name = eqn.params.get("name", "") if is_from_a_library(inner.jaxpr) else None
                outputs = inline(inner, operands, None if name is None else source)
                if name == "hypot":
                    program.hypots[outputs[0]] = tuple(operands)
                if name == "_interp":
                    program.tables[outputs[0]] = (first, *operands)
            else:
                outputs = [new_slot(var.aval) for var in eqn.outvars]
                program.ops.append(Op(eqn.primitive, eqn.params, tuple(operands), tuple(outputs), source))
            slot_of.update(zip(eqn.outvars, outputs))
        return read(body.outvars, "")

    program.arguments = [new_slot(var.aval) for var in getattr(jaxpr, "jaxpr", jaxpr).invars]
    program.results = inline(jaxpr, program.arguments)
    return program, data


def split_without_repeats(jaxpr: Any) -> tuple[Program, list[Any]]:
    """Drops each operation that an earlier one has done. Of those with a body, only pure scans count."""
    (program, data), seen = split(jaxpr), dict[Hashable, Any]()
    same = {
        slot: seen.setdefault((program.avals[slot], _value_key(v)), slot)
        for slot, v in program.slots(data).items()
        if not program.avals[slot].shape
    }
    ops = []
    for op in program.ops:
        op = op._replace(inputs=tuple(same.get(slot, slot) for slot in op.inputs))
        is_pure = not op.inner_names or (op.name == "scan" and not op.params["jaxpr"].effects)
        key = (op.primitive, op.inputs, _op_key(op, program.avals, True)) if is_pure else object()
        earlier = seen.setdefault(key, op)
        if earlier is op:
            ops.append(op)
        same.update(zip(op.outputs, earlier.outputs))
    program.ops, program.results = ops, [same.get(slot, slot) for slot in program.results]
    return program, data


def scan_counts(op: Any, inputs: Sequence[Any], outputs: Sequence[Any]) -> tuple[int, int]:
    """How many of a scan's operands all turns share, and how many are carried, from their types.

    The others have an axis more than in the body. JAX's own record of this changes between releases.
    """
    whole = lambda outer, inner: sum(a.ndim == b.ndim for a, b in zip(outer, inner))
    carried = whole(outputs, op.params["jaxpr"].out_avals)
    return whole(inputs, op.params["jaxpr"].in_avals) - carried, carried


def _value_key(value: Any) -> Hashable:
    array = known(value)
    return object() if array is None else array.tobytes()


def _param_key(param: Any, with_rules: bool) -> Hashable:
    if isinstance(param, Jaxpr | ClosedJaxpr):
        program, data = split(param)
        program._seal(with_rules)
        return program._identity, tuple(map(_value_key, data))
    if isinstance(param, tuple | list):
        return tuple(_param_key(item, with_rules) for item in param)
    return param if isinstance(param, Hashable) else object()


def _op_key(op: Op, avals: list[Any], with_rules: bool) -> Hashable:
    if op.name not in CUSTOM_RULES:
        return tuple((name, _param_key(param, with_rules)) for name, param in op.params.items())
    rule = (special_function(op.params) or _rule_key(op, avals)) if with_rules else None
    return _param_key(op.params["call_jaxpr"], False), rule


def _rule_key(op: Op, avals: list[Any]) -> Hashable:
    """A custom derivative is an opaque closure that may hold data, so it is known by what it computes."""

    def key(moving: Sequence[int]) -> Hashable:
        def pull_back(*operands: Any) -> Any:
            moved = lambda some: op.apply(*(dict(enumerate(operands)) | some).values())
            outputs, pull = jax.vjp(moved, {index: operands[index] for index in moving})
            return [part for part in pull(outputs)[0].values() if part.dtype != jax.dtypes.float0]

        try:
            return _param_key(trace(pull_back, *(avals[slot] for slot in op.inputs))[0], False)
        except Exception:
            return None

    # A rule may have no derivative in some operands, and then none is ever taken.
    arguments = range(op.params["num_consts"], len(op.inputs))
    return key(arguments) or tuple(key([index]) for index in arguments)


class Traced(Node):
    """A function as a pytree: its leaves are the data that it captured, and the rest is static."""

    static_fields = ("program", "in_tree", "out_tree")
    in_tree: Any
    out_tree: Any

    def __init__(self, fn: Callable[..., Any], *examples: PyTree) -> None:
        """Traces `fn` on arguments with the shapes and dtypes of `examples`."""
        with jax.default_matmul_precision("highest"):
            jaxpr, self.out_tree = trace(fn, *examples)
            in_mesh = bool(jax.sharding.get_abstract_mesh().manual_axes)
            communicates = in_mesh and any(map(is_collective, equations(jaxpr)))
            per_device = in_mesh and not communicates
            self.program, data = split(snapshot(jaxpr, per_device=per_device))
            self.program.communicates = communicates
            self.program.mesh_axes = varying(*self.program.avals) if per_device else frozenset()
            self.program._seal(with_rules=True)
        self.captured = [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in data]
        self.in_tree = jax.tree.structure(examples)

    def __call__(self, *args: PyTree) -> PyTree:
        avals = [self.program.avals[slot] for slot in self.program.arguments]
        leaves = [
            jnp.asarray(leaf, aval.dtype) for leaf, aval in zip(self.in_tree.flatten_up_to(args), avals)
        ]
        for leaf, aval in zip(leaves, avals):
            if leaf.shape != aval.shape:
                raise ValueError(
                    f"A function that was traced for shape {aval.shape} was called with shape {leaf.shape}. "
                    "Build a new Problem for new shapes, and pass a stacked one to solve_batch."
                )
        evaluate = self._evaluate_on_each_device if self.program.mesh_axes else self.program.evaluate
        return self.out_tree.unflatten(evaluate(self.captured, leaves))

    def _evaluate_on_each_device(self, captured: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
        """The program needs the types that it was traced with. Its results vary as its inputs do now."""
        program, axes = self.program, varying(*map(jax.typeof, (*captured, *arguments)))

        def typed(values: Sequence[Any], slots: list[int]) -> list[Any]:
            return [retyped(local(v, axes), varying(program.avals[slot])) for v, slot in zip(values, slots)]

        results = program.evaluate(typed(captured, program.captured), typed(arguments, program.arguments))
        return [retyped(result, axes) for result in results]

    def restated(self, take: Callable[[Op, dict[int, Any]], None]) -> "Traced":
        """Traced anew, where `take(op, values)` adds each operation's results to the values of the slots."""
        program = self.program

        def fn(*args: PyTree) -> PyTree:
            values = program.slots(self.captured, jax.tree.leaves(args))
            for op in program.ops:
                with written_at(op.source):
                    if op.outputs and (legs := program.hypots.get(op.outputs[0])):
                        values[op.outputs[0]] = jnp.hypot(*(values[leg] for leg in legs))
                    else:
                        take(op, values)
            return self.out_tree.unflatten([values[slot] for slot in program.results])

        return Traced(pruned(fn), *self.in_tree.unflatten(program.avals[slot] for slot in program.arguments))

    @property
    def output(self) -> PyTree:
        """The shapes and dtypes of the result."""
        avals = [self.program.avals[slot] for slot in self.program.results]
        return self.out_tree.unflatten([jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals])


def operations(tree: PyTree) -> set[str]:
    """The names of the primitives that the traced functions in a pytree use."""
    return {op.name for program in programs(tree) for op in program.ops}


def programs(tree: PyTree) -> list[Program]:
    """The programs of the traced functions in a pytree."""
    is_function = lambda node: isinstance(node, Traced)
    return [node.program for node in jax.tree.leaves(tree, is_leaf=is_function) if is_function(node)]
