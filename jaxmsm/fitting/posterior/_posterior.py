"""The result of `Fit.sample`, and its file."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm._errors import confidence_level, counted, extra, listing
from jaxmsm._files import require_writable, saved_path
from jaxmsm._serialisation import read_json, write_json
from jaxmsm.fitting.posterior._nuts import MOST_DOUBLINGS

FORMAT, _VERSION = "jaxmsm posterior", 1
_MOST_R_HAT, _LEAST_SIZE = 1.01, 400


@dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """Draws from the posterior distribution of a fit's parameters, as `Fit.sample` returns them.

    Any prediction of that fit takes it as `interval=`. The limits are then quantiles of the draws,
    and the value is that at the posterior mean of the parameters.

    Attributes:
        prior: The `mean` and `sd` of each label's normal prior, or None for a function of your own.
        adjusted: Whether the draws were rescaled to the sandwich, for a fit with a robust variance.

    Examples:
        Of 500 people, 100 have left state 1 after a year.

        >>> import jaxmsm as jm
        >>> rows = {"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "s": [1, 1, 1, 2]}
        >>> rows["n"] = [400, 400, 100, 100]
        >>> panel = jm.Panel(rows, subject="id", time="t", state="s", weights="n")
        >>> fit = jm.fit(jm.Markov(["1->2"]), panel)
        >>> posterior = fit.sample()
        >>> len(posterior), posterior.problems
        (4000, [])
        >>> round(float(fit.survival(1, interval=posterior).value[0]), 1)
        0.8
    """

    _draws: Float[np.ndarray, "chain draw label"]
    _statistics: dict[str, np.ndarray]
    _diagnostics: pd.DataFrame
    _reference: pd.Series
    prior: pd.DataFrame | None
    adjusted: bool

    def __len__(self) -> int:
        return self._draws.shape[0] * self._draws.shape[1]

    @property
    def coef(self) -> pd.DataFrame:
        """The draws, with a row for each chain and draw and a column for each label."""
        axes = [range(size) for size in self._draws.shape[:2]]
        index = pd.MultiIndex.from_product(axes, names=["chain", "draw"])
        values = self._draws.reshape(len(self), -1)
        return pd.DataFrame(values, index, self._reference.index, copy=True)

    @property
    def divergences(self) -> int:
        """The number of draws whose trajectories diverged."""
        return int(self._statistics["diverging"].sum())

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Summarise the draws and their convergence, on the scale of `Fit.coef`.

        Args:
            level: The probability of the equal-tailed credible interval.

        Returns:
            A DataFrame indexed by label, with the columns `mean`, `sd`, the quantiles `lower` and
            `upper`, `r_hat`, and the effective sample size `ess`. R-hat should be under 1.01, and
            the effective size 400 or more.

        Examples:
            Of 500 people, 100 have left state 1 after a year.

            >>> import jaxmsm as jm
            >>> rows = {"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "s": [1, 1, 1, 2]}
            >>> rows["n"] = [400, 400, 100, 100]
            >>> panel = jm.Panel(rows, subject="id", time="t", state="s", weights="n")
            >>> fit = jm.fit(jm.Markov(["1->2"]), panel)
            >>> print(fit.sample().summary()[["mean", "sd", "r_hat"]].round(1))
                   mean   sd  r_hat
            label
            1->2   -1.5  0.1    1.0
        """
        tail, coef = (1 - confidence_level(level)) / 2, self.coef
        columns = {"mean": coef.mean(), "sd": (coef - coef.iloc[0]).std()}
        columns |= {"lower": coef.quantile(tail), "upper": coef.quantile(1 - tail)}
        return pd.DataFrame(columns).join(self._diagnostics)

    @property
    def problems(self) -> list[str]:
        """Sentences that say why the draws may not describe the posterior."""
        return list(self._problems())

    def _problems(self) -> Iterator[str]:
        r_hat, size = self._diagnostics["r_hat"], self._diagnostics["ess"]
        if self.divergences:
            yield (
                f"{self.divergences:,} of {len(self):,} trajectories diverged, so a part of the "
                "posterior may be missed. Raise target_acceptance towards 1, or narrow the prior."
            )
        if len(apart := r_hat.index[r_hat > _MOST_R_HAT]):
            yield (
                f"The chains disagree on {listing(apart)}: R-hat is up to {r_hat.max():.3f}, and "
                f"should be under {_MOST_R_HAT}. Take more draws. If it stays high, the posterior "
                "may have several modes, or be improper."
            )
        if len(few := size.index[size < _LEAST_SIZE]):
            yield (
                f"The effective sample size of {listing(few)} is as low as {size.min():.0f}, and "
                f"intervals need {_LEAST_SIZE}. Take more draws."
            )
        if cut := int((self._statistics["n_steps"] >= 2**MOST_DOUBLINGS - 1).sum()):
            yield (
                f"{cut:,} of {len(self):,} trajectories were cut short. The posterior may be "
                "improper: narrow the prior of what the data do not determine."
            )

    def to_arviz(self) -> Any:
        """Convert the draws for ArviZ, which has trace plots and more diagnostics.

        Returns:
            ArviZ's data object. Its group `posterior` has a variable for each label, and
            `sample_stats` has the sampler's statistics.

        Examples:
            Of 500 people, 100 have left state 1 after a year.

            >>> import jaxmsm as jm
            >>> rows = {"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "s": [1, 1, 1, 2]}
            >>> rows["n"] = [400, 400, 100, 100]
            >>> panel = jm.Panel(rows, subject="id", time="t", state="s", weights="n")
            >>> fit = jm.fit(jm.Markov(["1->2"]), panel)
            >>> import warnings
            >>> with warnings.catch_warnings(action="ignore", category=FutureWarning):  # ArviZ's
            ...     data = fit.sample().to_arviz()
            >>> data.posterior["1->2"].shape
            (4, 1000)
        """
        arviz = extra("arviz", "bayes", "to_arviz")
        draws = dict(zip(self._reference.index, np.moveaxis(self._draws, 2, 0), strict=True))
        groups = {"posterior": draws, "sample_stats": self._statistics}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups)
        return arviz.from_dict(groups)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the draws to a JSON file, which `jm.load` opens.

        The file holds no subject's data and no code.

        Args:
            path: The file to write.

        Examples:
            Of 500 people, 100 have left state 1 after a year.

            >>> import jaxmsm as jm
            >>> rows = {"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "s": [1, 1, 1, 2]}
            >>> rows["n"] = [400, 400, 100, 100]
            >>> panel = jm.Panel(rows, subject="id", time="t", state="s", weights="n")
            >>> fit = jm.fit(jm.Markov(["1->2"]), panel)
            >>> fit.sample().save("posterior.json")
            >>> len(jm.load("posterior.json"))
            4000
        """
        require_writable(file := saved_path(path), ())
        content = {
            "labels": self._reference.index.tolist(),
            "estimates": self._reference.to_numpy(),
            "prior": None if self.prior is None else self.prior.to_dict("list"),
            "adjusted": self.adjusted,
            "diagnostics": self._diagnostics.to_dict("list"),
            "statistics": self._statistics,
            "draws": self._draws,
        }
        write_json(file, FORMAT, _VERSION, content)

    def __repr__(self) -> str:
        chains, draws = self._draws.shape[:2]
        heading = (
            f"{counted(chains, 'chain')} of {counted(draws, 'draw')}, with "
            f"{counted(self.divergences, 'divergence')}"
            + "; rescaled to the robust variance" * self.adjusted
            + ("; a prior of your own" if self.prior is None else "; a normal prior")
        )
        table = self.summary()
        table = table if self.prior is None else table.join(self.prior.add_prefix("prior_"))
        formats = {"ess": "{:.0f}".format, "r_hat": "{:.3f}".format}
        text = table.rename_axis(None).to_string(
            formatters=formats, float_format="{:#.4g}".format, na_rep=""
        )
        return "\n".join([heading, text, *(f"Problem: {line}" for line in self.problems)])


def read_posterior(path: Path) -> Posterior:
    with read_json(path, FORMAT, _VERSION) as saved:
        labels = pd.Index(saved["labels"], name="label")
        return Posterior(
            saved["draws"],
            saved["statistics"],
            pd.DataFrame(saved["diagnostics"], labels),
            pd.Series(saved["estimates"], labels),
            saved["prior"] and pd.DataFrame(saved["prior"], labels),
            saved["adjusted"],
        )
