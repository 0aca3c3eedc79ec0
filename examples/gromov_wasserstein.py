"""Match a flat spiral with one in space, by the distances within each: Gromov-Wasserstein."""

import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist

import fwjax as fw

rng = np.random.default_rng(0)
s, t = (np.sort(rng.uniform(1, 7, count)) for count in (60, 80))
flat = np.c_[s * np.cos(s), s * np.sin(s)]
in_space = np.c_[t * np.sin(t), t / 2, t * np.cos(t)]
left, right = cdist(flat, flat), cdist(in_space, in_space)
p, q = np.full(60, 1 / 60), np.full(80, 1 / 80)


def distortion(plan, left, right):
    """The mean of (left[i, k] - right[j, l])² over pairs (i, j) and (k, l) drawn from the plan."""
    return p @ left**2 @ p + q @ right**2 @ q - 2 * jnp.vdot(left @ plan @ right, plan)


# f is not convex, so the result is a stationary point. The start is the independent coupling.
sol = fw.minimize(distortion, fw.Transport(p, q), args=(left, right)).check()
print(f"distortion {sol.fun:.3f} after {sol.steps} steps")

if __name__ == "__main__":
    import matplotlib.pyplot as plt

    _, axis = plt.subplots(figsize=(4, 3), layout="constrained")
    axis.imshow(sol.x, cmap="Greys")
    axis.set(xlabel="point of the spiral in space", ylabel="point of the flat spiral")
    plt.savefig("gromov_wasserstein.png", dpi=80)
