"""Does `OffsetFreeMPC.tuned` hold a plant on the first try? With ofmpc installed:

    python benchmarks/first_try.py [NAME ...]

Each plant differs from its model and meets a disturbance. It runs once with clean sensors and once
with noisy ones. docs/tuning.md has the criteria and the results.
"""

from __future__ import annotations

import os

os.environ.update(dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1"))

import re
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq, least_squares

from closed_loop import simulate
from ofmpc import OffsetFreeMPC
from plants import Model, Plant
from run_examples import tclab_equations


class Trial(NamedTuple):
    model: Model
    plant: Plant
    told: dict[str, Any]  # all that `tuned` is given beside the model
    scenario: dict[str, Any]  # for `simulate`


def equations(
    F: Callable[..., Any], h: Callable[..., Any], dt: float, substeps: int = 2, **options: Any
) -> tuple[Model, Plant]:
    """A model with F's default parameters, and a plant that takes them from w."""
    model = Model.from_ode(lambda x, u, d: F(x, u), lambda x, u, d: h(x), dt=dt, **options)
    plant = Plant.from_ode(
        lambda x, u, w: F(x, u, *w), lambda x, u, w: h(x), dt=dt, substeps=substeps
    )
    return model, plant


def heaters() -> Trial:
    """APMonitor's Temperature Control Lab. Only the plant's sensors lag, and the room cools."""
    model = Model.from_ode(tclab_equations, lambda x, u, d: x, dt=5, nx=2, nu=2, u_bounds=(0, 100))
    plant = Plant.from_ode(
        lambda x, u, w: [*tclab_equations(x[:2], u, w), *(x[:2] - x[2:]) / 15],
        lambda x, u, w: x[2:],
        dt=5,
    )
    told = dict(x0=[23, 23], u0=[0, 0], tolerance=1, noise=0.15)
    w = [[11.5, 0.9, 23]] * 120 + [[11.5, 0.9, 19]] * 180
    return Trial(model, plant, told, dict(x0=[23] * 4, setpoint=[45, 35], disturbance=w))


def wood_berry() -> Trial:
    """Wood and Berry's column (1973): four lags with dead times, in minutes. The feed steps."""

    def column(gains: Any, lags: Any) -> tuple[Any, Any, Any]:
        """The states are the lags, then the last 7 refluxes, then the last 3 steam flows."""
        A, B, C = np.diag(np.ones(13), -1), np.eye(14)[:, [4, 11]], np.zeros((2, 14))
        A[[0, 1, 2, 3, 4, 11]], poles = 0, np.exp(-1 / np.asarray(lags))
        A[range(4), range(4)], A[range(4), [4, 13, 10, 13]] = poles, gains * (1 - poles)
        C[[0, 0, 1, 1], range(4)] = 1
        return A, B, C

    gains, lags = np.array([12.8, -18.9, 6.6, -19.4]), np.array([16.7, 21, 10.9, 14.4])
    model = Model.from_matrices(*column(gains, lags), u_bounds=(-0.5, 0.5))
    (A, B, C), feed_lags = column(gains * [1.15, 1.1, 0.9, 1.1], 0.9 * lags), np.array([14.9, 13.2])

    def f(x: Any, u: Any, w: Any) -> Any:
        from_feed = x[14:] - np.expm1(-1 / feed_lags) * (w * [3.8, 4.9] - x[14:])
        return [*(A @ x[:14] + B @ u), *from_feed]

    plant = Plant(f, lambda x, u, w: C @ x[:14] + x[14:])
    told = dict(x0=0, u0=0, tolerance=0.2, noise=0.03)
    w = [[0]] * 100 + [[0.34]] * 200
    return Trial(model, plant, told, dict(x0=[0] * 16, setpoint=[0.75, 0], disturbance=w))


def aircraft() -> Trial:
    """Astrom and Murray's vectored-thrust aircraft. It is 10% too heavy, and a side wind rises."""

    def F(x: Any, u: Any, wind: float = 0, mass: float = 4, inertia: float = 0.0475) -> Any:
        (side, thrust), sin, cos = u, np.sin(x[2]), np.cos(x[2])
        across, up = side * cos - thrust * sin + wind, side * sin + thrust * cos - 9.8 * mass
        return [*x[3:], (across - x[3] / 20) / mass, (up - x[4] / 20) / mass, side / 4 / inertia]

    options: Any = dict(nx=6, nu=2, g=lambda u, y: y[:2], u_bounds=([-4, 0], [4, 58.8]))
    told = dict(x0=[0] * 6, u0=[0, 39.2], tolerance=0.2, noise=[0.01, 0.01, 0.005])
    w = [[0, 4.4, 0.0546]] * 70 + [[2, 4.4, 0.0546]] * 150
    scenario = dict(setpoint=[1, 1], disturbance=w)
    return Trial(*equations(F, lambda x: x[:3], 0.1, **options), told, scenario)


def ph() -> Trial:
    """Henson and Seborg's neutralisation (1994). Most of the buffer is lost: the gain doubles."""

    def F(x: Any, u: Any, buffer: float = 0.55, factor: float = 1) -> Any:
        """x is two reaction invariants and the level. Acid and outlet are off by a factor."""
        streams = [(16.6, 3e-3 * factor, 0), (buffer, -0.03, 0.03), (u[0], -3.05e-3, 5e-5)]
        mixing = [sum(q * (feed[i] - x[i]) for q, *feed in streams) / x[2] for i in (0, 1)]
        outflow = factor * 4.5860777 * (x[2] + 11.5) ** 0.607
        return np.array([*mixing, 16.6 + buffer + u[0] - outflow]) / 207

    def h(x: Any) -> Any:
        def charge(pH: float) -> float:
            acid, carbonate = 10 ** (6.35 - pH), 10 ** (pH - 10.25)
            buffered = x[1] * (1 + 2 * carbonate) / (acid + 1 + carbonate)
            return x[0] + buffered + 10 ** (pH - 14) - 10**-pH

        return [brentq(charge, 0, 14)]

    options: Any = dict(nx=3, nu=1, u_bounds=(0, 30), x_bounds=([-0.03, 0, 1], [3e-3, 0.03, 40]))
    told = dict(x0=[-4.32e-4, 5.28e-4, 14], u0=15.6, tolerance=0.2, noise=0.03)
    w = [[0.55, 1.05]] * 120 + [[0.2, 1.05]] * 140
    scenario = dict(setpoint=lambda k: 8.5 if 40 <= k < 80 else 7, disturbance=w)
    return Trial(*equations(F, h, 15, **options), told, scenario)


def glucose() -> Trial:
    """Bergman's minimal model, with Lynch and Bequette's numbers (2002), and a steady meal."""

    def F(x: Any, u: Any, meal: float = 0, p3: float = 5.035e-5, n: float = 5 / 54) -> Any:
        sugar, action, insulin = x
        uptake = 0.028735 * (sugar - 81) + action * sugar
        return [meal - uptake, p3 * (insulin - 15) - 0.028344 * action, u[0] / 12 - n * insulin]

    told = dict(x0=[81, 0, 15], u0=16.667, tolerance=10, noise=2)
    w = [[0, 4.03e-5, 0.102]] * 50 + [[1, 4.03e-5, 0.102]] * 190
    system = equations(F, lambda x: x[:1], 5, nx=3, nu=1, u_bounds=(0, 100))
    return Trial(*system, told, dict(setpoint=81, disturbance=w))


def column_a() -> Trial:
    """Skogestad's column A: 41 stages, and stiff. The feed grows richer."""

    def F(x: Any, u: Any, feed: float = 0.5, alpha: float = 1.5, holdup: float = 0.5) -> Any:
        (L, V), y = u, alpha * x / (1 + (alpha - 1) * x)
        down = np.concatenate([(L + 1) * x[1:21], L * x[21:]]) - V * y[:-1]  # net, between stages
        change = np.diff(np.concatenate([(L + 1 - V) * x[:1], down, (L - V) * x[-1:]]), axis=0)
        change[20] += feed
        return change / holdup

    u0 = [2.70629, 3.20629]
    x0 = least_squares(F, np.linspace(0.01, 0.99, 41), args=(u0,), gtol=1e-15).x
    options: Any = dict(nx=41, nu=2, u_bounds=([1.5, 2], [4.5, 5]), x_bounds=(0, 1))
    told = dict(x0=x0, u0=u0, tolerance=0.002, noise=2e-4)
    w = [[0.5, 1.475, 0.575]] * 20 + [[0.55, 1.475, 0.575]] * 160
    scenario = dict(setpoint=[0.01, 0.99], disturbance=w)
    return Trial(*equations(F, lambda x: x[[0, 40]], 2, 40, **options), told, scenario)


def four_tanks() -> Trial:
    """Johansson's four tanks (2000), with the valves set for a zero in the right half-plane."""

    def F(x: Any, u: Any, pumps: float = 1, leak: float = 0) -> Any:
        speed, first, second = np.sqrt(1962 * x), pumps * 3.14 * u[0], pumps * 3.29 * u[1]
        return [
            (0.43 * first + 0.071 * (speed[2] - speed[0]) - leak) / 28,
            (0.34 * second + 0.057 * (speed[3] - speed[1])) / 32,
            (0.66 * second - 0.071 * speed[2]) / 28,
            (0.57 * first - 0.057 * speed[3]) / 32,
        ]

    options: Any = dict(nx=4, nu=2, u_bounds=(0, 10), x_bounds=(0.01, 30))
    told = dict(x0=[12.6, 13, 4.8, 4.9], u0=3.15, tolerance=0.5, noise=0.05)
    w = [[1.1, 0]] * 80 + [[1.1, 0.5]] * 220
    scenario = dict(setpoint=[13.6, 13.5], disturbance=w)
    return Trial(*equations(F, lambda x: x[:2], 5, **options), told, scenario)


def hot_reactor() -> Trial:
    """Henson and Seborg's exothermic CSTR (1997), on its unstable branch. The jacket is fouled."""

    def F(x: Any, u: Any, feed: float = 350, fouling: float = 1) -> Any:
        (c, T), reaction = x, 7.2e10 * np.exp(-8750 / x[1]) * x[0]
        return [1 - c - reaction, feed - T + 209.2 * reaction + 2.092 * fouling * (u[0] - T)]

    told = dict(x0=[0.5, 350], u0=300, tolerance=1, noise=0.1)
    w = [[350, 0.95]] * 100 + [[353, 0.95]] * 150
    system = equations(F, lambda x: x[1:], 0.05, nx=2, nu=1, u_bounds=(250, 350))
    return Trial(*system, told, dict(setpoint=355, disturbance=w))


class Result(NamedTuple):
    """Over the last fifth of a run, and of the worst channel."""

    error: float  # RMS, in tolerances, as measured
    move: float  # RMS, as a share of the input's range
    troubled: float  # the share of samples that are flagged or have an alert

    def holds(self, noisy: bool) -> bool:
        scale = 10 if noisy else 1
        return self.error < 0.05 * scale and self.move < 0.002 * scale and self.troubled < 0.05


def attempt(trial: Trial, controller: OffsetFreeMPC, noisy: bool, seed: int = 0) -> Result:
    model, plant, told, scenario = trial
    steps, scenario = len(scenario["disturbance"]), {"x0": told["x0"]} | scenario
    noise = told["noise"] if noisy else 0
    run = simulate(plant, controller, steps=steps, noise=noise, seed=seed, **scenario)
    errors = (run.r - run.r_sp) / told["tolerance"]
    moves = np.diff(run.u, axis=0) / np.ptp(model.u_bounds, axis=0)
    troubled = ~run.ok | [bool(alerts) for alerts in run.alerts]
    error, move = (np.sqrt(np.mean(v[-steps // 5 :] ** 2, axis=0)).max() for v in (errors, moves))
    return Result(error, move, troubled[-steps // 5 :].mean())


TRIALS = [heaters, wood_berry, aircraft, ph, glucose, column_a, four_tanks, hot_reactor]

if __name__ == "__main__":
    named = {make.__name__: make for make in TRIALS}
    if not set(sys.argv[1:]) <= set(named):
        sys.exit(f"error: expected any of {list(named)}; got {sys.argv[1:]}")
    print("| plant | peak sensitivity | clean | noisy |\n|---|---|---|---|")
    for name in sys.argv[1:] or named:
        trial = named[name]()
        controller = OffsetFreeMPC.tuned(trial.model, **trial.told)
        cells = [name, re.findall(r"sensitivity is (\d+\.\d+)", str(controller))[0]]
        for noisy in (False, True):
            result = attempt(trial, controller.retuned(), noisy)
            verdict = "" if result.holds(noisy) else f", **fails**, {result.troubled:.0%} troubled"
            cells.append(f"{result.error:.2g}, {result.move:.2%}{verdict}")
        print("| " + " | ".join(cells) + " |", flush=True)
