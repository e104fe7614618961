"""Which trajectory each column of a table names, with headers as people type them."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from ...pyomo_support._messages import listing

if TYPE_CHECKING:
    import pandas

# Such as "t", "t_s", "Time [min]", "timestamp" or "elapsed time".
_NAMES_TIME = re.compile(r"^t([^a-z0-9]|$)|time|date|elapsed|^(second|minute|hour|day)s?$", re.I)
_REPEATED = re.compile(r"(.*)\.[0-9]+")  # pandas reads a second column "x" as "x.1".


def match(header: Any, names: Collection[str]) -> str | None:
    """Return the name that equals a header, or else the one that does but for case and spaces."""
    header = str(header)
    if header in names:
        return header
    wanted = _without_spaces(header).casefold()
    similar = [name for name in names if _without_spaces(name).casefold() == wanted]
    if len(set(similar)) > 1:
        raise ValueError(
            f"{header!r} could name any of {listing(map(repr, similar))}. Spell it exactly as the "
            "one that you mean."
        )
    return similar[0] if similar else None


def trajectories_named(
    table: pandas.DataFrame, names: Collection[str], time_name: str
) -> list[str | None]:
    """Return the name of the trajectory in each column, or None for a column that names none.

    Columns with the same header are replicates. `time_name` is the name of the model's time set.
    """
    headers = list(map(str, table.columns))
    named: list[str | None] = []
    spellings: dict[str, str] = {}
    for place, header in enumerate(headers):
        name, repeated = match(header, names), _REPEATED.fullmatch(header)
        if name is None and repeated and repeated[1] in headers:
            header = repeated[1]
            name = match(header, names)
        if name not in (None, header) and header.strip() == time_name:
            _require_copy_of_index(table, place, name)
            name = None
        named.append(name)
        if name is None:
            continue
        first = spellings.setdefault(name, header)
        if _without_spaces(first) != _without_spaces(header):
            raise ValueError(
                f"the columns {first!r} and {header!r} both name '{name}'. If they are replicates, "
                "give them the same header. Otherwise drop or rename one."
            )
    if not any(named):
        raise ValueError(
            f"the column {listing(map(repr, headers))} names no trajectory. Use the names that "
            f"to_dataframe gives, such as {listing(names)}, and put the times in the index."
        )
    for place, name in enumerate(named):
        if name is None:
            _refuse_times_in_column(table, place, time_name)
    return named


def _without_spaces(text: str) -> str:
    return "".join(text.split())


def _repeats_index(table: pandas.DataFrame, place: int) -> bool:
    return table.iloc[:, place].tolist() == table.index.tolist()


def _require_copy_of_index(table: pandas.DataFrame, place: int, name: str | None) -> None:
    """A column "t" of times must not be taken for the temperature "T"."""
    if not _repeats_index(table, place):
        raise ValueError(
            f"the column {table.columns[place]!r} could be the time or the trajectory '{name}'. "
            f"Make it the index with set_index, or rename it to '{name}', or drop it."
        )


def _refuse_times_in_column(table: pandas.DataFrame, place: int, time_name: str) -> None:
    """Refuse to skip what may be the times, if the index may be row numbers.

    Those are no longer a plain range once rows have been dropped, sorted or joined.
    """

    def names_time(label: Any) -> bool:
        text = str(label).strip()
        return text == time_name or bool(_NAMES_TIME.search(text))

    index, header, cells = table.index, table.columns[place], table.iloc[:, place]
    if index.dtype.kind not in "iu" or names_time(index.name) or _repeats_index(table, place):
        return
    if names_time(header) or cells.dtype.kind in "Mm":
        raise ValueError(
            f"the column {header!r} looks like the times, and the index like row numbers. Make it "
            f"the index, with table.set_index({header!r}). If the index does hold the times, say "
            "so with table.rename_axis('time')."
        )
