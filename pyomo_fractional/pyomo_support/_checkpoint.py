"""Put a model back as it was, in place. Rules may close over it, so a clone cannot stand in."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.base import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.global_set import GlobalSetBase

# Those of this package's objects that change with the model. The rest are values.
_MUTABLE = tuple(f"pyomo_fractional.{name}" for name in ("components", "transformations"))
_MISSING = object()


class Checkpoint:
    """The attributes of each component and member, and the contents of their containers.

    Expressions do not change, so they are only referred to. It can be restored any number of times.
    """

    def __init__(self, block: BlockData) -> None:
        self._objects: list[tuple[Any, type, list[Any]]] = []
        self._containers: list[tuple[Any, Any]] = []
        waiting, seen = [block.model()], set()
        while waiting:
            if id(item := waiting.pop()) not in seen:
                seen.add(id(item))
                waiting += [part for part in self._save(item) if _is_followed(part.__class__)]

    def restore(self) -> None:
        for item, kind, values in self._objects:
            if type(item) is not kind:
                item.__class__ = kind
            for name, value in zip(_slots(kind), values, strict=True):
                if value is not _MISSING:
                    object.__setattr__(item, name, value)
        for container, contents in self._containers:
            container.clear()
            (container.extend if isinstance(container, list) else container.update)(contents)

    def _save(self, item: Any) -> Any:
        """Note an item's state, and return what it holds."""
        if isinstance(item, tuple):
            return item
        if isinstance(item, (dict, list, set)):
            contents = dict(item) if isinstance(item, dict) else list(item)
            self._containers.append((item, contents))
            return contents.values() if isinstance(contents, dict) else contents
        values = [getattr(item, name, _MISSING) for name in _slots(item.__class__)]
        self._objects.append((item, type(item), values))
        with suppress(TypeError):  # It has slots alone.
            return [*values, vars(item)]
        return values


@contextmanager
def undone_on_failure(block: BlockData) -> Iterator[Checkpoint]:
    checkpoint = Checkpoint(block)
    try:
        yield checkpoint
    except BaseException:
        checkpoint.restore()
        raise


@functools.cache
def _is_followed(kind: type) -> bool:
    if issubclass(kind, (dict, list, set, tuple)):  # Another library's may not be a mere container.
        return kind.__module__.partition(".")[0] in ("builtins", "collections", "pyomo")
    if issubclass(kind, (ComponentBase, ComponentMap, ComponentSet)):
        return not issubclass(kind, GlobalSetBase)
    return kind.__module__.startswith(_MUTABLE)


@functools.cache
def _slots(kind: type) -> list[str]:
    names = (name for base in kind.__mro__ for name in vars(base).get("__slots__", ()))
    return [name for name in names if not name.startswith("__")]
