"""Data for the benchmarks and the tests, as float64 NumPy arrays or SciPy matrices.

Public data is read from the folder that `FWJAX_DATA` names, by default `../shared/data` beside
the checkout. A loader raises `MissingData` where its file is absent.
"""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import io, signal, sparse


class MissingData(FileNotFoundError):
    """A public data file is not on this machine."""


def data_dir() -> Path:
    """The folder of the public data, whether or not it exists."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    return Path(os.environ.get("FWJAX_DATA", default))


def data_file(*parts: str) -> Path:
    """The path of one data file, which exists."""
    path = data_dir().joinpath(*parts)
    if not path.is_file():
        raise MissingData(f"{path} is missing: set FWJAX_DATA to the folder of the public data")
    return path


def standardise(A: np.ndarray, ddof: int = 0) -> np.ndarray:
    """Give each column mean 0 and standard deviation 1."""
    return (A - A.mean(axis=0)) / A.std(axis=0, ddof=ddof)


def _noisy_response(
    A: np.ndarray | sparse.csc_matrix, k: int, rng: np.random.Generator
) -> np.ndarray:
    m, n = A.shape
    signs = rng.choice([-1, 1], k)
    x = np.zeros(n)
    x[rng.choice(n, k, replace=False)] = signs
    return A @ x + 0.1 * rng.standard_normal(m)


def synthetic(m: int, n: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian `A` (m by n) and `b = A x + noise`, where x has k entries of 1 or -1."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, n))
    return A, _noisy_response(A, k, rng)


def correlated(m: int, n: int, k: int, rho: float) -> tuple[np.ndarray, np.ndarray]:
    """As `synthetic`, but columns i and j have correlation `rho ** abs(i - j)`."""
    rng = np.random.default_rng(0)
    shocks = rng.standard_normal((m, n))
    shocks[:, 1:] *= np.sqrt(1 - rho**2)
    A = signal.lfilter([1.0], [1.0, -rho], shocks, axis=1)
    return A, _noisy_response(A, k, rng)


def synthetic_sparse(
    m: int, n: int, k: int, density: float
) -> tuple[sparse.csc_matrix, np.ndarray]:
    """As `synthetic`, but `A` is a CSC matrix with Gaussian non-zeros."""
    rng = np.random.default_rng(0)
    A = sparse.random(m, n, density, "csc", random_state=rng, data_rvs=rng.standard_normal)
    return A, _noisy_response(A, k, rng)


def video() -> tuple[np.ndarray, np.ndarray]:
    """`Q` and `c` of video co-localisation: x'Qx/2 + c'x, where x is 33 simplices of 20."""
    data = io.loadmat(data_file("video_coloc", "aeroplane_data_small.mat"))
    return np.ascontiguousarray(data["A"]), data["b"].ravel()


def portfolio(number: int) -> tuple[np.ndarray, np.ndarray]:
    """The covariance and the mean returns, in that order, of an OR-Library portfolio."""
    values = np.array(data_file("orlib_portfolio", f"port{number}.txt").read_text().split(), float)
    n = int(values[0])
    mean, deviation = values[1 : 1 + 2 * n].reshape(n, 2).T
    entries = values[1 + 2 * n :].reshape(-1, 3)
    i, j = entries[:, :2].T.astype(int) - 1
    correlation = np.eye(n)
    correlation[i, j] = correlation[j, i] = entries[:, 2]
    return correlation * np.outer(deviation, deviation), mean.copy()


class QuadraticProgram(NamedTuple):
    """Minimise x'Px/2 + q'x + r subject to lower <= A x <= upper; bounds may be infinite."""

    P: np.ndarray
    q: np.ndarray
    r: float
    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def maros_meszaros(name: str) -> QuadraticProgram:
    """One problem of the Maros-Mészáros set, such as "DUAL1", with dense matrices."""
    data = io.loadmat(data_file("maros_meszaros", f"{name}.mat"))
    P, A = (sparse.csc_matrix(data[key]).toarray().astype(float) for key in "PA")
    q, r, lower, upper = (data[key].astype(float).ravel() for key in "qrlu")
    lower[lower < -1e19], upper[upper > 1e19] = -np.inf, np.inf  # 1e20, less a total
    return QuadraticProgram(P, q, float(r[0]), A, lower, upper)


def mpc(name: str) -> QuadraticProgram:
    """One problem of model-predictive control, such as "LIPMWALK0"."""
    with np.load(data_file("mpc", f"{name}.npz")) as data:
        P, q, G, h = (data[key] for key in "PqGh")
    return QuadraticProgram(P, q, 0.0, G, np.full_like(h, -np.inf), h)


def _features_and_target(name: str) -> tuple[np.ndarray, np.ndarray]:
    table = np.loadtxt(data_file(name, f"{name}.csv"), delimiter=",", skiprows=1)
    return table[:, 1:].copy(), table[:, 0].copy()


def riboflavin() -> tuple[np.ndarray, np.ndarray]:
    """Gene expression (71 by 4088, standardised) and the centred production rate."""
    with np.load(data_file("riboflavin", "riboflavin.npz")) as data:
        return np.ascontiguousarray(standardise(data["X"])), data["y"] - data["y"].mean()


def colon() -> tuple[np.ndarray, np.ndarray]:
    """Gene expression (62 by 2000, standardised) and labels of 1 or -1."""
    A, labels = _features_and_target("colon")
    return standardise(A), 2 * labels - 3


def a1a() -> tuple[np.ndarray, np.ndarray]:
    """Binary census features (1605 by 123, dense) and labels of 1 or -1."""
    return _features_and_target("a1a")


def prostate() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The 67 training rows, prepared as for Table 3.3 of The Elements of Statistical Learning.

    Returns `A`, the centred `b` and `scale`. A solution divided by `scale` is in the book's units.
    """
    table, response = _features_and_target("prostate")
    training = table[:, -1] == 1
    A, b = standardise(table[:, :-1], ddof=1)[training], response[training]
    return standardise(A, ddof=1), b - b.mean(), A.std(axis=0, ddof=1)


class Ratings(NamedTuple):
    """The entries seen of a matrix."""

    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray
    shape: tuple[int, int]


def qaplib(name: str) -> np.ndarray:
    """The two matrices of a quadratic assignment problem."""
    side, *entries = map(int, data_file("qaplib", f"{name}.dat").read_text().split())
    return np.array(entries, float).reshape(2, side, side)


def movielens() -> Ratings:
    """MovieLens ratings less their mean, with users and films numbered from 0 without holes."""
    path = data_file("movielens_latest_small", "ratings.csv")
    user, film, rating = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1, 2)).T
    users, rows = np.unique(user, return_inverse=True)
    films, cols = np.unique(film, return_inverse=True)
    return Ratings(rows, cols, rating - rating.mean(), (len(users), len(films)))
