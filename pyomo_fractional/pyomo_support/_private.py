"""Each other use of Pyomo's private attributes. ``tests/test_pyomo_support.py`` pins them."""

import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pyomo.core.base import BlockData, ParamData, VarData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.initializer import IndexedCallInitializer, Initializer
from pyomo.environ import Component, Param, Var, value


def set_units(var: Var, units: Any) -> None:
    """Give units to a Var that was created before they could be known."""
    var._units = units


def mark_scalar(component: Component) -> None:
    """Give a scalar component the index None, as Pyomo's scalar classes do."""
    component._index = None


def has_rule(component: Component) -> bool:
    """Whether a component can work out any member by itself."""
    return component._rule is not None and not component._rule.contains_indices()


def rerun_rule(component: Component, index: Any) -> Any:
    """Return what the rule of a Constraint, Expression or Integral gives now."""
    return component._rule(component.parent_block(), index)


def integral_rule(integral: Component) -> Any:
    """Return the integrand that the user gave an Integral, or the rule that has replaced it."""
    rule = integral._rule._fcn
    return rule.__globals__["rule"] if inspect.isfunction(rule) else rule


def replace_rule(component: Component, rule: Callable[..., Any]) -> None:
    component._rule = IndexedCallInitializer(rule)


_RULES = {"rule": "_rule", "bounds": "_rule_bounds", "initialize": "_rule_init"}


def stored_rule(component: Component, role: str) -> Any:
    """Return the initializer of a component's ``rule``, or a Var's ``bounds`` or ``initialize``."""
    return getattr(component, _RULES[role], None)


def called_function(initializer: IndexedCallInitializer) -> Callable[..., Any]:
    return initializer._fcn


def set_stored_rule(component: Component, role: str, initializer: Any) -> None:
    setattr(component, _RULES[role], initializer)


def stored_keys(component: Component) -> list[Any]:
    """Return the keys a component holds, even those that have left its index set."""
    return list(component._data)


def initial_value(variable: VarData) -> Any:
    """Return the value that a rule of its indices gives a variable, or None if it has no rule."""
    owner = variable.parent_component()
    rule = owner._rule_init
    if rule is None or rule.constant() or rule.contains_indices():
        return None
    return value(rule(owner.parent_block(), variable.index()), exception=False)


def has_initial_value(variable: VarData) -> bool:
    """Whether a variable has the value that a rule of its indices gives it."""
    return variable.value is not None and variable.value == initial_value(variable)


def reset_native_options(solver: Any) -> None:
    """Clear the options of the model that a persistent solver keeps between solves."""
    native = getattr(solver, "_solver_model", None)
    for method in ("resetOptions", "resetParams"):
        getattr(native, method, bool)()


@contextmanager
def set_before_rows(highs: Any, option: str, setting: Any) -> Iterator[None]:
    """Give HiGHS an option before the model. Pyomo passes its options only afterwards."""
    add_block = highs.add_block

    def set_and_add(block: BlockData) -> None:
        highs._solver_model.setOptionValue(option, setting)
        add_block(block)

    highs.add_block = set_and_add
    try:
        yield
    finally:
        del highs.add_block


@contextmanager
def appsi_ipopt_files(ipopt: Any, options: str) -> Iterator[None]:
    """Give APPSI's Ipopt an options file, and have it load whatever Ipopt counts as solved.

    It would repeat the options on the command line, and it knows no "acceptable" solution.
    """
    parse = ipopt._parse_sol

    def parse_by_code() -> Any:
        path = Path(ipopt.sol_filename())
        if re.search(r"^objno 0 \d\d?$", text := path.read_text(), re.MULTILINE):
            path.write_text(text.replace(":", ": Optimal Solution Found", 1))
        return parse()

    ipopt._parse_sol = parse_by_code
    ipopt._write_options_file = lambda: Path(ipopt.options_filename()).write_text(options)
    try:
        yield
    finally:
        del ipopt._parse_sol, ipopt._write_options_file


def declared_settings(variable: VarData | ParamData) -> dict[str, tuple[Any, Any]]:
    """Return a domain and bounds, or a Param's value, as they are now and as they were declared."""
    owner, index = variable.parent_component(), variable.index()
    block = owner.parent_block()
    if owner.ctype is Param:
        now = declared = variable(exception=False)
        if has_rule(owner):
            declared = value(rerun_rule(owner, index), exception=False)
        elif owner._rule is None and owner.default() is Param.NoValue:
            declared = None
        elif owner._rule is None:
            declared = value(Initializer(owner.default())(block, index), exception=False)
        return {"value": (now, declared)}
    bounds = None if owner._rule_bounds is None else owner._rule_bounds(block, index)
    lower, upper = bounds or (None, None)
    return {
        "domain": (variable.domain, owner._rule_domain(block, index, owner)),
        "lower": (variable._lb, lower),
        "upper": (variable._ub, upper),
    }


def sensitivity_parameters(block: BlockData) -> list[Any]:
    """Return the Params and Vars that Pyomo's sensitivity toolbox varies, in or above a Block."""
    parameters = []
    for record in _sensitivity_records(block):
        for variable, parameter, place, _ in record._sens_data_list:
            parameters.append(parameter if record._paramList[place].ctype is Param else variable)
    return parameters


def withdraw_sensitivity(block: BlockData) -> None:
    """Undo what the toolbox did, if it has got no further than to record its parameters."""
    for record in _sensitivity_records(block):
        if record._has_replaced_expressions:
            continue
        for variable, *_ in record._sens_data_list:
            variable.fix()
        record.parent_block().del_component(record)


def _sensitivity_records(block: BlockData) -> list[BlockData]:
    """Return the Blocks in which the toolbox keeps its parameters, in or above a Block."""
    records = []
    while block is not None:
        record = vars(block).get("_SENSITIVITY_TOOLBOX_DATA")
        if record is not None and "_sens_data_list" in vars(record):
            records.append(record)
        block = block.parent_block()
    return records


def stored_value(component: Component, index: Any) -> Any:
    """Return the number that a Param or a Var has stored, or what an Expression holds."""
    member = component._data[index]
    if isinstance(member, ComponentData):
        return member.arg(0) if member.is_expression_type() else member._value
    return member


def overwrite_value(component: Component, index: Any, content: Any) -> None:
    """Replace the `stored_value` without any check. The caller must put the old one back."""
    member = component._data[index]
    if not isinstance(member, ComponentData):  # An immutable Param's members are plain numbers.
        component._data[index] = content
    elif member.is_expression_type():
        member.expr = content
    else:
        member._value = content
