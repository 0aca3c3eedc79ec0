"""Where to measure, and how often, to fit a quadratic in two factors: a D-optimal design."""

import itertools

import jax.numpy as jnp
import numpy as np
from sklearn.preprocessing import PolynomialFeatures

import fwjax as fw

# Candidate settings of temperature and pressure.
settings = np.array([*itertools.product(np.linspace(300, 400, 11), np.linspace(1, 5, 11))])
features = PolynomialFeatures(2).fit_transform(settings)


def loss(weights, features):
    return -jnp.linalg.slogdet((features.T * weights) @ features).logabsdet


equal = np.full(len(settings), 1 / len(settings))
weights = np.asarray(fw.minimize(loss, fw.Simplex(), equal, args=(features,)).check().x)
for (temperature, pressure), share in zip(settings[weights > 0], weights[weights > 0], strict=True):
    print(f"{temperature:.0f} K, {pressure:.1f} bar: {share:.1%} of the runs")
