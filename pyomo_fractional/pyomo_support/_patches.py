"""Where the package changes how Pyomo behaves. docs/reference/pyomo.md lists each for users."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core.base import BlockData, ConstraintData, ParamData
from pyomo.core.base.constraint import ScalarConstraint
from pyomo.environ import Component, Param, TransformationFactory


class _OnRead(dict[None, ParamData]):
    """A scalar Param asks whether it has data just before it returns its value."""

    source: Callable[[], float]

    def __bool__(self) -> bool:
        self[None]._value = self.source()
        return True


def param_read_from(name: str, source: Callable[[], float]) -> ParamData:
    """Return a mutable scalar Param, of exactly Pyomo's type, that calls `source` when read."""
    param = Param(name=name, mutable=True)
    param.construct()
    param._data = _OnRead({None: param})
    param._data.source = source
    return param


def adopt_param(indexed: Param, index: Any, param: ParamData) -> None:
    """Make a scalar Param a member of an indexed one, as a Reference would."""
    indexed.index_set().add(index)
    indexed._data[index] = param


@contextmanager
def watching_reads(params: list[Param]) -> Iterator[ComponentSet]:
    """Yield a set that gains each of these mutable Params whenever a member's value is read."""
    read = ComponentSet()

    class Watched(ParamData):
        __slots__ = ()

        def __call__(self, *arguments: Any, **keywords: Any) -> Any:
            read.add(self.parent_component())
            return super().__call__(*arguments, **keywords)

    # Pyomo makes a member with a default only when it is first asked for.
    members = [param[index] for param in params for index in param]
    members = [member for member in members if type(member) is ParamData]
    for member in members:
        member.__class__ = Watched
    try:
        yield read
    finally:
        for member in members:
            member.__class__ = ParamData


def after_construction(kind: type[Component], action: Callable[[Any], None]) -> None:
    """Call ``action(component)`` whenever one of that kind has just been constructed."""
    construct = kind.construct

    def construct_and_act(self: Any, data: Any = None) -> None:
        is_new = not self.is_constructed()
        construct(self, data)
        if is_new:
            action(self)

    kind.construct = construct_and_act


class _Repeat:
    __slots__ = ()

    @property
    def active(self: Any) -> bool:
        is_repeat = self.parent_component()._repeated[self.index()]
        return super().active and not is_repeat()  # type: ignore[misc]


class _RepeatData(_Repeat, ConstraintData):
    __slots__ = ()


class _ScalarRepeat(_Repeat, ScalarConstraint):
    pass


_REPEATS = {ConstraintData: _RepeatData, ScalarConstraint: _ScalarRepeat}


def mark_repeat(constraint: ConstraintData, is_repeat: Callable[[], bool] | None) -> None:
    """Keep a constraint inactive for as long as ``is_repeat()`` is true. None undoes that.

    Pyomo has no other way to follow a mutable Param, or to outlast IDAES's initialisation routines,
    which end by activating whole constraints.
    """
    owner = constraint.parent_component()
    vars(owner).setdefault("_repeated", {})[constraint.index()] = is_repeat
    for plain, repeat in _REPEATS.items():
        if type(constraint) in (plain, repeat):
            constraint.__class__ = plain if is_repeat is None else repeat


def extend_transformation(
    name: str, around: Callable[[str, BlockData, dict[str, Any]], AbstractContextManager[None]]
) -> None:
    """Register one of Pyomo's transformations again, to run within ``around(name, model, kwds)``.

    Neither pyomo.dae nor pyomo.network offers a callback.
    """
    base = TransformationFactory.get_class(name)

    def apply_to(self: Any, model: BlockData, **kwds: Any) -> Any:
        with around(name, model, kwds):
            return base._apply_to(self, model, **kwds)

    members = {"_apply_to": apply_to, "__doc__": base.__doc__, "__module__": __name__}
    # Pickle looks for a class under its name in its module.
    extended = globals()[base.__name__] = type(base)(base.__name__, (base,), members)
    TransformationFactory.register(name, TransformationFactory.doc(name))(extended)
