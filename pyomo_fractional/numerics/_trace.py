"""What one run of a function of time did on the way to its result."""

import enum
import math
from collections.abc import Hashable
from typing import NamedTuple, Protocol

Numbers = dict[Hashable, float]  # A number that is missing is 0.
EVERY_STEP = -1  # as a mask of bits


class StepKind(enum.Enum):
    """Why an intermediate value was recorded."""

    COMPARISON = "its sign chose a branch"
    STAIR = "it was rounded to a whole number"
    SIGN = "a function of it may be narrow where it is 0"
    PHASE = "it counts the quarter turns of a sine"


class TracedOperation(NamedTuple):
    """An intermediate `value`, which lies between the whole numbers `cell` and ``cell + 1``.

    Where only the sign counts, the cell is -1 for all negative values and 0 for all positive ones.
    """

    kind: StepKind
    value: float
    cell: int

    @property
    def decides(self) -> bool:
        """Whether the function may take another branch where the cell changes."""
        return self.kind is StepKind.COMPARISON or self.kind is StepKind.STAIR

    def clearance(self, upwards: bool) -> float:
        """Return how far the value must rise, or fall, to leave its cell."""
        if self.kind is StepKind.STAIR:
            return self.cell + 1 - self.value if upwards else self.value - self.cell
        is_towards_zero = upwards == (self.cell < 0)
        return abs(self.value) if is_towards_zero else math.inf


class Trace:
    """The steps of one run, and its result. A mask has a bit for each step, by its place.

    Attributes
    ----------
    branch
        The cells of the steps that decide.
    deciding, curving
        Masks of the steps on which a decision depends, and a nonlinear function.
    limits
        The numbers that the time itself was compared with.
    computes
        Whether the time was used in arithmetic, or as a number in the result.
    escapes
        Whether a value was given to code that cannot be traced, such as ``math.exp``.
    numbers
        The result, or None if the function failed.
    """

    def __init__(self, time: float) -> None:
        self.time = time
        self.steps: list[TracedOperation] = []
        self.cells: list[int] = []
        self.branch: tuple[int, ...] = ()
        self.deciding = self.curving = 0
        self.limits: list[float] = []
        self.computes = self.escapes = False
        self.numbers: Numbers | None = None

    def add(self, kind: StepKind, value: float, cell: int) -> int:
        """Record a step, and return its bit."""
        self.steps.append(TracedOperation(kind, value, cell))
        self.cells.append(cell)
        return 1 << (len(self.steps) - 1)

    def add_sign(self, value: float) -> int:
        return self.add(StepKind.SIGN, value, -1 if value < 0 else 0)

    def add_decision(self, kind: StepKind, value: float, cell: int, sources: int) -> None:
        """Record a decision on a value that was computed from the steps in the mask `sources`."""
        self.deciding |= sources | self.add(kind, value, cell)
        self.branch += (cell,)

    @property
    def watched(self) -> int:
        """The mask of the steps whose changes can make the result do something narrow."""
        return EVERY_STEP if self.escapes else self.deciding | self.curving

    @property
    def is_straight(self) -> bool:
        """Whether the result is linear in time, for as long as the branch is the same."""
        return not (self.escapes or self.curving)


class Tracer(Protocol):
    """A function of time that can be run with a trace, or more quickly without."""

    def __call__(self, time: float) -> Trace: ...

    def numbers(self, time: float) -> Numbers | None:
        """Return the result alone, or None if the function fails."""
