"""Where the package changes how Pyomo behaves. docs/reference/pyomo.md lists each for users."""

import functools
import io
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core.base import BlockData, ConstraintData, ParamData, VarData
from pyomo.core.base.constraint import ScalarConstraint
from pyomo.core.base.expression import NamedExpressionData
from pyomo.environ import (
    Component,
    ConcreteModel,
    Expr_if,
    Objective,
    Param,
    TransformationFactory,
    Var,
    inequality,
)
from pyomo.repn.plugins.nl_writer import NLWriter

from ._threads import PYOMO_LOCK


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


# Each way in which Python code can get the value of a Param, a Var or an Expression.
_READS = (
    (ParamData, "__call__"),
    (VarData, "__call__"),
    (VarData, "value"),
    (NamedExpressionData, "__call__"),
    (NamedExpressionData, "_apply_operation"),
)


@contextmanager
def watching_reads(contents: bool = False) -> Iterator[ComponentSet]:
    """Yield a set that gains a component whenever this thread reads the value of a member.

    With `contents`, to take what an Expression holds counts too.
    """
    reads = (*_READS, (NamedExpressionData, "expr")) if contents else _READS
    read, thread = ComponentSet(), threading.get_ident()

    def noting(original: Any) -> Any:
        if isinstance(original, property):
            return original.getter(noting(original.fget))

        def method(member: Any, *arguments: Any, **keywords: Any) -> Any:
            if threading.get_ident() == thread:
                read.add(member.parent_component())
            return original(member, *arguments, **keywords)

        return method

    with PYOMO_LOCK:
        originals = [(kind, name, vars(kind)[name]) for kind, name in reads]
        try:
            for kind, name, original in originals:
                setattr(kind, name, noting(original))
            yield read
        finally:
            for kind, name, original in originals:
                setattr(kind, name, original)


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


@functools.cache
def show_comparisons_to_the_writer() -> None:
    """Let the NL writer meet each kind of comparison with a variable in it.

    It chooses how to treat a kind of node when it first meets one. If that has only Params, it
    fails, and from then on takes every comparison of that kind for a constant.
    """
    model = ConcreteModel()
    model.x = Var()
    conditions = model.x <= 1, model.x == 1, inequality(0, model.x, 1)
    model.cost = Objective(expr=sum(Expr_if(condition, 1, 0) for condition in conditions))
    with PYOMO_LOCK:
        NLWriter().write(model, io.StringIO())
