"""Which entries of its operands each entry of an operation's result depends on.

The operations are those of a derivative's program, so all are linear. One that has no rule here makes every
entry of its results depend on every entry of its operands.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pdsolve.tracing.program import Op
from pdsolve.tracing.sparsity import indexing
from pdsolve.tracing.sparsity.graph import NONE, Graph, TooDense
from pdsolve.tracing.structure import ELEMENTWISE


class Value(NamedTuple):
    """What is known of an array.

    Attributes:
        aval: its shape and dtype.
        nodes: what each entry depends on, or None if none depends on anything.
        numbers: its entries, if they follow from concrete integers and booleans alone.
    """

    aval: Any
    nodes: np.ndarray | None = None
    numbers: np.ndarray | None = None

    @property
    def all_nodes(self) -> np.ndarray:
        return np.broadcast_to(np.int32(NONE), self.aval.shape) if self.nodes is None else self.nodes


Shape = tuple[int, ...]


def dependence(graph: Graph, op: Op, operands: Sequence[Value], shapes: Sequence[Shape]) -> list[np.ndarray]:
    """The nodes of the operation's results, which have these shapes."""
    if not any(map(math.prod, shapes)):
        return [np.zeros(shape, np.int32) for shape in shapes]
    if op.name in indexing.MOVES:
        results = indexing.MOVES[op.name](*(value.all_nodes for value in operands), **op.params)
    elif op.name in _RULES:
        results = _RULES[op.name](graph, shapes[0], *operands, **op.params)
    elif op.name in ELEMENTWISE or op.name in ("complex", "conj", "imag", "real", "reduce_precision"):
        results = graph.union(*(value.nodes for value in operands if value.nodes is not None))
    else:
        results = [everything(graph, operands)] * len(shapes)
    results = results if isinstance(results, list) else [results]
    return [np.broadcast_to(result, shape) for result, shape in zip(results, shapes)]


def everything(graph: Graph, values: Sequence[Value]) -> np.ndarray:
    """One node for all that the values depend on."""
    return graph.union(*(graph.reduced(v.all_nodes, range(v.aval.ndim)).reshape(()) for v in values))


def _mul(graph: Graph, _: Shape, left: Value, right: Value, **__: Any) -> np.ndarray:
    nodes = graph.union(*(value.nodes for value in (left, right) if value.nodes is not None))
    mask = right.numbers if left.numbers is None else left.numbers
    return nodes if mask is None else np.where(mask == 0, NONE, nodes)


def _select(graph: Graph, _: Shape, which: Value, *cases: Value) -> np.ndarray:
    nodes = [case.all_nodes for case in cases]
    return (
        graph.union(*nodes)
        if which.numbers is None
        else indexing.ARITHMETIC["select_n"](which.numbers, *nodes)
    )


def _sum(graph: Graph, shape: Shape, value: Value, *, axes: Sequence[int], **_: Any) -> np.ndarray:
    return graph.reduced(value.all_nodes, axes).reshape(shape)


def _cumsum(graph: Graph, _: Shape, value: Value, *, axis: int, reverse: bool) -> np.ndarray:
    along = slice(None, None, -1 if reverse else 1)
    return graph.accumulated(value.all_nodes.swapaxes(0, axis)[along])[along].swapaxes(0, axis)


def _dot(graph: Graph, shape: Shape, *operands: Value, dimension_numbers: Any, **_: Any) -> np.ndarray:
    summed, paired = dimension_numbers

    def as_matrices(a: np.ndarray, side: int) -> np.ndarray:
        """With the axes (paired, free, summed)."""
        free = [axis for axis in range(a.ndim) if axis not in (*summed[side], *paired[side])]
        groups = paired[side], free, summed[side]
        sizes = [math.prod(a.shape[axis] for axis in group) for group in groups]
        return a.transpose([axis for group in groups for axis in group]).reshape(sizes)

    def through(side: int) -> np.ndarray:
        nodes, mask = as_matrices(operands[side].all_nodes, side), operands[1 - side].numbers
        if mask is None:
            result = graph.reduced(nodes, [2])
        else:
            mask = as_matrices(mask, 1 - side)
            if np.count_nonzero(mask) * nodes.shape[1] > graph.room:
                raise TooDense
            (batch, other, inner), sizes = np.nonzero(mask), (*nodes.shape[:2], mask.shape[1])
            groups = np.ravel_multi_index((batch[:, None], np.arange(sizes[1]), other[:, None]), sizes)
            result = graph.joined(groups, nodes[batch, :, inner], math.prod(sizes)).reshape(sizes)
        return result.swapaxes(1, 2) if side else result

    sizes = [as_matrices(value.all_nodes, side).shape for side, value in enumerate(operands)]
    nodes = graph.union(*(through(side) for side in (0, 1) if operands[side].nodes is not None))
    return np.broadcast_to(nodes, (*sizes[0][:2], sizes[1][1])).reshape(shape)


def _over_windows(graph: Graph, nodes: np.ndarray, first: int, lengths: Shape, *params: Any) -> np.ndarray:
    for axis, (length, *own) in enumerate(zip(lengths, *params), first):
        nodes = graph.reduced(indexing.windows(nodes, NONE, axis, length, own), [nodes.ndim])[..., 0]
    return nodes


def _window_sum(graph: Graph, _: Shape, value: Value, *__: Value, **params: Any) -> np.ndarray:
    names = "window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation"
    return _over_windows(graph, value.all_nodes, 0, *(params[name] for name in names))


def _convolution(graph: Graph, shape: Shape, signal: Value, kernel: Value, **params: Any) -> np.ndarray:
    signal_axes, kernel_axes, axes = params["dimension_numbers"]
    if params["batch_group_count"] > 1:
        return everything(graph, [signal, kernel])
    nodes, groups = signal.all_nodes.transpose(signal_axes), params["feature_group_count"]
    nodes = graph.reduced(nodes.reshape(len(nodes), groups, -1, *nodes.shape[2:]), [2])[:, :, 0]
    taps = kernel.all_nodes.transpose(kernel_axes)
    names = "window_strides", "padding", "lhs_dilation", "rhs_dilation"
    nodes = _over_windows(graph, nodes, 2, taps.shape[2:], *(params[name] for name in names))
    nodes = np.repeat(nodes, shape[axes[1]] // groups, axis=1)
    return graph.union(nodes, graph.reduced(taps, range(1, taps.ndim)).swapaxes(0, 1)).transpose(
        np.argsort(axes)
    )


def _unknown_axes(starts: Sequence[Value], sizes: Shape, shape: Shape) -> list[int]:
    return [axis for axis, start in enumerate(starts) if start.numbers is None and sizes[axis] < shape[axis]]


def _dynamic_slice(graph: Graph, shape: Shape, value: Value, *starts: Value, **_: Any) -> np.ndarray:
    nodes = (
        graph.smeared(value.all_nodes, axes)
        if (axes := _unknown_axes(starts, shape, value.aval.shape))
        else value.all_nodes
    )
    return nodes[indexing.box([start.numbers for start in starts], shape, nodes.shape)]


def _dynamic_update(graph: Graph, shape: Shape, value: Value, update: Value, *starts: Value) -> np.ndarray:
    axes = _unknown_axes(starts, update.aval.shape, shape)
    nodes = np.full(shape, NONE, np.int32) if axes else value.all_nodes.copy()
    nodes[indexing.box([start.numbers for start in starts], update.aval.shape, shape)] = update.all_nodes
    return graph.union(graph.smeared(nodes, axes), value.all_nodes) if axes else nodes


def _indices_or_zeros(indices: Value) -> np.ndarray:
    return np.zeros(indices.aval.shape, int) if indices.numbers is None else indices.numbers


def _gather(graph: Graph, shape: Shape, value: Value, indices: Value, **params: Any) -> np.ndarray:
    numbers, nodes = params["dimension_numbers"], value.all_nodes
    if math.prod(shape) > graph.room:
        raise TooDense
    if indices.numbers is None:
        nodes = graph.smeared(nodes, numbers.start_index_map)
    places = indexing.gathered(
        nodes.shape, _indices_or_zeros(indices), numbers, params["slice_sizes"], params["mode"]
    )
    return np.where(places < 0, NONE, nodes.flat[places])


def _scatter(graph: Graph, shape: Shape, value: Value, indices: Value, updates: Value, **params: Any) -> Any:
    numbers, kept = params["dimension_numbers"], value.all_nodes
    places = indexing.scattered(
        shape, _indices_or_zeros(indices), numbers, updates.aval.shape, params["mode"]
    )
    landed = places >= 0
    nodes = graph.joined(places[landed], updates.all_nodes[landed], kept.size).reshape(shape)
    if indices.numbers is None:
        nodes = graph.smeared(nodes, numbers.scatter_dims_to_operand_dims)
    elif params.get("overwrites"):
        kept = kept.copy()
        kept.flat[places[landed]] = NONE
    return graph.union(nodes, kept)


def _triangular_solve(graph: Graph, shape: Shape, matrix: Value, rhs: Value, **params: Any) -> np.ndarray:
    rank = matrix.aval.ndim
    along = rank - 2 if params["left_side"] or len(shape) < rank else rank - 1
    own = graph.reduced(matrix.all_nodes, [rank - 2, rank - 1])
    return graph.union(own.reshape(own.shape[: len(shape)]), graph.reduced(rhs.all_nodes, [along]))


def _fft(graph: Graph, shape: Shape, value: Value, *, fft_lengths: Shape, **_: Any) -> np.ndarray:
    return graph.reduced(value.all_nodes, range(len(shape) - len(fft_lengths), len(shape)))


_RULES: dict[str, Callable[..., Any]] = {
    "conv_general_dilated": _convolution,
    "cumsum": _cumsum,
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "fft": _fft,
    "gather": _gather,
    "mul": _mul,
    "reduce_sum": _sum,
    "reduce_window_sum": _window_sum,
    "scatter": lambda *args, **params: _scatter(*args, **params, overwrites=True),
    "select_and_gather_add": _window_sum,
    "select_n": _select,
    "triangular_solve": _triangular_solve,
    **dict.fromkeys(["scatter-add", "scatter-sub", "scatter-mul", "scatter_add", "scatter_sub"], _scatter),
}
