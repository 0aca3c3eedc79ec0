"""The objectives as plain JAX functions, which fwjax and the JAX peers are both given."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from benchmarks.problems import POWER


def squares(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    return 0.5 * jnp.sum((A @ x - b) ** 2)


@jax.checkpoint
def hidden_squares(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    return squares(x, A, b)


def power(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.mean(jnp.abs(A @ x - b) ** POWER) / POWER


def distance(x: jax.Array, point: jax.Array) -> jax.Array:
    return 0.5 * jnp.sum((x - point) ** 2)


def mixture(x: jax.Array, likelihoods: jax.Array) -> jax.Array:
    return -jnp.mean(jnp.log(likelihoods @ x))


def design(x: jax.Array, points: jax.Array) -> jax.Array:
    return -jnp.linalg.slogdet(points.T * x @ points)[1]


def gromov(x: jax.Array, left: jax.Array, right: jax.Array) -> jax.Array:
    return -2 * jnp.vdot(left @ x @ right, x)


def assignment(x: jax.Array, flows: jax.Array, distances: jax.Array) -> jax.Array:
    return jnp.vdot(flows @ x, x @ distances)


def cross_entropy(W: jax.Array, X: jax.Array, labels: jax.Array) -> jax.Array:
    return -jnp.mean(jnp.take_along_axis(jax.nn.log_softmax(X @ W), labels[:, None], axis=1))


def with_derivatives(layer: Callable) -> Callable:
    """The jitted forward and backward pass of `layer(Q, c, tolerance)`."""

    @jax.jit
    def both(cotangent: jax.Array, Q: jax.Array, c: jax.Array, tolerance: float) -> tuple:
        x, backward = jax.vjp(lambda Q, c: layer(Q, c, tolerance), Q, c)
        return x, *backward(cotangent)

    return both
