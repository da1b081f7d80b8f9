"""Reliability-based design optimisation."""

from importlib import import_module
from typing import Any

_HOMES = {
    "errors": "InputError ModelError ConvergenceWarning",
    "inputs.laws": "Normal Lognormal Gumbel Weibull Gamma Uniform Exponential Rayleigh Beta",
    "inputs.model": "Model",
    "inputs.problem": "Design Problem Robust",
    "reliability.form": "form",
    "reliability.sorm": "sorm",
    "reliability.inverse_form": "inverse_form",
    "reliability.monte_carlo": "monte_carlo",
    "reliability.importance": "importance_sampling",
    "reliability.subset": "subset_simulation",
    "reliability.probability": "failure_probability",
    "propagation.moments": "moments",
    "propagation.pearson": "pearson",
    "propagation.maximum_entropy": "maximum_entropy",
    "surrogate.kriging": "Kriging",
    "optimization.solve": "solve",
    "optimization.verify": "verify",
    "study.sweep": "sweep",
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"rbdo_core.{home}"), name)
    raise AttributeError(name)
