"""Repair a correlation matrix that was estimated pair by pair, from data with holes."""

import jax.numpy as jnp
import numpy as np

import fwjax as fw

rng, n = np.random.default_rng(0), 30
series = rng.standard_normal((60, 3)) @ rng.standard_normal((3, n)) + rng.standard_normal((60, n))
seen = rng.random(series.shape) < 0.6
scores = seen * (series - series.mean(axis=0)) / series.std(axis=0)
counts = seen.T.astype(float) @ seen
estimate = np.where(np.eye(n), 1, scores.T @ scores / counts)
trust = counts / counts.mean()  # a pair that was often seen together should change less


def distance(x):
    return jnp.sum(trust * (x - estimate) ** 2) / 2


correlations = fw.Spectraplex(n) & fw.Constraint(jnp.diag, fw.Box(1, 1))
sol = fw.minimize(distance, correlations, jnp.eye(n)).check()
before, after = (np.linalg.eigvalsh(matrix)[0] for matrix in (estimate, sol.x))
print(f"least eigenvalue {before:.2f} before and {after:.2f} after")
print(f"the diagonal is within {sol.violation:.0e} of 1")
