"""The design of studies, and their simulation."""

from jaxmsm.studies._case_control import CaseControlStudy, case_control_study
from jaxmsm.studies._illness_death import illness_death_study
from jaxmsm.studies._optimal_design import Design
from jaxmsm.studies._protocol import PoissonVisits, Protocol, VisitsByState
from jaxmsm.studies._study import Study
from jaxmsm.studies.grids._grid import Grid
from jaxmsm.studies.grids._grid_results import GridReplicates
from jaxmsm.studies.grids._scenarios import require_values
from jaxmsm.studies.replicates._results import StudyReplicates
