"""Figures. Each function draws on `ax`, or on a new matplotlib axis, and returns it."""

from jaxmsm.plot._fits import life_expectancy, occupancy, prevalence, rates, survival
from jaxmsm.plot._forest import forest
from jaxmsm.plot._grids import performance, zip_plot
from jaxmsm.plot._screens import manhattan, qq
from jaxmsm.plot._states import diagram, timelines
from jaxmsm.plot._studies import cost, power, replicates

__all__ = [
    "cost",
    "diagram",
    "forest",
    "life_expectancy",
    "manhattan",
    "occupancy",
    "performance",
    "power",
    "prevalence",
    "qq",
    "rates",
    "replicates",
    "survival",
    "timelines",
    "zip_plot",
]
