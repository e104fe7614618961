"""A Param for data of no fixed size, which ``clone``, pickle and IDAES's ``to_json`` all carry."""

import json
from typing import Any

from pyomo.core.base.param import ScalarParam
from pyomo.environ import Any as AnySet

_FORMAT = 1


class Record(ScalarParam):
    """Its value is JSON text with the number of its ``format``, or is empty."""

    # Persistent solvers want a number from each Param that says it is mutable.
    mutable = False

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
        self.set_value(json.dumps({"format": _FORMAT, **contents}))
