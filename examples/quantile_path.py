"""Fit the 90th percentile of a response along a path of L1 penalties, in one compiled scan."""

import jax
import jax.numpy as jnp
import numpy as np

import fwjax as fw

# The first two features move the response, and the third only its spread.
rng = np.random.default_rng(0)
X = rng.uniform(-1, 1, (400, 12))
y = 50 + 4 * X[:, 0] - 2 * X[:, 1] + (1.5 + X[:, 2]) * rng.standard_t(4, 400)

design = np.c_[X, np.ones(400)]
loss = fw.penalties.Quantile(0.9, 1 / 400, of=lambda w: y - design @ w)
is_slope = np.arange(13) < 12  # the intercept is not penalised


def fit(previous, alpha):
    penalty = [loss, fw.penalties.L1(alpha * is_slope)]
    sol = fw.minimize(None, None, jnp.zeros(13), penalty=penalty, warm_start=previous)
    return sol, sol


alphas = jnp.geomspace(0.1, 0.002, 12)
path = jax.jit(lambda: jax.lax.scan(fit, fit(None, alphas[0])[0], alphas)[1])().check()
for alpha, w in zip(alphas, path.x, strict=True):
    print(f"alpha {alpha:.3f}: features {np.flatnonzero(w[:12]).tolist()}")
