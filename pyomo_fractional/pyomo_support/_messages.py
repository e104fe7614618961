"""How a component reports bad input."""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from pyomo.core.base import BlockData
from pyomo.environ import Component

from ._threads import Logger

logger = Logger(__name__)


def named(component: Component) -> AbstractContextManager[None]:
    """Start the message of any input error raised inside with the component's name."""
    return prefixed(component)


@contextmanager
def prefixed(subject: Component | str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        prefix = f"{subject if isinstance(subject, str) else subject.name}: "
        if type(error) in (TypeError, ValueError) and not str(error).startswith(prefix):
            error.args = (prefix + str(error),)
        raise


@contextmanager
def declaring(component: Component) -> Iterator[None]:
    """Name the component in errors, and take it off its Block if it cannot be constructed."""
    try:
        with named(component):
            yield
    except BaseException:
        if component.parent_block() is not None:
            component.parent_block().del_component(component)
        raise


def warn_once(block: BlockData, cause: Hashable, message: str) -> None:
    """Log a warning about how a model is written, unless that model has had one for this cause."""
    causes = block.model().private_data(__name__).setdefault("warned", set())
    if cause not in causes:
        causes.add(cause)
        logger.warning("%s", message)


ON_OVERFLOW = (
    "an exponential overflows, which Pyomo cannot evaluate. If it is in a steep gate, write "
    "1 / (1 + exp(-s)) as (1 + tanh(s / 2)) / 2."
)


def listing(names: Iterable[Any], most: int = 6) -> str:
    """Return the first few distinct names, for a message."""
    distinct = list(dict.fromkeys(map(str, names)))
    more = f" and {len(distinct) - most} more" if len(distinct) > most else ""
    return ", ".join(distinct[:most]) + more


def subject(block: BlockData) -> str:
    """Return how a message refers to a model or a Block. Pyomo names a model "unknown"."""
    return "the model" if block.name == "unknown" else f"'{block.name}'"


def describe(given: Any) -> str:
    """Return a short description of an argument, for a message."""
    name = getattr(given, "name", None) if hasattr(given, "is_component_type") else None
    return f"'{name}' ({type(given).__name__})" if isinstance(name, str) else repr(given)
