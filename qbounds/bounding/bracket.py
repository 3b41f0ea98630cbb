"""The best bounds found so far."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from qbounds._arguments import EPSILON
from qbounds.results import Bounds


class Witness(NamedTuple):
    """The pair of bound models that gave one end, and that side's solution."""

    models: Any
    solution: Any


@dataclass
class Bracket:
    """The best bounds so far on the mean of a cost, and where they came from.

    Attributes
    ----------
    offset
        What is added to the cost's mean to give the measure that the tolerance applies to.
    witnesses
        By side, what a certificate is made from. A closed form leaves none.
    """

    lower: float
    upper: float
    lower_method: str
    upper_method: str
    offset: float = 0.0
    states: int = 0
    witnesses: dict[str, Witness] = field(default_factory=dict)

    @classmethod
    def unknown(cls, offset: float = 0.0) -> Self:
        """Start from no knowledge, as a certificate must: it cannot use a closed form."""
        return cls(0.0, math.inf, "nothing", "nothing", offset)

    @property
    def gap(self) -> float:
        """The relative width."""
        if self.lower == self.upper:
            return 0.0
        base = self.lower + self.offset
        return (self.upper - self.lower) / base if base else math.inf

    @property
    def method(self) -> str:
        return f"{self.lower_method} below and {self.upper_method} above"

    def offer_lower(self, value: float, method: str, witness: Witness | None = None) -> None:
        if value > self.lower:
            self.lower, self.lower_method = value, method
            self.witnesses.update({"lower": witness} if witness else {})

    def offer_upper(self, value: float, method: str, witness: Witness | None = None) -> None:
        if value < self.upper:
            self.upper, self.upper_method = value, method
            self.witnesses.update({"upper": witness} if witness else {})

    def as_bounds(self, lower: float, upper: float, measure: str, rtol: float) -> Bounds:
        """Report the bracket, with its ends as converted to the measure."""
        return Bounds(
            lower=lower,
            upper=upper,
            measure=measure,
            method=self.method,
            states=self.states,
            converged=rtol == math.inf or upper - lower <= rtol * lower,
        )


def round_off(servers: int, load: float) -> float:
    """The relative error to allow in a closed form, or from rounding the load."""
    return min(16 * EPSILON * (servers + 1 / (1 - load) - math.log(load)), 1.0)
