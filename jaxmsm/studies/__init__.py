"""The design of studies, and their simulation."""

from jaxmsm.studies._case_control import CaseControlStudy, case_control_study
from jaxmsm.studies._illness_death import illness_death_study
from jaxmsm.studies._optimal_design import Design
from jaxmsm.studies._protocol import PoissonVisits, Protocol
from jaxmsm.studies._results import StudyReplicates
from jaxmsm.studies._study import Study

__all__ = [
    "CaseControlStudy",
    "Design",
    "PoissonVisits",
    "Protocol",
    "Study",
    "StudyReplicates",
    "case_control_study",
    "illness_death_study",
]
