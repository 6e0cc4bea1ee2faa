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
from jaxmsm._plain import read_json, write_json
from jaxmsm.fitting.posterior._nuts import MOST_DOUBLINGS

FORMAT, _VERSION = "jaxmsm posterior", 1
_MOST_R_HAT, _LEAST_SIZE = 1.01, 400


@dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """Draws of a fit's parameters, as `Fit.sample` returns them.

    Any prediction of that fit takes it as `interval=`.

    Attributes:
        prior: The mean and `sd` of each label's normal prior; None for a function of your own.
        adjusted: Whether the draws were rescaled to the sandwich, for a fit with a robust variance.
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
        """A row for each chain and draw, and a column for each label, on the scale of `coef`."""
        axes = [range(size) for size in self._draws.shape[:2]]
        index = pd.MultiIndex.from_product(axes, names=["chain", "draw"])
        values = self._draws.reshape(len(self), -1)
        return pd.DataFrame(values, index, self._reference.index, copy=True)

    @property
    def divergences(self) -> int:
        """The number of draws whose trajectories diverged."""
        return int(self._statistics["diverging"].sum())

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """By label: `mean`, `sd`, the quantiles `lower` and `upper`, `r_hat` and `ess`."""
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
        """The draws as ArviZ holds them, with a variable for each label."""
        arviz = extra("arviz", "bayes", "to_arviz")
        draws = dict(zip(self._reference.index, np.moveaxis(self._draws, 2, 0), strict=True))
        groups = {"posterior": draws, "sample_stats": self._statistics}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups)
        return arviz.from_dict(groups)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file for `jm.load`. It holds no subject's data and no code."""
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
