"""Five fillings of a covariate with blanks."""

import numpy as np

import jaxmsm as jm
from tests.support import frail

MODEL = frail.MARKOV.replace(covariates={"1->2": "x", "2->3": "x"})


def frames():
    rng, frame = np.random.default_rng(0), frail.rows(0, 200, [0, 0, 0])
    drawn = (rng.normal(size=200)[frame["id"]] for _ in range(5))
    return [frame.assign(x=frame["x"].mask(frame["id"] % 3 == 0, own)) for own in drawn]


def fits(model=MODEL, **options):
    return [jm.fit(model, frail.panel(frame, **options)) for frame in frames()]
