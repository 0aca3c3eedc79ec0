"""Rebalance a long-short portfolio under a factor model, and read what each limit costs."""

import jax.numpy as jnp
import numpy as np

import fwjax as fw

# The covariance is loadings @ loadings.T + diag(specific²), which is never formed.
rng, n = np.random.default_rng(0), 100
loadings = 0.04 * rng.standard_normal((n, 5)) + [0.12, 0, 0, 0, 0]
specific, returns = rng.uniform(0.15, 0.4, n), rng.normal(0.05, 0.05, n)
sectors, old = np.eye(4).repeat(25, axis=1), np.full(n, 1 / n)

limits = fw.Intersection(
    fw.Box(-0.05, 0.05),
    fw.Constraint(jnp.sum, fw.Box(1, 1)),
    fw.Constraint(sectors, fw.Box(0.22, 0.28)),
    fw.L1Ball(0.6, center=old),  # turnover
    fw.Constraint(lambda w: jnp.append(w @ loadings, specific * w), fw.L2Ball(0.11)),  # volatility
)
costs = fw.penalties.L1(0.002, of=lambda w: w - old)
sol = fw.minimize(lambda w: -returns @ w, limits, old, penalty=costs).check()

# The price of a ball's radius is the dual norm of its multipliers.
_, _, of_sectors, of_turnover, of_risk = sol.multipliers
turnover_price, risk_price = abs(of_turnover).max(), jnp.linalg.norm(of_risk)
print(f"return after costs {-sol.fun:.2%}, from {jnp.sum(abs(sol.x - old) > 1e-6)} trades")
print(f"one more point of volatility would add {risk_price:.3f} points of return")
print(f"one more point of turnover would add {turnover_price:.3f}")
print("the sectors' prices, positive at a cap:", np.round(of_sectors, 4))
