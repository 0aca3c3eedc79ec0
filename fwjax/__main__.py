"""`python -m fwjax`: the Lasso experiment of "Restarting Frank-Wolfe", and a path of radii."""

import operator

import jax
import jax.numpy as jnp
import numpy as np

import fwjax as fw


def _lasso() -> fw.LeastSquares:
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((200, 500)), np.zeros(500)
    x[rng.choice(500, 50, replace=False)] = np.repeat([1, -1], 25)
    return fw.LeastSquares(A, A @ x + 0.1 * rng.standard_normal(200))


def _show(label: str, sol: fw.Solution) -> None:
    counts = f"{int(sol.steps):6d} {int(sol.restarts):8d} {np.count_nonzero(sol.x):9d}"
    status = fw.Status(int(sol.status)).name
    print(f"{label:34} {float(sol.fun):14.8f} {float(sol.gap):13.2e} {counts}  {status}")


def _heading(title: str) -> None:
    print(f"{title:34} {'f':>14} certified gap  steps restarts non-zeros")


def main() -> None:
    objective, ball = _lasso(), fw.L1Ball(20.0)
    _heading("Lasso, 200 x 500, radius 20")
    for gamma in (0.1, 0.5, 1.0):
        method = fw.Restarted(fw.AwayStep(), gamma)
        _show(f"Restarted(AwayStep(), gamma={gamma})", fw.minimize(objective, ball, method=method))
    _show("AwayStep()", fw.minimize(objective, ball, method=fw.AwayStep()))
    _show("the default method", fw.minimize(objective, ball))

    print()
    _heading("A path of radii in one vmap")
    radii = jnp.linspace(5, 30, 6)
    path = jax.device_get(jax.vmap(lambda r: fw.minimize(objective, fw.L1Ball(r)))(radii))
    for place, radius in enumerate(radii.tolist()):
        _show(f"radius {radius:g}", jax.tree.map(operator.itemgetter(place), path))


if __name__ == "__main__":
    with jax.enable_x64():
        main()
