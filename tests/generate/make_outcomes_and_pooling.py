"""Rewrites what R's msm, mice and mitml give for the tests of several outcomes and of pooling."""

import json
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import peer
from tests.support import cohort, imputed, measured

_OUTCOMES = """
library(msm); rows <- read.csv(commandArgs(TRUE)[1]); rows$both <- cbind(rows$fev, rows$cough)
emissions <- list(hmmMV(hmmNorm(100, 12), hmmBinom(1, 0.2)),
                  hmmMV(hmmNorm(70, 15), hmmBinom(1, 0.7)), hmmMV(hmmIdent(999), hmmIdent(999)))
fit <- msm(both ~ time, subject = id, data = rows, hmodel = emissions, deathexact = 3,
           qmatrix = rbind(c(0, 0.3, 0.05), c(0.2, 0, 0.25), c(0, 0, 0)),
           control = list(reltol = 1e-14, fnscale = 5000, maxit = 5000))
found <- list(minus2loglik = fit$minus2loglik, rates = unname(fit$estimates[1:4]))
cat(jsonlite::toJSON(found, digits = 10, auto_unbox = TRUE))
"""
_POOLING = """
given <- jsonlite::fromJSON(commandArgs(TRUE)[1]); coef <- t(given$coef); last <- nrow(coef) - 1:0
cov <- aperm(given$cov, c(2, 3, 1))
each <- sapply(1:nrow(coef), function(k) {
  x <- mice::pool.scalar(coef[k, ], cov[k, k, ], n = given$n, k = nrow(coef))
  c(x$qbar, sqrt(x$t), x$df, x$fmi)
})
names <- paste0("b", 1:nrow(coef)); rownames(coef) <- names
dimnames(cov) <- list(names, names, NULL)
joint <- mitml::testConstraints(qhat = coef, uhat = cov, constraints = names[last],
                                df.com = given$n - nrow(coef))$test
cat(jsonlite::toJSON(list(labels = t(each), joint = joint[1:4]), digits = 10))
"""


def _run(script, data, name):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.R").write_text(script)
        Path(folder, "data").write_text(data)
        printed = peer.rscript(str(Path(folder, "job.R")), str(Path(folder, "data")))
    (cohort.FOLDER / name).write_text(printed + "\n")


if __name__ == "__main__":
    _run(_OUTCOMES, measured.marked(measured.rows(0, 300)).to_csv(index=False), "outcomes_msm.json")
    fits = imputed.fits()
    given = {name: np.array([getattr(x, name) for x in fits]).tolist() for name in ("coef", "cov")}
    _run(_POOLING, json.dumps(given | {"n": fits[0].n_subjects}), "pooling_mice.json")
