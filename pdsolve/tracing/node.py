"""The base class that makes terms, methods and problems pytrees."""

from collections.abc import Iterable
from typing import Any, ClassVar, Self

import jax
import numpy as np

_STATIC = "_static_names"


def _is_data(value: Any) -> bool:
    return all(
        isinstance(leaf, jax.Array | np.ndarray | np.floating | float) for leaf in jax.tree.leaves(value)
    )


class Node:
    """A subclass is a pytree of its attributes, and is not to be changed once built.

    Arrays, floats and pytrees of them are data, which may be traced. Any other attribute (an int, a
    string, a plain function) is structure, and a new value of it compiles anew. A subclass may name
    its structure in `static_fields` instead.
    """

    static_fields: ClassVar[tuple[str, ...] | None] = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten_with_keys, cls._unflatten, cls._flatten)

    def _flatten(self) -> tuple[list[Any], Any]:
        fields = vars(self)
        static = self.static_fields if self.static_fields is not None else fields.get(_STATIC)
        if static is None:
            static = tuple(name for name, value in fields.items() if not _is_data(value))
        names = tuple(name for name in fields if name not in static and name != _STATIC)
        return [fields[name] for name in names], (names, static, tuple(fields[name] for name in static))

    def _flatten_with_keys(self) -> tuple[list[Any], Any]:
        children, structure = self._flatten()
        return list(zip(map(jax.tree_util.GetAttrKey, structure[0]), children)), structure

    @classmethod
    def _unflatten(cls, structure: Any, children: Iterable[Any]) -> Self:
        names, static, values = structure
        node = object.__new__(cls)
        # The split is remembered because JAX rebuilds trees around placeholders of any type.
        vars(node).update(zip(names, children), **dict(zip(static, values)), **{_STATIC: static})
        return node

    def _with(self, **changes: Any) -> Self:
        """A copy with some attributes replaced, unchecked."""
        node = object.__new__(type(self))
        vars(node).update(vars(self), **changes)
        return node
