"""The node counts that refine tries."""

import itertools
import math
from functools import partial

import numpy as np


def grids(first: int, limit: int) -> list[int]:
    """Return node counts that grow by half. No two have a factor in common.

    Two grids take a harmonic for the same lower one only near a common multiple of their counts.
    Of the primes that would do, the one that puts that harmonic highest is taken.
    """
    sizes = [first]
    while True:
        least = max(math.ceil(1.4 * sizes[-1]), sizes[-1] + 2)
        primes = list(itertools.islice(filter(partial(_suits, sizes), itertools.count(least)), 3))
        primes = [size for size in primes if size <= 1.5 * sizes[-1]] or primes[:1]
        size = max(primes, key=lambda size: _shared_alias([*sizes[-2:], size]))
        if 1.2 * size > limit:
            break
        sizes.append(size)
    last = next(
        (
            n
            for n in range(limit, sizes[-1], -1)
            if n % 2 and all(math.gcd(n, m) == 1 for m in sizes)
        ),
        None,
    )
    if last is not None and len(sizes) == 1:
        sizes += [n for n in range((first + last) // 2, last) if _suits([first, last], n)][:1]
    return sizes + ([] if last is None else [last])


def _suits(others: list[int], size: int) -> bool:
    """Whether it is an odd prime that divides none of the others."""
    is_prime = size > 2 and all(size % factor for factor in range(2, math.isqrt(size) + 1))
    return is_prime and all(math.gcd(other, size) == 1 for other in others)


def _shared_alias(sizes: list[int]) -> int:
    """Return the lowest harmonic that all these grids mistake for the same one."""
    harmonics = np.arange(max(sizes) // 2 + 1, 100 * max(sizes))
    seen = np.array([np.minimum(harmonics % size, -harmonics % size) for size in sizes])
    return int(harmonics[(seen == seen[0]).all(axis=0)].min(initial=100 * max(sizes)))
