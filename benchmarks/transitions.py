"""Gaussian transitions beside an ODE solver that is called for each step."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

import ietdmfc as mf
from benchmarks.timing import Row, same, timed
from ietdmfc.base.arrays import Array

STEPS, LOOPED = 10_000, 1000


def transitions() -> Iterator[Row]:
    game = mf.example("paper").require_game()
    times = np.r_[0, np.sort(np.random.default_rng(0).uniform(0, game.T, STEPS))]
    A, B, C, F, D, R, Q_I, Q, Gamma, s, eta = (
        getattr(game, name).item() for name in ("A", "B", "C", "F", "D", "R", "Q_I", "Q", "Gamma", "s", "eta")
    )
    own, total = B * B / R, (B + F) * B / R

    def riccati(_: float, values: Array) -> list[float]:
        P1, P0, G = values
        return [
            own * P1**2 - 2 * A * P1 - Q_I - Q,
            total * P0**2 - (2 * A + C) * P0 - Q_I - Q + Q * Gamma,
            (total * P0 - A) * G + Q_I * s + Q * eta,
        ]

    # Both sides solve the Riccati equations before the clock starts.
    final = [value.item() for value in game.riccati(game.T)]
    feedback = solve_ivp(riccati, (game.T, 0), final, dense_output=True, rtol=1e-12, atol=1e-12).sol

    def step(t: float, values: Array) -> list[float]:
        (P1, P0, G), (Phi_1, Phi_z, base, flow, offset, gain, mean, private, cov) = feedback(t), values
        M_x, M0, L0, L1 = A - own * P1, A + C - total * P0, C - F * B / R * P0, C - F * B / R * P1
        return [
            M0 * Phi_1,
            (M_x + L1) * Phi_z,
            M0 * base - total * G,
            M_x * flow,
            M_x * offset + (M0 - M_x) * base - total * G,
            M_x * gain + (M0 - M_x) * Phi_1,
            M_x * mean + L0 * Phi_1 - L1 * Phi_z,
            M_x * private - L0 * Phi_1,
            2 * M_x * cov + D**2,
        ]

    def loop() -> Array:
        rows = [np.array([1.0, 1.0, 0.0])]
        for span in pairwise(times[: LOOPED + 1]):
            rows.append(
                solve_ivp(step, span, [*rows[-1][:3], 1, 0, 0, 0, 0, 0], rtol=1e-10, atol=1e-13).y[:, -1]
            )
        return np.array(rows[1:])[:, 3:]

    (ours, theirs), (model, looped) = timed(lambda: game.transitions(times), loop, repeat=5)
    parts = (model.flow, model.offset, model.belief_gain, model.design, model.cov)
    same(
        np.hstack([part.reshape(STEPS, -1) for part in parts])[:LOOPED], looped, 1e-8 * np.abs(looped) + 1e-14
    )
    ratio = theirs / LOOPED / (ours / STEPS)
    yield Row("Transitions on 10,000 uneven steps", ratio, "times faster than solve_ivp", at_least=100)
