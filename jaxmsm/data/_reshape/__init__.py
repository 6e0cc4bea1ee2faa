"""Panels from tables of other shapes: a row for each subject, or for each interval."""

from jaxmsm.data._reshape._intervals import panel_from_intervals
from jaxmsm.data._reshape._wide import panel_from_wide

__all__ = ["panel_from_intervals", "panel_from_wide"]
