"""How much a formula from a file may ask for. A few bytes could otherwise fill the memory."""

import math
from typing import Any

import jax

# Of one result, for one draw: 270 MB in float64. A summary takes thousands of draws.
MAX_RESULT_SIZE = 2**25
# Of any array on the way, such as the covariance matrix of 16,000 points.
_MAX_ARRAY_SIZE = 2**28
# Numbers computed in one evaluation, which takes about a minute.
_MAX_WORK = 2**36
# Tracing so many takes about ten seconds.
_MAX_STEPS = 2**16
# An operation costs at least as much as computing so many numbers.
_LEAST_WORK = 64
# The loops of one evaluation share this many turns. Imputed counts of format 6 can take 2²².
MAX_TURNS = 2**22 + 2**17


class TooLargeError(ValueError):
    """A formula asks for more than a file may. Its text ends a sentence that says so."""


class Meter:
    """Counts what a formula computes, while it is traced.

    Attributes:
        work: Numbers computed, with each `while` loop counted once.
        largest: The size of the largest array.
        repeats: How often the scans around the present step run it.
    """

    def __init__(self) -> None:
        self.work = 0
        self.largest = 0
        self.repeats = 1
        self._num_steps = 0

    def count(self, results: list[Any]) -> None:
        """Count one operation, and raise if the formula is now past a limit."""
        sizes = [math.prod(jax.typeof(result).shape) for result in results]
        self.work += self.repeats * max(sum(sizes), _LEAST_WORK)
        self.expect(max(len(results), 1))
        self.largest = max([self.largest, *sizes])
        if self.largest > _MAX_ARRAY_SIZE:
            raise TooLargeError(f"an array of over {_MAX_ARRAY_SIZE:,} entries")
        if self.work > _MAX_WORK:
            raise TooLargeError(f"over {_MAX_WORK:,} operations")

    def expect(self, num_results: int) -> None:
        """Count the results of an operation, each of which takes time to trace."""
        self._num_steps += num_results
        if self._num_steps > _MAX_STEPS:
            raise TooLargeError(f"over {_MAX_STEPS:,} steps")


def turns_for(work: int) -> int:
    """Give the turns that one step of a `while` loop uses up. A costly one counts as several."""
    return min(MAX_TURNS, 1 + work * MAX_TURNS // _MAX_WORK)
