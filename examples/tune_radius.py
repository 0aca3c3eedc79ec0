"""Tune a Lasso's radius by the gradient of its validation loss, on scikit-learn's diabetes data."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import PolynomialFeatures, scale

import fwjax as fw

features, response = load_diabetes(return_X_y=True)
A = scale(PolynomialFeatures(2, include_bias=False).fit_transform(scale(features)))
b = scale(response)
train, held_out = np.split(np.random.default_rng(0).permutation(len(b)), [150])


@jax.jit
@jax.value_and_grad
def validation_loss(log_radius):
    x = fw.minimize(fw.LeastSquares(A[train], b[train]), fw.L1Ball(jnp.exp(log_radius))).x
    return jnp.mean((A[held_out] @ x - b[held_out]) ** 2)


def tune(radius=5.0, steps=60):
    """The radius that gradient descent reaches, and its validation loss."""
    optimiser, log_radius = (
        optax.adam(optax.linear_schedule(0.2, 0, steps), b1=0.5),
        jnp.log(radius),
    )
    state = optimiser.init(log_radius)
    for step in range(steps):
        loss, slope = validation_loss(log_radius)
        if step % 10 == 0:
            print(f"step {step:2}: radius {jnp.exp(log_radius):.3f}, validation loss {loss:.4f}")
        update, state = optimiser.update(slope, state)
        log_radius += update
    return float(jnp.exp(log_radius)), float(validation_loss(log_radius)[0])


if __name__ == "__main__":
    print("tuned: radius {:.3f}, validation loss {:.4f}".format(*tune()))
