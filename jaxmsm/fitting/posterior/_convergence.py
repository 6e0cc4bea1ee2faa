"""R-hat and the effective sample size, from split chains and ranks (Vehtari et al., 2021)."""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from jaxmsm.batch import compiled
from jaxmsm.fitting.posterior._nuts import blackjax

Draws = Float[np.ndarray, "chain draw label"]


def _normal_scores(draws: Draws) -> Draws:
    from scipy.stats import rankdata

    ranks = rankdata(draws.reshape(-1, draws.shape[2]), axis=0)
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


@compiled()
def _diagnosed(bulk: Draws, tails: Draws) -> tuple:
    own = blackjax().diagnostics
    return *map(own.potential_scale_reduction, (bulk, tails)), own.effective_sample_size(bulk)


def convergence(draws: Draws) -> tuple[Float[np.ndarray, " label"], Float[np.ndarray, " label"]]:
    """The larger R-hat of the bulk and the tails, and the bulk's effective size."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    folded = np.abs(halves - np.median(halves, axis=(0, 1)))
    bulk, tails, size = map(np.ravel, _diagnosed(_normal_scores(halves), _normal_scores(folded)))
    return np.maximum(bulk, tails), size
