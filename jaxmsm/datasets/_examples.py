"""The example data sets, which are files beside this one."""

from pathlib import Path

from jaxmsm._errors import require_known
from jaxmsm.data import Panel, read_panel
from jaxmsm.fitting import Fit, fit
from jaxmsm.models import Markov

_FOLDER = Path(__file__).parent / "files"


def path(name: str) -> Path:
    """Give the path of an example file.

    Args:
        name: One of "cohort.csv", "ageing.csv", "case_control.csv" and "noisy_covariate.csv", which
            the functions of those names read. Or "genotypes.bed", with 1,000 variants of the
            subjects of `cohort`, or "genes.txt", which puts the 300 rare ones in 20 genes. Each
            copy of the allele G of rs100 doubles the rate of 1->2, and each rare allele in GENE1
            multiplies it by 4.

    Examples:
        >>> import jaxmsm as jm
        >>> jm.read_table(jm.datasets.path("ageing.csv")).columns.tolist()
        ['id', 'age', 'state', 'sex', 'smoker']
    """
    require_known(name, sorted(file.name for file in _FOLDER.iterdir()), "example file")
    return _FOLDER / name


def cohort(*, state: str = "state") -> Panel:
    """Read a cohort of 600 patients, seen about yearly in stages 1 to 3 of a disease, until death.

    Death is state 4, and its time is exact. For an untreated patient of 60 at the east site, the
    yearly rates are 0.2 for 1->2, 0.04 for 1->4, 0.2 for 2->1, 0.3 for 2->3, 0.1 for 2->4 and 0.35
    for 3->4. The hazard ratios on 1->2 are 1.03 for a year of `age`, 0.6 for `treated` and 1.5 at
    the west `site`, and that of `treated` on 2->3 is 0.7. Some variants also act on 1->2: see
    `path`. The column `dose` changes between visits, and `patchy_dose` is `dose` with blanks.

    Args:
        state: The column to use as the state. "misread" is the stage with errors, and "blurred"
            has the codes 97 for stage 1 or 2, 98 for 2 or 3 and 99 for alive. "marker" is a
            measurement, which is normal in stages 1 and 2, Poisson in stage 3, and 999 at death.

    Returns:
        A panel with the columns `id` and `time`, in years since entry.

    Examples:
        >>> import jaxmsm as jm
        >>> jm.datasets.cohort().n_subjects
        600
    """
    return read_panel(path("cohort.csv"), subject="id", time="time", state=state)


def cohort_fit() -> Fit:
    """Fit a Markov model to `cohort`, for examples that begin with a fit.

    The model has all six transitions and exact deaths. Its covariates are `age + treated + site`
    on 1->2, and `treated` on 2->3.

    Examples:
        >>> import jaxmsm as jm
        >>> jm.datasets.cohort_fit().status
        'converged'
    """
    transitions = ["1->2", "1->4", "2->1", "2->3", "2->4", "3->4"]
    covariates = {"1->2": "age + treated + site", "2->3": "treated"}
    return fit(Markov(transitions, covariates=covariates, deaths=[4]), cohort())


def ageing() -> Panel:
    """Read a cohort of people who enter between the ages of 60 and 85, and are seen every 3 years.

    The states are "well", "ill" and "dead", and the ages at death are exact. At 70 the yearly rates
    are 0.04 for well->ill, 0.015 for well->dead and 0.08 for ill->dead, and their logs rise by
    0.08, 0.09 and 0.06 a year. The hazard ratios are 1.5 for `smoker` on well->ill, and 1.4 for
    `sex`, which is 1 for men, on both rates of death.

    Returns:
        A panel whose time is the column `age`.

    Examples:
        >>> import jaxmsm as jm
        >>> jm.datasets.ageing().time
        'age'
    """
    return read_panel(path("ageing.csv"), subject="id", time="age", state="state")


def case_control() -> Panel:
    """Read a study of 1,000 cases and controls, whose binary marker is followed for a few visits.

    The cases fell ill within the 5 steps before their first visit. The chance of onset in a step
    is 0.005 at level 0 of the marker, and 0.01 at level 1.

    Returns:
        A panel for `jm.CaseControl(lookback=5, onset="onset", diseased="diseased")`.

    Examples:
        >>> import jaxmsm as jm
        >>> jm.datasets.case_control().n_subjects
        1000
    """
    return read_panel(path("case_control.csv"), subject="subject", time="time", state="state")


def noisy_covariate() -> Panel:
    """Read a study of 300 subjects with a binary outcome `y` at 6 visits, and a noisy covariate.

    The log odds of the outcome are -1 + 0.5 y[-1] + 0.8 z + x. The column `w` is x with a normal
    error of variance 0.5.

    Returns:
        A panel for `jm.TransitionGLM("z", noisy="w", error_variance=0.5, family="binomial")`.

    Examples:
        >>> import jaxmsm as jm
        >>> jm.datasets.noisy_covariate().n_rows
        1800
    """
    return read_panel(path("noisy_covariate.csv"), subject="subject", time="time", state="y")
