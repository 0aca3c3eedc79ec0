"""Algorithms 1 to 5 of "Restarting Frank-Wolfe" in plain NumPy, for ½‖Ax − b‖² on a polytope."""

import numpy as np


class Run:
    """x is a convex combination of the rows of `vertices`; `visited` lists every iterate."""

    def __init__(self, A, b, vertices, first):
        self.A, self.b, self.vertices = A, b, vertices
        self.alpha = np.eye(len(vertices))[first]
        self.visited, self.restart_steps = [self.x], []

    @property
    def x(self):
        return self.alpha @ self.vertices

    @property
    def gradient(self):
        return self.A.T @ (self.A @ self.x - self.b)

    def extremes(self):
        scores = self.vertices @ self.gradient
        return np.argmin(scores), np.argmax(np.where(self.alpha > 0, scores, -np.inf))

    def gap(self):
        return self.gradient @ (self.x - self.vertices[self.extremes()[0]])

    def strong_gap(self):
        v, s = self.extremes()
        return self.gradient @ (self.vertices[s] - self.vertices[v])

    def search(self, direction, most):
        return min(-self.gradient @ direction / np.sum((self.A @ direction) ** 2), most)

    def frank_wolfe_step(self):
        v = self.extremes()[0]
        eta = self.search(self.vertices[v] - self.x, 1)
        self.alpha = (1 - eta) * self.alpha
        self.alpha[v] += eta
        self.visited.append(self.x)

    def away_step(self):
        s = self.extremes()[1]
        most = self.alpha[s] / (1 - self.alpha[s])
        eta = self.search(self.x - self.vertices[s], most)
        self.alpha = (1 + eta) * self.alpha
        self.alpha[s] = 0 if eta == most else self.alpha[s] - eta
        self.visited.append(self.x)

    def pairwise_step(self):
        v, s = self.extremes()
        eta = self.search(self.vertices[v] - self.vertices[s], self.alpha[s])
        self.alpha[v] += eta
        self.alpha[s] -= eta
        self.visited.append(self.x)


def algorithm_1(run, gamma):
    threshold = np.exp(-gamma) * run.strong_gap()
    while run.strong_gap() > threshold:
        if run.gap() > threshold / 2:
            run.frank_wolfe_step()
        else:
            run.away_step()


def algorithm_2(run, gammas):
    for gamma in gammas:
        algorithm_1(run, gamma)
        run.restart_steps.append(len(run.visited) - 1)


def algorithm_3(run, gamma):
    threshold = np.exp(-gamma) * run.gap()
    while run.gap() > threshold:
        run.frank_wolfe_step()


def algorithm_4(run, gamma, steps):
    phi = run.gap()
    while len(run.visited) <= steps:
        if run.gap() > phi * np.exp(-gamma):
            run.frank_wolfe_step()
        else:
            phi = run.gap()
            run.restart_steps.append(len(run.visited) - 1)


def algorithm_5(run, steps):
    for _ in range(steps):
        run.frank_wolfe_step()


def classical_away(run, steps):
    for _ in range(steps):
        if run.gap() >= run.strong_gap() - run.gap():
            run.frank_wolfe_step()
        else:
            run.away_step()
