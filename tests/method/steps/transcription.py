"""Algorithms 1 and 2 in plain NumPy, line by line. It shares nothing with the package.

``oracle(x)`` gives F and a subgradient. ``argmin(center, g, a)`` minimises
``ξ(center, x) + <g, x> + a Ψ(x)`` over Q.
"""

import itertools

import numpy as np


def algorithm_1(oracle, argmin, x0, eps, L, norm=np.linalg.norm):
    y, A, gradients = x0, 0.0, np.zeros_like(x0)
    while True:
        v = argmin(x0, gradients, A)
        for i in itertools.count():
            M = 2**i * L
            a = max(np.roots([M, -1, -A]))
            tau = a / (A + a)
            x = tau * v + (1 - tau) * y
            F, g = oracle(x)
            x_hat = argmin(v, a * g, a)
            y_next = tau * x_hat + (1 - tau) * y
            bound = F + g @ (y_next - x) + M / 2 * norm(y_next - x) ** 2 + eps * tau / 2
            if oracle(y_next)[0] <= bound:
                break
        y, A, L, gradients = y_next, A + a, M / 2, gradients + a * g
        yield y, L


def algorithm_2(oracle, argmin, psi, z, optimal_value, L0):
    eps = (oracle(z)[0] + psi(z) - optimal_value) / 2
    while True:
        for y, L in algorithm_1(oracle, argmin, z, eps, L0):
            yield y, L
            if oracle(y)[0] + psi(y) - optimal_value <= eps:
                break
        z, eps = y, eps / 2
