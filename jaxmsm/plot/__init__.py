"""Figures. Each function draws on `ax`, or on a new matplotlib axis, and returns it."""

from jaxmsm.plot._fits import forest, occupancy, prevalence, survival
from jaxmsm.plot._screens import manhattan, qq
from jaxmsm.plot._states import diagram, timelines
from jaxmsm.plot._studies import cost, power, replicates

__all__ = [
    "cost",
    "diagram",
    "forest",
    "manhattan",
    "occupancy",
    "power",
    "prevalence",
    "qq",
    "replicates",
    "survival",
    "timelines",
]
