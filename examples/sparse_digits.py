"""Train a small Flax network on scikit-learn's digits, each layer inside a K-sparse polytope."""

from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import fwjax as fw


def train(steps=2000, batch=128):
    """The test accuracy, the trained parameters and their sets."""
    images, labels = load_digits(return_X_y=True)
    parts = train_test_split((images / 16).astype("float32"), labels, random_state=0)
    images, test_images, labels, test_labels = map(jnp.asarray, parts)

    model = nn.Sequential([nn.Dense(64), nn.relu, nn.Dense(10)])
    params = model.init(jax.random.key(0), images[:1])
    # A vertex moves a tenth of a layer's weights. The radius leaves room to grow from the start.
    balls = jax.tree.map(lambda leaf: partial(fw.KSparse, k=max(leaf.size // 10, 1)), params)
    domain = fw.optim.enclosing(balls, params, factor=3)
    optimiser = fw.optim.frank_wolfe(domain, optax.cosine_decay_schedule(0.01, steps))

    def loss(params, chosen):
        logits = model.apply(params, images[chosen])
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[chosen]).mean()

    def step(carry, key):
        params, state = carry
        gradient = jax.grad(loss)(params, jax.random.choice(key, len(labels), (batch,)))
        updates, state = optimiser.update(gradient, state, params)
        return (optax.apply_updates(params, updates), state), None

    keys = jax.random.split(jax.random.key(1), steps)
    (params, _), _ = jax.lax.scan(step, (params, optimiser.init(params)), keys)
    accuracy = jnp.mean(model.apply(params, test_images).argmax(1) == test_labels)
    return float(accuracy), params, domain


if __name__ == "__main__":
    print(f"test accuracy {train()[0]:.1%}")
