"""Immutable records that JAX can trace through."""

import dataclasses
from typing import Any, Self, TypeVar, dataclass_transform

import jax

Tree = TypeVar("Tree")
# Arrays nested in any containers. No type can say that.
PyTree = Any


def static(**options: Any) -> Any:
    """A field that is part of the compiled program's identity, and so must be hashable."""
    return dataclasses.field(metadata={"traced": False}, **options)


def traced(**options: Any) -> Any:
    """Declare an option that holds numbers or arrays, as in `scale: float = traced(default=1.0)`.

    A gradient can then pass through it, and a new value compiles nothing. Any other option must be hashable. `options`
    are those of `dataclasses.field`.
    """
    return dataclasses.field(metadata={"traced": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, traced, dataclasses.field))
class PyTreeNode:
    """A frozen dataclass and a pytree. Fields are traced unless marked, or unless the class says not."""

    _traced_by_default = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        moving = [field.name for field in fields if field.metadata.get("traced", cls._traced_by_default)]
        fixed = [field.name for field in fields if field.name not in moving]

        def flatten(node: PyTreeNode) -> tuple[list[tuple[object, object]], tuple[object, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), object.__getattribute__(node, name)) for name in moving]
            return children, tuple(getattr(node, name) for name in fixed)

        def unflatten(statics: tuple[Any, ...], children: Any) -> PyTreeNode:
            # JAX rebuilds nodes around placeholders, which __post_init__ must not see.
            node = object.__new__(cls)
            vars(node).update(zip(moving + fixed, (*children, *statics), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def updated(self, **changes: object) -> Self:
        """A copy with some fields changed, without validation."""
        node = object.__new__(type(self))
        vars(node).update(vars(self), **changes)
        return node
