"""The kinds of variable: constant, random, or chosen by the design."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np

from rbdo_core.errors import InputError, check_number
from rbdo_core.inputs.laws import Law, ScipyLaw

Variables: TypeAlias = Mapping[str, Any]


@dataclass(frozen=True)
class Design:
    """A variable to be chosen within `bounds`: a number, or the mean of a law, from `start`."""

    start: float | Law
    _: KW_ONLY
    bounds: tuple[float, float]

    def __post_init__(self) -> None:
        if hasattr(self.start, "dist"):
            raise InputError(
                "A scipy.stats law cannot be a design variable, since nothing says how its mean "
                "moves. Use one of the package's laws, such as Normal(mean, std=...)."
            )
        if np.shape(self.bounds) != (2,):
            raise InputError(f"bounds must be a pair (low, high), not {self.bounds!r}.")
        low, high = (check_number("Each of a design variable's bounds", b) for b in self.bounds)
        object.__setattr__(self, "bounds", (low, high))
        if low >= high:
            raise InputError(
                f"The bounds ({low:g}, {high:g}) are reversed or equal: the lower must be below "
                "the upper. For a fixed value, give the number or law without Design."
            )
        if not low <= self.value <= high:
            raise InputError(f"The start {self.value:g} is outside the bounds ({low:g}, {high:g}).")
        if isinstance(self.start, Law) and low < 0:
            if self.start.positive:
                raise InputError(
                    f"The mean of {self.start} must stay positive, but its bounds go to {low:g}."
                )
            if self.start.held == "cov" and high > 0:
                raise InputError(
                    f"The bounds of {self.start} cross 0, where cov= gives no spread. Give std=."
                )

    @property
    def value(self) -> float:
        if isinstance(self.start, Law):
            return self.start.mean
        return check_number("The start of a design variable", self.start)

    @property
    def reach(self) -> tuple[float, float]:
        """The bounds, moved just off a mean of 0 at which the law would not exist."""
        (low, high), law = self.bounds, self.start
        if not isinstance(law, Law) or not (law.positive or law.held == "cov"):
            return low, high
        gap = min(abs(law.mean), law.std / 20 if law.held == "std" else 1e-6 * (high - low))
        return low or gap, high or -gap


def resolve(variables: Variables) -> dict[str, Law | float]:
    """Each variable as a law or a number. A design variable stands at its start."""
    if not isinstance(variables, Mapping) or not variables:
        raise InputError('variables must be a dict by name, such as {"x": Normal(1, std=0.1)}.')
    return {name: _resolve(name, variable) for name, variable in variables.items()}


def _resolve(name: str, variable: Any) -> Law | float:
    if not isinstance(name, str):
        raise InputError(f"A variable's name must be text, not {name!r}.")
    if isinstance(variable, Design):
        variable = variable.start
    if isinstance(variable, Law):
        return variable
    if isinstance(variable, numbers.Real):
        return check_number(f"The constant {name!r}", variable)
    if hasattr(variable, "dist") and hasattr(variable.dist, "pdf"):
        median = variable.median()
        if np.ndim(median) or math.isnan(median):
            raise InputError(
                f"The scipy.stats law of {name!r} has invalid parameters: each must be one "
                "number, and the scale positive."
            )
        return ScipyLaw(variable)
    raise InputError(
        f"The variable {name!r} must be a number, a law such as Normal(1, std=0.1), a frozen "
        f"continuous scipy.stats law or a Design, not a {type(variable).__name__}."
    )
