"""A Param for data of no fixed size, which ``clone``, pickle and IDAES's ``to_json`` all carry."""

import json
from collections.abc import Callable
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core.base.param import ScalarParam
from pyomo.environ import Any as AnySet
from pyomo.environ import Component

_FORMAT = 1


class Record(ScalarParam):
    """Its value is JSON text with the number of its ``format``, or is empty."""

    # Persistent solvers want a number from each Param that says it is mutable.
    mutable = False
    # Called when a value comes from elsewhere than `write`, as it does from ``from_json``.
    after_loading: Callable[[], None] | None = None

    def __init__(self) -> None:
        super().__init__(initialize="", mutable=True, within=AnySet)
        self._parsed: tuple[str, Any] = "", None

    @property
    def text(self) -> str:
        return self.value if self.is_constructed() else ""

    def read(self) -> Any:
        """Return the dict that was written, or None."""
        if (text := self.text) != self._parsed[0]:
            found = json.loads(text) if text else None
            if found is not None and found.get("format") != _FORMAT:
                raise ValueError(
                    f"'{self.name}' was saved in the format {found.get('format')}, but this "
                    f"release reads {_FORMAT}. Upgrade pyomo_fractional."
                )
            self._parsed = text, found
        return self._parsed[1]

    def write(self, contents: dict[str, Any]) -> None:
        super().set_value(json.dumps({"format": _FORMAT, **contents}))

    def set_value(self, *arguments: Any, **keywords: Any) -> None:
        super().set_value(*arguments, **keywords)
        if self.after_loading is not None:
            self.after_loading()


def record_beside(component: Component, suffix: str) -> Record | None:
    """Return the Record that `add_record_beside` gave a component, if it has."""
    home = component.parent_block()
    if home is None:
        return None
    return home.private_data(__name__).get((component.local_name, suffix))


def add_record_beside(component: Component, suffix: str) -> Record:
    """Give a component a Record on its Block, such as ``t_advanced``, unless it has that one."""
    record = record_beside(component, suffix)
    if record is None or record.parent_block() is None:
        home, name = component.parent_block(), component.local_name
        record = home.private_data(__name__)[name, suffix] = Record()
        home.add_component(unique_component_name(home, f"{name}_{suffix}"), record)
        record.construct()  # An AbstractModel would wait until its other components are built.
    return record
