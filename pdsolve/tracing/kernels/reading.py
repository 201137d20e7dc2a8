"""Reads a jaxpr into a graph for the CPU: with calls inlined, and nothing worked out twice or too often."""

from collections.abc import Hashable, Sequence
from typing import Any

from jax.extend.core import Literal

from pdsolve.tracing.capture import CALL, equations, trace
from pdsolve.tracing.kernels.graph import Block, Constants, Node, Value, without_dead_code
from pdsolve.tracing.kernels.products import laid_out
from pdsolve.tracing.kernels.shortcuts import folded, shortcut
from pdsolve.tracing.program import scan_counts
from pdsolve.tracing.snapshot import CUSTOM_RULES

KERNEL = "kernel"  # the platform of a branch that is for kernels alone

_USUAL_TURNS = 4  # of a loop whose length is not known
_MARK = "xla_metadata_value"  # which `seldom` leaves on a loop
# No derivative is taken any more. The parameter holds the callee.
_CALLS = {"few_kernels": "body", "jit": "jaxpr", "remat2": "jaxpr"}
_CALLS |= dict.fromkeys((*CUSTOM_RULES, CALL), "call_jaxpr")


def read(closed: Any) -> Block:
    arguments = [Value(aval) for aval in closed.in_avals]
    scope = _Scope(None)
    return without_dead_code(Block(arguments, scope.nodes, scope.call(closed, arguments)))


class _Scope:
    """A block that is being read. If it is sure of `turns`, what it would repeat moves to the `outer` one."""

    def __init__(self, outer: "_Scope | None", turns: int = 0) -> None:
        self.nodes: list[Node] = []
        self.outer, self.turns, self.is_open = outer, turns, True
        self.depth: int = outer.depth + 1 if outer else 0
        self.constants: Constants = outer.constants if outer else Constants()
        self.seen: dict[Hashable, tuple[_Scope, Node]] = outer.seen if outer else {}

    def call(self, closed: Any, arguments: Sequence[Value]) -> list[Value]:
        body, constant = getattr(closed, "jaxpr", closed), self.constants.of
        consts = [constant(c, var.aval) for var, c in zip(body.constvars, getattr(closed, "consts", ()))]
        values = dict(zip((*body.constvars, *body.invars), (*consts, *arguments)))
        value = lambda atom: constant(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]
        marked = {id(var) for eqn in body.eqns if eqn.primitive.name == _MARK for var in eqn.invars}
        for eqn in body.eqns:
            node = Node(eqn.primitive, eqn.params, list(map(value, eqn.invars)))
            node.is_seldom = node.name == "cond" or any(id(var) in marked for var in eqn.outvars)
            values.update(zip(eqn.outvars, self._apply(node, [var.aval for var in eqn.outvars])))
        return list(map(value, body.outvars))

    def _apply(self, node: Node, avals: list[Any]) -> list[Value]:
        if node.name in _CALLS:
            return self.call(node.params[_CALLS[node.name]], node.inputs)
        if node.name == "custom_linear_solve":
            return self.call(*_solver(node.inputs, **node.params))
        if node.params.get("branches_platforms"):
            return self.call(_branch_for_cpu(**node.params), node.inputs[1:])
        if node.name in ("while", "scan", "cond"):
            getattr(self, f"_read_{node.name}")(node, avals)
            return self._append(node, avals)
        if len(avals) == 1:
            if (entries := folded(node, avals[0])) is not None:
                return [self.constants.of(entries, avals[0])]
            if isinstance(simpler := shortcut(node, avals[0]), Value):
                return [simpler]
            if simpler is not None:
                return self._apply(simpler, avals)
            if quicker := laid_out(node, self._uses):
                return self.call(trace(quicker, *(value.aval for value in node.inputs))[0], node.inputs)
        return self._once(node, avals)

    def _uses(self, value: Value) -> int:
        """About how often this block runs for each time that a copy of the value would be made."""
        is_repeated = self.depth > value.depth and self.turns
        return self.turns * self.outer._uses(value) if self.outer and is_repeated else 1

    def _once(self, node: Node, avals: list[Any]) -> list[Value]:
        """The results of an equal node within reach, or else of this one, as far out as it can go."""
        key = node.primitive, *node.inputs, *node.params.values()
        if (earlier := self.seen.get(key)) and earlier[0].is_open:
            return earlier[1].outputs
        scope, deepest = self, max((value.depth for value in node.inputs), default=0)
        while scope.outer and scope.depth > deepest and (scope.turns or node.is_free):
            scope = scope.outer
        self.seen[key] = scope, node
        return scope._append(node, avals)

    def _append(self, node: Node, avals: list[Any]) -> list[Value]:
        node.outputs = [Value(aval, self.depth, node, index) for index, aval in enumerate(avals)]
        self.nodes.append(node)
        return node.outputs

    def _add_block(self, node: Node, closed: Any, shared: Sequence[Value]) -> None:
        inner = _Scope(self, 0 if node.is_seldom else node.params.get("length", _USUAL_TURNS))
        own = [Value(aval, inner.depth, node, k) for k, aval in enumerate(closed.in_avals[len(shared) :])]
        node.blocks.append(Block(own, inner.nodes, inner.call(closed, [*shared, *own])))
        inner.is_open = False

    def _read_while(self, node: Node, avals: list[Any]) -> None:
        shared, first = node.inputs[: len(node.inputs) - len(avals)], node.params["cond_nconsts"]
        self._add_block(node, node.params["cond_jaxpr"], shared[:first])
        self._add_block(node, node.params["body_jaxpr"], shared[first:])
        node.inputs, node.carried = node.inputs[len(shared) :], len(avals)

    def _read_scan(self, node: Node, avals: list[Any]) -> None:
        shared, node.carried = scan_counts(node, [value.aval for value in node.inputs], avals)
        self._add_block(node, node.params["jaxpr"], node.inputs[:shared])
        node.inputs = node.inputs[shared:]

    def _read_cond(self, node: Node, avals: list[Any]) -> None:
        for branch in node.params["branches"]:
            self._add_block(node, branch, node.inputs[1:])
        node.inputs = node.inputs[:1]


def _solver(inputs: list[Value], const_lengths: Any, jaxprs: Any) -> tuple[Any, list[Value]]:
    """The function that solves a linear system, and its data with the right-hand side."""
    first = const_lengths.matvec + const_lengths.vecmat
    return jaxprs.solve, inputs[first : first + const_lengths.solve] + inputs[sum(const_lengths) :]


def _branch_for_cpu(branches: Sequence[Any], branches_platforms: Sequence[Any], **_: Any) -> Any:
    def suits(branch: Any, platforms: tuple[str, ...] | None) -> bool:
        if platforms != (KERNEL,):
            return platforms is None or "cpu" in platforms
        # `vmap` turns the update of one entry into a scatter.
        return not any(eqn.primitive.name == "scatter" for eqn in equations(branch))

    return next(branch for branch, platforms in zip(branches, branches_platforms) if suits(branch, platforms))
