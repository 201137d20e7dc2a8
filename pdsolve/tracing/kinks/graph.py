"""A program with its calls and loops opened, to be read as one graph and run with parts replaced."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from jax import lax
from jax.extend.core import Primitive

from pdsolve.tracing.capture import equations, is_from_a_library
from pdsolve.tracing.program import Op, Program, scan_counts, split

LINK = Primitive("link")  # in the graph only: its output takes the values of its inputs, turn by turn
ORDERING = frozenset({"argmax", "argmin", "reduce_window_max", "reduce_window_min", "sort", "top_k"})
SUSPECTS = ORDERING.union(
    {"abs", "clamp", "cummax", "cummin", "max", "min", "reduce_max", "reduce_min", "select_n"}
    | {"eigh", "lu", "pow", "scatter-max", "scatter-min", "sqrt", "svd"}
)
_STRAIGHT = {
    "add",
    "broadcast_in_dim",
    "convert_element_type",
    "div",
    "jit",
    "max",
    "min",
    "mul",
    "neg",
    "sub",
}


class Loop(NamedTuple):
    """A `scan`, whose body has slots in the same graph."""

    op: Op
    body: list[Any]
    arguments: list[int]
    results: list[int]


class Swap(NamedTuple):
    """Gives a slot the value `make(values, given)[0]`, from the values of the slots that it `needs`.

    The second result of `make` is reported. In a loop, `given` and the report have an axis for its turns.
    """

    needs: Sequence[int]
    make: Callable[[Mapping[int, Any], Any], tuple[Any, Any]]
    given: Any = ()


def names_in(program: Program) -> set[str]:
    """The primitives at every depth."""
    return {name for op in program.ops for name in (op.name, *op.inner_names)}


def rule_name(op: Op) -> str:
    """The name of a library's function that has its own derivative rule, or else that of the primitive."""
    if op.name != "custom_jvp_call" or not is_from_a_library(op.params["call_jaxpr"].jaxpr):
        return op.name
    return str(op.params["call_jaxpr"].jaxpr.debug_info.func_name)


class Graph(Program):
    """The slots of the outermost program keep their numbers.

    Attributes:
        steps: the operations and loops that run it.
        ops: all operations, with links in place of the loops.
        maker: the operation that gives each slot.
        turns: for each slot, the lengths of the loops that it lies in.
    """

    def __init__(self, program: Program) -> None:
        super().__init__()
        self.arguments, self.captured, self.results = program.arguments, program.captured, program.results
        self.turns: dict[int, tuple[int, ...]] = {}
        self.steps = self._add(program, self._slots(program, {}, ()), (), None)
        self.maker = {slot: op for op in self.ops for slot in op.outputs}

    def _slots(self, program: Program, constants: dict[int, Any], turns: tuple[int, ...]) -> int:
        first = len(self.avals)
        self.avals += program.avals
        self.turns |= dict.fromkeys(range(first, len(self.avals)), turns)
        self.fixed |= {first + slot: value for slot, value in (program.fixed | constants).items()}
        self.hypots |= {first + slot: (first + a, first + b) for slot, (a, b) in program.hypots.items()}
        return first

    def _add(self, program: Program, first: int, turns: tuple[int, ...], source: Any) -> list[Any]:
        steps: list[Any] = []
        for op in program.ops:
            inputs, outputs = (tuple(first + slot for slot in slots) for slots in (op.inputs, op.outputs))
            op = op._replace(inputs=inputs, outputs=outputs, source=source or op.source)
            jaxpr = _callee(op)
            if jaxpr is None:
                self.ops.append(op)
                steps.append(op)
            else:
                steps += self._open(op, jaxpr, turns)
        return steps

    def _open(self, op: Op, jaxpr: Any, turns: tuple[int, ...]) -> list[Any]:
        body, data = split(jaxpr)
        turns += (op.params["length"],) if op.name == "scan" else ()
        first = self._slots(body, dict(zip(body.captured, data)), turns)
        arguments, results = ([first + slot for slot in slots] for slots in (body.arguments, body.results))
        sources = [[slot] for slot in op.inputs]
        if op.name == "scan":
            shared, carried = scan_counts(op, *self.types(op))
            for k in range(carried):
                sources[shared + k].append(results[k])
        entries = [Op(LINK, {}, tuple(own), (slot,)) for own, slot in zip(sources, arguments)]
        exits = [Op(LINK, {}, (result,), (slot,)) for result, slot in zip(results, op.outputs)]
        self.ops += entries
        steps = self._add(body, first, turns, op.source if op.name == "custom_jvp_call" else None)
        self.ops += exits
        return [Loop(op, steps, arguments, results)] if op.name == "scan" else entries + steps + exits

    def needed(self, slots: Iterable[int], needs: Mapping[int, Sequence[int]]) -> set[int]:
        """The slots that these depend on, where some have `needs` in place of their makers' inputs."""
        found, todo = set(), list(slots)
        while todo:
            if (slot := todo.pop()) not in found:
                found.add(slot)
                todo += (
                    needs[slot] if slot in needs else self.maker[slot].inputs if slot in self.maker else ()
                )
        return found

    def run(
        self, inputs: Sequence[Any], swaps: Mapping[int, Swap], wanted: Sequence[int], reported: Sequence[int]
    ) -> tuple[list[Any], dict[int, Any]]:
        """The `wanted` slots' values and the reports of some swaps, from the data and the arguments."""
        live = self.needed([*wanted, *reported], {slot: swap.needs for slot, swap in swaps.items()})
        values = self.fixed | dict(zip(self.captured + self.arguments, inputs))
        given = {slot: swap.given for slot, swap in swaps.items() if slot in live}
        reports = _Run(self, swaps, live, set(reported)).steps(self.steps, values, given)
        return [values[slot] for slot in wanted], reports


class _Run(NamedTuple):
    graph: Graph
    swaps: Mapping[int, Swap]
    live: set[int]
    reported: set[int]

    def steps(self, steps: list[Any], values: dict[int, Any], given: dict[int, Any]) -> dict[int, Any]:
        reports: dict[int, Any] = {}
        for step in steps:
            if isinstance(step, Loop):
                reports |= self.loop(step, values, given)
                continue
            if any(slot in self.live and slot not in self.swaps for slot in step.outputs):
                operands = [values[slot] for slot in step.inputs]
                values.update(
                    zip(step.outputs, operands if step.primitive is LINK else step.apply(*operands))
                )
            for slot in self.live.intersection(step.outputs).intersection(self.swaps):
                values[slot], reports[slot] = self.swaps[slot].make(values, given[slot])
        return {slot: report for slot, report in reports.items() if slot in self.reported}

    def loop(self, loop: Loop, values: dict[int, Any], given: dict[int, Any]) -> dict[int, Any]:
        op, inside = loop.op, _outputs(loop.body)
        shared, carried = scan_counts(op, *self.graph.types(op))
        if self.live.isdisjoint([*inside, *op.outputs]):
            return {}
        pairs = list(zip(loop.arguments, op.inputs))
        fed = lambda pairs: {inner: values[outer] for inner, outer in pairs if inner in self.live}
        after = dict(zip(loop.arguments[shared:], loop.results[:carried]))
        kept = {slot: result for slot, result in zip(op.outputs, loop.results) if slot in self.live}

        def turn(carry: dict[int, Any], own: Any) -> tuple[dict[int, Any], Any]:
            local = self.graph.fixed | fed(pairs[:shared]) | carry | own[0]
            reports = self.steps(loop.body, local, own[1])
            return {slot: local[after[slot]] for slot in carry}, (
                {s: local[r] for s, r in kept.items()},
                reports,
            )

        stacked = fed(pairs[shared + carried :]), {slot: given[slot] for slot in inside if slot in given}
        options = {name: op.params[name] for name in ("length", "reverse")}
        _, (outputs, reports) = lax.scan(turn, fed(pairs[shared : shared + carried]), stacked, **options)
        last = 0 if op.params["reverse"] else -1
        values.update({slot: v[last] if slot in op.outputs[:carried] else v for slot, v in outputs.items()})
        return reports


def _outputs(steps: list[Any]) -> list[int]:
    return [
        slot for step in steps for slot in (_outputs(step.body) if isinstance(step, Loop) else step.outputs)
    ]


def _callee(op: Op) -> Any:
    """The body of a call or a loop that may hide a kink. A user's own derivative rule is not looked into."""
    jaxpr = op.params.get("call_jaxpr", op.params.get("jaxpr"))
    names = {eqn.primitive.name for eqn in equations(jaxpr)}
    if op.name == "custom_jvp_call":
        # From jax 0.12, logsumexp has a rule, which agrees with the derivative of its body.
        is_plain = names <= _STRAIGHT or "logsumexp" in rule_name(op)
        return jaxpr if is_plain and rule_name(op) != op.name else None
    is_open = op.name == "remat2" or (op.name == "scan" and op.params["length"])
    return jaxpr if is_open and names & SUSPECTS else None


@functools.lru_cache(maxsize=64)
def graph_of(program: Program) -> Graph:
    return Graph(program)
