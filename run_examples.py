"""The paper's experiments, its theorems, and a few more. Each draws a figure and tests its claims.

    python run_examples.py [NAME ...] [--out DIR] [--seed N] [--jobs N] [--list]

An example is a function that sets up a closed loop, runs it, and lists its claims. Its docstring
is printed with them. `KEY`, just below, defines the terms that they all use.

In order: the paper's Example 1, which is the one to read first; its pendulum and CSTR; its
theorems; the parts common to all examples; the examples beyond the paper; and the command line.

To vary one of the paper's experiments, start from docs/experiments.md. To control a plant of your
own, copy the section of `tclab_tuned`. To tune by hand, see `reactor_controller`. To add an example
to the command line, list it in `EXAMPLES`.
"""

from __future__ import annotations

import argparse
import inspect
import io
import json
import os
import subprocess
import sys
import tempfile
import textwrap
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, SupportsFloat

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, solve_discrete_are
from scipy.optimize import brentq

from _numerics import Array, Mask
from closed_loop import Run, has_alerts, simulate, written_whole
from estimators import EKF, MHE
from ofmpc import OffsetFreeMPC, SoftConstraint, sampled_level
from plants import Model, Plant, cstr, pendulum
from stability import (
    Margin,
    SteadyState,
    check,
    cost_decrease,
    matching_steady_state,
    matching_steady_states,
    mismatch_margin,
    radius_map,
    spectral_radius,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["main"]

KEY = """\
OFMPC is the paper's offset-free MPC. TMPC, the tracking MPC, is the same controller, but it does
not estimate the integrating disturbance d. d_s is the d with which model and plant agree at steady
state. A sample is flagged if the estimator, the steady-state target problem (SSTP) or the regulator
failed or had to be relaxed. An alert is the controller's warning of a fault, such as a tracking
error that does not decay as predicted. docs/guide.md explains the other terms."""

PI = np.pi


# Example 1: a scalar plant with wrong parameters -------------------------------------------------


def scalar_mismatch(options: Options) -> Outcome:
    """The paper's Example 1, which is small enough to work by hand.

        plant   x+ = (a + w1) x + (b + w2) u,   y = x + w3
        model   x+ = a x + b (u + d),           y = x

    Both parameters are wrong, and from k = 30 the sensor reads 0.3 too high. On the left, look for
    the measurement to return to the setpoint while the state does not: no controller can remove a
    sensor's bias. On the right is the region of parameter errors in which the loop is stable.
    """
    a, b = 0.8, 0.5
    w1, w2, w3 = 0.05, 0.1, 0.3
    r_sp = 1
    model = Model(lambda x, u, d: a * x + b * (u + d), lambda x, u, d: x, nx=1, nu=1, nd=1)
    plant = Plant(lambda x, u, w: (a + w[0]) * x + (b + w[1]) * u, lambda x, u, w: x + w[2])
    estimator = MHE(model, x0=0, horizon=2, Qw=1, Qd=1, Rv=1)
    controller = OffsetFreeMPC(model, estimator, horizon=1, Q=1, R=1)

    run = simulate(
        plant,
        controller,
        x0=0,
        steps=70,
        setpoint=r_sp,
        disturbance=lambda k: [w1, w2, w3 * (k >= 30)],
    )

    # At steady state y = r_sp. The plant then needs u_s, and d_s makes the model agree.
    u_s = (1 - a - w1) * (r_sp - w3) / (b + w2)
    d_s = (1 - a) * r_sp / b - u_s

    # With N = 1 the regulator is u = u_s - K (x - x_s), where P_f is twice the DARE's solution.
    P_f = 2 * solve_discrete_are(a, b, 1, 1).item()
    K = a * b * P_f / (1 + b**2 * P_f)

    grid = np.meshgrid(np.linspace(-1.6, 0.7, 24), np.linspace(-0.475, 0.475, 20))
    radii = radius_map(plant, controller, r_sp, side_by_side(*grid, 0))
    by_hand = partial(scalar_jury_margin, a, b, K)
    disagreements = np.sum((radii < 1) != (by_hand(*grid) > 0))

    claims = [
        near("The measurement ends on the setpoint", run.y[-1, 0], r_sp, 1e-6),
        near("The state ends off it, by the bias", run.x[-1, 0], r_sp - w3, 1e-6),
        near("The estimate goes to the closed-form d_s", run.d_hat[-1, 0], d_s, 1e-6),
        near("Points where Jury's test and radius differ", disagreements, 0, 0),
        is_true("No sample is flagged", run.ok.all()),
    ]
    draw = partial(draw_scalar, run, d_s, Radii(grid[0], grid[1], radii), by_hand)
    return Outcome({"ofmpc": run}, claims, draw)


def scalar_jury_margin(a: float, b: float, K: float, w1: Array, w2: Array) -> Array:
    """Positive where Example 1's loop is stable, by Jury's test. It uses none of our code.

    Let e = w1 x + w2 u be the model's error in one step, and g = b K. The MHE fits its two samples
    exactly, so b d_hat(k) = e(k-2) and x_hat(k) = x(k) - e(k-1) + e(k-2). The input is
    u = -d_hat - K x_hat. Put into x+ = a x + b u + e, that gives the characteristic polynomial

        z^2 (z - a + g) - w1 (z - 1) (z + 1 + g) + (w2 / b) ((1 + g + a g) z - a (1 + g))

    which is z^3 + c2 z^2 + c1 z + c0.
    """
    g = b * K
    c2 = g - a - w1
    c1 = w2 / b * (1 + g + a * g) - w1 * g
    c0 = (w1 - a * w2 / b) * (1 + g)
    conditions = [1 + c2 + c1 + c0, 1 - c2 + c1 - c0, 1 - c0**2 - np.abs(c1 - c0 * c2)]
    return np.min(conditions, axis=0)


def draw_scalar(
    run: Run, d_s: float, radii: Radii, by_hand: Callable[[Array, Array], Array], figure: Figure
) -> None:
    """The measurement, the state and the estimate of d; and the stable region, found both ways."""
    figure.set_size_inches(10, 5)
    panels = figure.subplot_mosaic([["y", "region"], ["d", "region"]])

    panels["y"].plot(run.y, "C0-", label="measurement $y$")
    panels["y"].plot(run.x, "C1--", label="plant's state $x$")
    panels["y"].plot(run.r_sp, "k:", label="setpoint, and final $d_s$")
    panels["y"].set(xlabel="sample $k$", ylabel="$y$ and $x$")
    panels["d"].plot(run.d_hat, "C4-.", label="estimate of $d$")
    panels["d"].axhline(d_s, color="k", linestyle=":")
    panels["d"].set(xlabel="sample $k$", ylabel="disturbance $d$")

    axes = panels["region"]
    w1, w2 = np.meshgrid(np.linspace(-1.65, 0.75, 400), np.linspace(-0.55, 0.5, 400))
    axes.contourf(w1, w2, by_hand(w1, w2), [0, np.inf], colors="0.85")
    axes.fill([], [], color="0.85", label="stable by Jury's test")
    stable = radii.values < 1
    axes.plot(radii.w1[stable], radii.w2[stable], "C2.", markersize=3, label="spectral radius < 1")
    axes.plot(*run.w[0, :2], "*", color="gold", mec="k", markersize=14, label="the run on the left")
    axes.set(xlabel="error $w_1$ in $a$", ylabel="error $w_2$ in $b$")
    figure.legend(loc="outside lower center", ncols=4)


# The pendulum (Section 8.1) ----------------------------------------------------------------------

UPRIGHT = (0, 0)  # (angle, velocity)
HANGING = (PI, 0)
PENDULUM_STEPS = 360


def pendulum_nominal(options: Options) -> Outcome:
    """The first experiment of Section 8.1: the plant has the model's parameters.

    The pendulum swings up, goes to the horizontal at k = 120, and meets a torque of 3 at k = 240.
    Look at the angle: both controllers reach both setpoints, but only OFMPC comes back after the
    torque. TMPC settles far from the setpoint, and there its estimate of the velocity is not zero.
    """
    scenario = pendulum_scenario(air_resistance=0, gain_error=0)

    runs = compare_on_pendulum(scenario)

    claims = [
        below("OFMPC has no offset after the torque", error(runs.ofmpc)[-1], 1e-3),
        below("TMPC has no offset before the torque", error(runs.tmpc)[239], 1e-3),
        near("TMPC ends far from pi/2, at angle", runs.tmpc.y[-1, 0], 4.869, 1e-3),
        near("TMPC's steady-state velocity estimate", runs.tmpc.x_hat[-1, 1], -1.05, 5e-3),
    ]
    return runs.outcome(claims)


def pendulum_mismatch(options: Options) -> Outcome:
    """The second experiment of Section 8.1: the pendulum's model is wrong.

    The plant has air resistance, which the model lacks, and a motor gain of 7 where the model has
    5. It swings up to angle 0, goes to the horizontal at k = 120, and meets a torque of 3 at
    k = 240. TMPC has an offset from the horizontal even before the torque, and OFMPC has none.

    Look at the third panel: the estimate of d goes to d_s = 13/7 and not to the true 3. At steady
    state, gravity's torque is 1, so the plant has 1 + 7 u + 3 = 0 and the model 1 + 5 u + d = 0.
    Hence u = -4/7, and d compensates for the wrong gain as well as for the torque.
    """
    scenario = pendulum_scenario(air_resistance=1, gain_error=2)

    runs = compare_on_pendulum(scenario)

    claims = [
        below("OFMPC has no offset at the end", error(runs.ofmpc)[-1], 1e-3),
        near("d_s = -2/7 before the torque", runs.steady.d[239, 0], -2 / 7, 1e-7),
        near("d_s = 13/7 after the torque", runs.steady.d[-1, 0], 13 / 7, 1e-7),
        near("OFMPC's estimate goes to d_s", runs.ofmpc.d_hat[-1, 0], 13 / 7, 1e-3),
        near("TMPC has offset: its angle at k = 239", runs.tmpc.y[239, 0], 1.192, 1e-3),
        near("TMPC ends at angle", runs.tmpc.y[-1, 0], 4.121, 1e-3),
    ]
    return runs.outcome(claims)


def pendulum_noise(options: Options) -> Outcome:
    """The third experiment of Section 8.1: the torque is a random walk, and the sensor is noisy.

    The model lacks the plant's air resistance, and has a motor gain of 5 in place of 7. Look for
    OFMPC's estimate of d to follow the drifting d_s, so that the angle stays near its setpoint.
    TMPC drifts away from it.
    """
    rng = np.random.default_rng(options.seed)
    torque = random_walk(rng, deviation=0.1, limit=3, steps=PENDULUM_STEPS)
    noise = rng.normal(0, 0.01, PENDULUM_STEPS)
    scenario = pendulum_scenario(air_resistance=1, gain_error=2, torque=torque, noise=noise)

    runs = compare_on_pendulum(scenario)

    claims = [
        below("OFMPC tracks: RMS error, last 200", rms(runs.ofmpc, 200), 0.1),
        above("TMPC does not: RMS error, last 200", rms(runs.tmpc, 200), rms(runs.ofmpc, 200)),
    ]
    return runs.outcome(claims)


def pendulum_oscillating(options: Options) -> Outcome:
    """The fourth experiment of Section 8.1: the pendulum is to hang still under a periodic torque.

    The model lacks the plant's air resistance, and has a motor gain of 5 in place of 7. OFMPC
    oscillates about the setpoint, and TMPC about an angle far from it. Look for the estimate of d
    to lag behind d_s, because the model takes d to be constant. An alert reports the oscillation,
    and `pendulum-periodic` removes it with a periodic disturbance model.
    """
    torque = oscillating_torque(PENDULUM_STEPS)
    scenario = pendulum_scenario(air_resistance=1, gain_error=2, torque=torque, setpoint=PI)

    runs = compare_on_pendulum(scenario)

    claims = [
        near("OFMPC stays close: RMS error, last 100", rms(runs.ofmpc, 100), 0.168, 1e-3),
        near("TMPC does not: RMS error, last 100", rms(runs.tmpc, 100), 1.23, 5e-3),
    ]
    return runs.outcome(claims)


def pendulum_controller(
    model: Model, *, x0: Sequence[float] = HANGING, **options: Any
) -> OffsetFreeMPC:
    """The paper's OFMPC. The `options` go to its estimator, and `state_only=True` gives TMPC."""
    estimator = MHE(model, x0=x0, horizon=5, Qw=[1e-3, 1e-6], Qd=1, Rv=1, **options)
    return OffsetFreeMPC(model, estimator, horizon=20, Q=1, R=1e-2, S=1e2, terminal_level=0.4364)


def pendulum_scenario(
    *,
    air_resistance: float,
    gain_error: float,
    torque: ArrayLike | None = None,
    noise: ArrayLike = 0,
    setpoint: ArrayLike | None = None,
) -> Scenario:
    """The pendulum from hanging. The setpoint and the torque are the paper's, unless given."""
    k = np.arange(PENDULUM_STEPS)
    if setpoint is None:
        setpoint = np.select([k < 5, k < 120], [PI, 0], PI / 2)  # hanging, upright, horizontal
    if torque is None:
        torque = np.where(k < 240, 0, 3)

    w = pendulum_w(air_resistance=air_resistance, gain_error=gain_error, torque=torque, noise=noise)
    return Scenario(x0=HANGING, steps=PENDULUM_STEPS, setpoint=setpoint, w=w)


def pendulum_w(
    *,
    air_resistance: ArrayLike = 0,
    gain_error: ArrayLike = 0,
    torque: ArrayLike = 0,
    noise: ArrayLike = 0,
) -> Array:
    """The pendulum plant's parameters and disturbances, as the paper's w = (w1, w2, w3, w4)."""
    return side_by_side(air_resistance, gain_error, torque, noise)


def oscillating_torque(steps: int) -> Array:
    k = np.arange(steps)
    return 1 - np.cos(2 * PI * k / 50)


def compare_on_pendulum(scenario: Scenario) -> Comparison:
    model, plant = pendulum()
    return compare(plant, partial(pendulum_controller, model), scenario)


# The CSTR (Section 8.2) --------------------------------------------------------------------------

CSTR_START = (0.9831, 0.3918)  # a cold steady state, at which hardly anything reacts
CSTR_STEPS = 600
PRINTED_CSTR_LEVEL = 6.5154e-16  # the terminal level c_f that Section 8.2 gives


def cstr_nominal(options: Options) -> Outcome:
    """The first experiment of Section 8.2: the plant has the model's parameters.

    The stirred-tank reactor (CSTR) goes from a cold start to an unstable steady state at
    temperature 0.65, and the coolant turns colder at k = 300. Look at the temperature: both
    controllers reach the setpoint, but only OFMPC comes back to it. Without mismatch, its estimate
    of d goes to the coolant's true change.
    """
    scenario = cstr_scenario(feed_error=0, activation_error=0)

    runs = compare_on_cstr(scenario, options)

    claims = [
        below("OFMPC has no offset after the step", error(runs.ofmpc)[-1], 1e-5),
        near("OFMPC finds the coolant's change", runs.ofmpc.d_hat[-1, 0], -0.05, 1e-5),
        below("TMPC has no offset before the step", error(runs.tmpc)[299], 1e-4),
        near("TMPC ends low by", 0.65 - runs.tmpc.y[-1, 0], 0.16, 5e-3),
    ]
    return runs.outcome(claims)


def cstr_mismatch(options: Options) -> Outcome:
    """The second experiment of Section 8.2: the model of the stirred-tank reactor is wrong.

    The plant's feed is 5% leaner than the model's, and its activation energy is 5.05 in place of 5.
    It starts cold, and the coolant turns colder at k = 300. Look for OFMPC to end without offset,
    at the price of a spike in temperature near k = 170. TMPC gets no higher than about 0.5.
    """
    scenario = cstr_scenario(feed_error=-0.05, activation_error=-0.05)

    runs = compare_on_cstr(scenario, options)

    claims = [
        below("OFMPC has no offset at the end", error(runs.ofmpc)[-1], 1e-4),
        near("d_s before the step", runs.steady.d[299, 0], -0.0322583, 1e-7),
        near("d_s after the step", runs.steady.d[-1, 0], -0.0882677, 1e-7),
        near("OFMPC's temperature spikes around k =", runs.ofmpc.y.argmax(), 170, 10),
        near("TMPC's temperature peaks at", peak_temperature(runs.tmpc), 0.5, 1e-3),
    ]
    return runs.outcome(claims)


def cstr_noise(options: Options) -> Outcome:
    """The third experiment of Section 8.2: the coolant drifts at random, and the sensor is noisy.

    The reactor has a leaner feed and a higher activation energy than its model. Look for OFMPC to
    hold the temperature near its setpoint after the start-up, while TMPC stays far below it.
    """
    rng = np.random.default_rng(options.seed)
    coolant = random_walk(rng, deviation=1e-3, limit=0.05, steps=CSTR_STEPS)
    noise = rng.normal(0, 1e-3, CSTR_STEPS)
    scenario = cstr_scenario(feed_error=-0.05, activation_error=-0.05, coolant=coolant, noise=noise)

    runs = compare_on_cstr(scenario, options)

    claims = [
        below("OFMPC tracks: RMS error, last 200", rms(runs.ofmpc, 200), 0.03),
        above("TMPC does not: RMS error, last 200", rms(runs.tmpc, 200), rms(runs.ofmpc, 200)),
    ]
    return runs.outcome(claims)


def cstr_oscillating(options: Options) -> Outcome:
    """The fourth experiment of Section 8.2: the setpoint is a sinusoid between 0.6 and 0.7.

    The reactor has a leaner feed and a higher activation energy than its model, and the coolant
    turns colder at k = 300. TMPC stays cold. The paper says that OFMPC "closely follows the
    setpoint". Look for it to follow 10 samples late, because it assumes a constant setpoint over
    its horizon. That delay leaves a peak error of 0.05, which `cstr-preview` reduces.
    """
    setpoint = oscillating_setpoint(CSTR_STEPS)
    scenario = cstr_scenario(feed_error=-0.05, activation_error=-0.05, setpoint=setpoint)

    runs = compare_on_cstr(scenario, options)

    # The Fourier coefficient at the setpoint's frequency, over the last two periods.
    k = np.arange(CSTR_STEPS)[-180:]
    phasor = np.exp(-2j * PI * k / 90)
    response = (runs.ofmpc.y[k, 0] @ phasor) / (setpoint[k] @ phasor)

    claims = [
        above("OFMPC follows: amplitude over setpoint's", abs(response), 1),
        near("OFMPC lags, by this many samples", -np.angle(response) * 90 / (2 * PI), 10, 1),
        near("That lag's RMS error, last 200", rms(runs.ofmpc, 200), 0.028, 1e-3),
        below("TMPC's temperature stays low", peak_temperature(runs.tmpc), 0.52),
    ]
    return runs.outcome(claims)


def cstr_controller(
    model: Model, *, state_only: bool = False, printed_level: bool = False
) -> OffsetFreeMPC:
    """The paper's OFMPC, or with `state_only` its TMPC.

    The terminal level that the paper prints is at machine precision, so by default the level is
    sampled over the paper's ranges of the setpoint and of d. `printed_level` restores the paper's.
    """
    estimator = MHE(
        model, x0=CSTR_START, horizon=150, Qw=1e-4, Qd=1e-2, Rv=1, state_only=state_only
    )
    new_controller = partial(
        OffsetFreeMPC, model, estimator, horizon=150, Q=[1e-3, 1], R=1e-3, S=1, u0=0.8305
    )
    if printed_level:
        return new_controller(terminal_level=PRINTED_CSTR_LEVEL)

    setpoints = np.linspace(0.6, 0.7, 3)
    disturbances = np.linspace(-0.1, 0.1, 3)
    level = sampled_level(new_controller(), setpoints, disturbances)
    return new_controller(terminal_level=2 / 3 * level)  # a margin for targets between the points


def cstr_scenario(
    *,
    feed_error: float,
    activation_error: float,
    coolant: ArrayLike | None = None,
    noise: ArrayLike = 0,
    setpoint: ArrayLike = 0.65,
) -> Scenario:
    """The CSTR from its cold start. The coolant takes the paper's step, unless it is given."""
    k = np.arange(CSTR_STEPS)
    if coolant is None:
        coolant = np.where(k < 300, 0, -0.05)

    w = cstr_w(
        feed_error=feed_error, activation_error=activation_error, coolant=coolant, noise=noise
    )
    return Scenario(x0=CSTR_START, steps=CSTR_STEPS, setpoint=setpoint, w=w)


def cstr_w(
    *,
    feed_error: ArrayLike = 0,
    activation_error: ArrayLike = 0,
    coolant: ArrayLike = 0,
    noise: ArrayLike = 0,
) -> Array:
    """The CSTR plant's parameters and disturbances, as the paper's w = (w1, w2, w3, w4).

    Its feed concentration is 1 + w1, its activation energy M - w2, and its coolant's temperature
    x_c + w3. The measurement noise is w4.
    """
    return side_by_side(feed_error, activation_error, coolant, noise)


def oscillating_setpoint(steps: int) -> Array:
    k = np.arange(steps)
    return 0.65 + 0.05 * np.sin(2 * PI * k / 90)


def peak_temperature(run: Run) -> float:
    _, temperature = run.x.T
    return temperature.max()


def compare_on_cstr(scenario: Scenario, options: Options) -> Comparison:
    model, plant = cstr()
    new_controller = partial(cstr_controller, model, printed_level=options.printed_level)
    return compare(plant, new_controller, scenario)


# Theorem 4: the optimal cost is a Lyapunov function ----------------------------------------------

COST_DECREASE_RTOL = 1e-6  # allows for the solver's error in the optimal cost V_N, relative to V_N
SHORT_N, LONG_N = 10, 20  # two horizons to compare, of which the longer is the paper's


def theory_nominal(options: Options) -> Outcome:
    """Theorem 4: with an exact model, the optimal cost V_N decreases by at least the stage cost.

    The plant is the pendulum's own model, and swings up from hanging. On the left, look for the
    decrease in V_N to lie on or above the stage cost at each sample. On the right is the feasible
    set, where the theorem applies: the states from which the terminal set can be reached in N
    steps. The longer horizon has the larger feasible set, and only that one includes hanging.
    """
    model, _ = pendulum()
    swing_up = Scenario(x0=HANGING, steps=80, setpoint=0, w=pendulum_w())

    with quiet_simulation():
        run = swing_up.simulate(exact_pendulum(), pendulum_controller(model))
    decrease, stage_cost = cost_decrease(run)
    relative_slack = (decrease - stage_cost) / run.cost[:-1]

    angles, velocities = np.meshgrid(np.arange(-5, 6) * PI / 4, np.arange(-8, 9))
    states = side_by_side(angles, velocities).reshape(-1, 2)
    short = can_reach_terminal_set(SHORT_N, states)
    long = can_reach_terminal_set(LONG_N, states)
    hanging = np.all(states == HANGING, axis=1)

    claims = [
        above(
            "Minimum of (decrease - stage cost) / V_N", relative_slack.min(), -COST_DECREASE_RTOL
        ),
        below("V_N at the end, over V_N at the start", run.cost[-1] / run.cost[0], 1e-6),
        is_true("No sample is flagged", run.ok.all()),
        is_true(f"N = {LONG_N} is feasible wherever N = {SHORT_N} is", long[short].all()),
        is_true(f"From hanging, only N = {LONG_N} is feasible", (long & ~short)[hanging].any()),
    ]
    return Outcome({"ofmpc": run}, claims, partial(draw_nominal, run, states, short, long))


def exact_pendulum() -> Plant:
    """The pendulum's model as a plant. Of its w, only the torque and the sensor's noise act."""
    model, _ = pendulum()

    def f(x: Array, u: Array, w: Array) -> Array:
        _, _, torque, _ = w
        return model.step(x, u, np.array([torque]))

    def h(x: Array, u: Array, w: Array) -> Array:
        _, _, _, noise = w
        return x[:1] + noise

    return Plant(f, h)


def can_reach_terminal_set(horizon: int, states: Array) -> Mask:
    """For each state, whether the regulator finds a feasible solution for the upright target."""
    model, _ = pendulum()
    controller = pendulum_controller(model).retuned(horizon=horizon)
    upright = controller.solve_target(0)
    plans = [controller.solve_regulator(x, u_prev=0, target=upright) for x in states]
    return np.array([plan.status == "ok" for plan in plans])


def draw_nominal(run: Run, states: Array, short: Mask, long: Mask, figure: Figure) -> None:
    """The costs over time, and the two feasible sets with the swing-up's trajectory."""
    figure.set_size_inches(10, 4.8)
    cost_axes, state_axes = figure.subplots(1, 2)

    decrease, stage_cost = cost_decrease(run)
    cost_axes.plot(run.cost, "k-.", label="optimal cost $V_N$")
    cost_axes.plot(decrease, "C0-", label="its decrease in one sample")
    cost_axes.plot(stage_cost, "C1--", label="stage cost")
    cost_axes.set(xlabel="sample $k$", ylabel="cost", yscale="log")

    state_axes.plot(*states[~long].T, ".", color="0.7", markersize=3, label="infeasible")
    state_axes.plot(*states[long].T, "C2o", fillstyle="none", label=f"feasible with $N$ = {LONG_N}")
    state_axes.plot(*states[short].T, "C3+", label=f"feasible with $N$ = {SHORT_N}")
    state_axes.plot(*run.x.T, "k-", linewidth=1, label="the swing-up")
    state_axes.set(xlabel="angle $x_1$", ylabel="velocity $x_2$")
    figure.legend(loc="outside lower center", ncols=4)


# Theorem 5: small noise, small error -------------------------------------------------------------

NOISE_AMPLITUDES = (1e-5, 1e-4, 1e-3)  # small enough for a linear response, which 1e-2 may not be
NOISE_ENDS = 80  # the first sample without noise


def theory_robust(options: Options) -> Outcome:
    """Theorem 5: with an exact model, a small noise leaves a small error.

    The plant is the pendulum's own model, upright. Until k = 80 its sensor is noisy and its torque
    is a random walk, with the same random numbers at three amplitudes. Look for three curves of one
    shape, each ten times the last. When the noise ends the error decays to zero, although the
    torque keeps its last value. That the error is proportional to the noise is our observation: the
    theorem bounds it only by some increasing function of the noise.
    """
    model, _ = pendulum()
    steps = 200
    rng = np.random.default_rng(options.seed)
    unit_noise, unit_increments = rng.uniform(-1, 1, (2, steps)) * (np.arange(steps) < NOISE_ENDS)

    runs = {}
    for scale in NOISE_AMPLITUDES:
        w = pendulum_w(torque=np.cumsum(scale * unit_increments), noise=scale * unit_noise)
        scenario = Scenario(x0=UPRIGHT, steps=steps, setpoint=0, w=w)
        with quiet_simulation():
            runs[scale] = scenario.simulate(
                exact_pendulum(), pendulum_controller(model, x0=UPRIGHT)
            )

    angles = np.abs([run.x[:, 0] for run in runs.values()])
    peaks = angles.max(axis=1)
    gains = peaks / NOISE_AMPLITUDES
    claims = [
        near("Peak error / noise amplitude: max / min", gains.max() / gains.min(), 1, 0.01),
        below("Error of the last 20, over its peak", np.max(angles[:, -20:].T / peaks), 1e-3),
        is_true("No sample is flagged", all(run.ok.all() for run in runs.values())),
    ]
    labelled = {f"noise-{scale:g}": run for scale, run in runs.items()}
    return Outcome(labelled, claims, partial(draw_robust, angles))


def draw_robust(angles: Array, figure: Figure) -> None:
    """The absolute error over time. `angles` has a row for each amplitude of the noise."""
    figure.set_size_inches(8, 4.8)
    axes = figure.subplots()

    axes.axvspan(0, NOISE_ENDS, color="0.92", label="while the noise lasts")
    for scale, angle, style in zip(NOISE_AMPLITUDES, angles, ["C0-", "C1--", "C2-."], strict=True):
        axes.plot(angle, style, label=f"amplitude {scale:g}")
    axes.set(xlabel="sample $k$", ylabel="absolute error $|x_1|$", yscale="log", ylim=(1e-10, 1))
    legend_below(figure, axes, ncols=4)


# Theorem 6: under mismatch, only the disturbance's changes leave an error ------------------------

TORQUE_RATES = (1e-4, 1e-3, 1e-2)  # values of `rate` in the ramp torque = level + rate * k
TORQUE_LEVELS = (0.0, 0.5, 1.0)  # values of `level`, the ramp's torque at k = 0
MIDDLE_RATE = TORQUE_RATES[1]


def theory_mismatch(options: Options) -> Outcome:
    """Theorem 6, the main result: the error depends on the disturbance's rate, not on its level.

    The pendulum is upright, with air resistance that the model lacks and a motor gain of 7 where
    the model has 5. Its torque is level + rate * k. On the left, look for OFMPC's offset to be
    proportional to the rate, with the slope of a linear calculation. In the middle, that offset is
    independent of the level, while TMPC's grows with it. On the right is the setpoint 1 / sqrt(k)
    of Section 2, which is never constant: the error decays like the setpoint's increments, and so
    faster than the setpoint itself.
    """
    by_rate = [abs(under_growing_torque(level=0, rate=rate)) for rate in TORQUE_RATES]
    ofmpc = [abs(under_growing_torque(level, MIDDLE_RATE)) for level in TORQUE_LEVELS]
    tmpc = [
        abs(under_growing_torque(level, MIDDLE_RATE, state_only=True)) for level in TORQUE_LEVELS
    ]
    slope = linear_error_per_rate(motor_gain=7)

    model, plant = pendulum()
    k = np.arange(1, 401)
    w = pendulum_w(air_resistance=1, gain_error=2)
    scenario = Scenario(x0=(1, 0), steps=k.size, setpoint=1 / np.sqrt(k), w=w)
    with quiet_simulation():
        run = scenario.simulate(plant, pendulum_controller(model, x0=(1, 0)))

    # Fit error = c k^power through k = 200 and 400. The setpoint's increments decay as k^-1.5.
    power = np.log2(error(run)[399] / error(run)[199])
    claims = [
        near(f"Error / rate, at a rate of {rate:g}", offset / rate, slope, 1e-3)
        for rate, offset in zip(TORQUE_RATES, by_rate, strict=True)
    ]
    claims += [
        near("OFMPC: error at level 1 over level 0", ofmpc[-1] / ofmpc[0], 1, 0.01),
        above("TMPC: error at level 1 over level 0", tmpc[-1] / tmpc[0], 4),
        near("Setpoint 1/sqrt(k): error as a power of k", power, -1.5, 0.1),
    ]
    errors = RampErrors(by_rate, slope, ofmpc, tmpc)
    return Outcome({"ofmpc": run}, claims, partial(draw_mismatch, errors, run))


class RampErrors(NamedTuple):
    """The absolute errors that remain under the ramp torque = level + rate * k."""

    by_rate: list[float]  # OFMPC's error at level 0, for each of TORQUE_RATES
    slope: float  # error / rate, from the linear calculation
    ofmpc: list[float]  # OFMPC's error at MIDDLE_RATE, for each of TORQUE_LEVELS
    tmpc: list[float]  # TMPC's error at MIDDLE_RATE, for each of TORQUE_LEVELS


def under_growing_torque(level: float, rate: float, *, state_only: bool = False) -> float:
    """The mismatched, upright pendulum's angle after 200 samples of torque = level + rate * k."""
    model, plant = pendulum()
    k = np.arange(200)
    w = pendulum_w(air_resistance=1, gain_error=2, torque=level + rate * k)
    scenario = Scenario(x0=UPRIGHT, steps=k.size, setpoint=0, w=w)
    controller = pendulum_controller(model, x0=UPRIGHT, state_only=state_only)
    with quiet_simulation():
        return scenario.simulate(plant, controller).y[-1, 0]


# The pendulum's model, linearised upright: s+ = A_S s + B_S u for s = (angle, velocity, d).
A_S = np.array([[1, 0.1, 0], [0.1, 1, 0.1], [0, 0, 1]])
B_S = np.array([0, 0.5, 0])


def linear_error_per_rate(motor_gain: float) -> float:
    """The linearised loop's offset under the ramp torque = k. It uses none of our solvers.

    The plant settles at a constant angle e, so its input must fall by 1 / motor_gain at each
    sample. The MHE then sees a constant angle and that input ramp. The offset is the one value of
    e at which the control law, given the MHE's estimate, continues the ramp.
    """
    inputs = -np.arange(-5, 1) / motor_gain  # the MHE's five past inputs, and the present one
    u_prev, u = inputs[-2:]
    K = linear_regulator_gain()

    def input_residual(e: float) -> float:
        angle, velocity, d = linear_mhe(inputs[:-1], y=np.full(5, e))
        u_s = -d / 5  # the SSTP's solution: 5 u_s + d = 0 when upright
        u_law = u_s - K @ [angle, velocity, u_prev - u_s]
        return u_law - u

    return affine_root(input_residual)


def linear_mhe(u: Array, y: Array) -> Array:
    """The paper's MHE on the linearised model: (angle, velocity, d) by weighted least squares."""
    T = len(u)
    s = np.split(np.eye(3 * (T + 1)), T + 1)  # s[j] picks s(j) out of all the unknowns
    weights = np.array([1e-3, 1e-6, 1]) ** -0.5  # diag(Qw, Qd)^(-1/2)

    process_rows = [weights[:, None] * (s[j + 1] - A_S @ s[j]) for j in range(T)]
    process_values = [weights * B_S * u[j] for j in range(T)]
    measurement_rows = [s[j][:1] for j in range(T)]

    rows = np.vstack(process_rows + measurement_rows)
    values = np.concatenate([*process_values, y])
    unknowns, *_ = np.linalg.lstsq(rows, values, rcond=None)
    return s[T] @ unknowns


def linear_regulator_gain() -> Array:
    """K in u - u_s = -K (x - x_s, u_prev - u_s): N steps of the Riccati recursion from P_f = 2P."""
    N = 20
    R, S = 1e-2, 1e2
    A = block_diag(A_S[:2, :2], 0)
    B = np.array([[0], [0.5], [1]])
    Q = np.diag([1, 1, S])
    cross = np.array([[0], [0], [-S]])  # the cross term of the move penalty S (u - u_prev)^2

    P = 2 * solve_discrete_are(A, B, Q, [[R + S]], e=np.eye(3), s=cross)
    for _ in range(N):
        K = (cross.T + B.T @ P @ A) / (R + S + B.T @ P @ B)
        P = Q + A.T @ P @ A - (cross + A.T @ P @ B) @ K
    return K[0]


def draw_mismatch(errors: RampErrors, run: Run, figure: Figure) -> None:
    """The error against the torque's rate, against its level, and in time for r_sp = 1/sqrt(k)."""
    figure.set_size_inches(11, 4.4)
    rate_axes, level_axes, time_axes = figure.subplots(1, 3)

    linear = errors.slope * np.array(TORQUE_RATES)
    rate_axes.loglog(TORQUE_RATES, linear, "k:", label="linear calculation")
    rate_axes.loglog(TORQUE_RATES, errors.by_rate, "C0o")
    rate_axes.set(xlabel="torque's rate, at level 0", ylabel="absolute error")

    level_axes.semilogy(TORQUE_LEVELS, errors.ofmpc, "C0o-", label="OFMPC")
    level_axes.semilogy(TORQUE_LEVELS, errors.tmpc, "C1s-.", label="TMPC")
    level_axes.set(xlabel=f"torque's level, at rate {MIDDLE_RATE:g}", ylabel="absolute error")

    k = np.arange(1, len(run.u) + 1)
    setpoint = run.r_sp[:, 0]
    time_axes.loglog(k[1:], error(run)[1:], "C0-")  # the first error is 0, which has no logarithm
    time_axes.loglog(k, setpoint, "C2--", label="setpoint $1/\\sqrt{k}$")
    time_axes.loglog(k[1:], -np.diff(setpoint), "C4", dashes=(1, 1, 5, 1), label="its change")
    time_axes.set(xlabel="sample $k$", ylabel="absolute error", ylim=(3e-5, 2))
    figure.legend(loc="outside lower center", ncols=5)


# Example 2: a soft constraint needs a back-off ---------------------------------------------------


def theory_backoff(options: Options) -> Outcome:
    """The paper's Example 2: without a back-off there is no terminal law, and with one there is.

    The plant is x+ = x + u + d, with the soft constraint x <= 1 and unit weights. A back-off keeps
    the target that far inside the constraint. The proof of stability needs a terminal control law
    (Assumption 4): an input with which the terminal cost V_f = p_f (x - x_s)^2 decreases by at
    least the stage cost l.

    Each curve is F = min over u of l + V_f(x+) - V_f(x), so Assumption 4 fails where F > 0. Look
    just right of a target that lies on the constraint: the penalty grows linearly there, and V_f
    can decrease only quadratically.
    """
    q = r = w = 1
    P = (1 + np.sqrt(5)) / 2  # solves the scalar DARE P = q + P - P^2 / (r + P)
    p_f = 2 * P
    c_tilde = q - p_f**2 / (r + p_f)  # the paper misprints this: see docs/results.md

    on_limit = integrator_controller(backoff=0)
    backed_off = integrator_controller(backoff=1)
    without = partial(decrease_violation, on_limit, 1)
    with_backoff = partial(decrease_violation, backed_off, 0)

    dx = np.linspace(-1, 1, 81)
    curve_without = [without(distance) for distance in dx]
    curve_with = [with_backoff(distance) for distance in dx]
    fails_up_to = brentq(without, 0.1, 1)

    claims = [
        above("No back-off: F at x - x_s = 0.01", without(0.01), 0),
        near("No back-off: F > 0 up to x - x_s =", fails_up_to, w / abs(c_tilde), 1e-4),
        near("No back-off: the terminal level is", sampled_level(on_limit, [1]), 0, 0),
        is_true("No back-off: check() fails Assumption 4", not terminal_law_exists(on_limit, 1)),
        below("Back-off: the largest F is", max(curve_with), 1e-9),
        near("Back-off: the terminal level is p_f", sampled_level(backed_off, [0]), p_f, 1e-4),
        is_true("Back-off: check() passes Assumption 4", terminal_law_exists(backed_off, 0)),
    ]
    return Outcome({}, claims, partial(draw_backoff, dx, curve_without, curve_with))


def integrator_controller(backoff: float) -> OffsetFreeMPC:
    """With N = 1 and no terminal constraint, V_N is the minimum over u of l + V_f(x+)."""
    model = Model(lambda x, u, d: x + u + d, lambda x, u, d: x, nx=1, nu=1, nd=1, vectorized=True)
    limit = SoftConstraint(lambda u, y: y - 1, weight=1, backoff=backoff)
    estimator = EKF(model, x0=0, Qw=1, Qd=1, Rv=1)
    return OffsetFreeMPC(model, estimator, horizon=1, Q=1, R=1, soft=limit, terminal_level=None)


def decrease_violation(controller: OffsetFreeMPC, r_sp: float, dx: float) -> float:
    """The paper's F at x = x_s + dx, minimised over u: l(x, u) + V_f(x+) - V_f(x)."""
    target = controller.solve_target(r_sp)
    p_f = controller.terminal_ingredients(target).P_f[0, 0]
    plan = controller.solve_regulator(target.x + dx, u_prev=0, target=target)
    return plan.cost - p_f * dx**2


def terminal_law_exists(controller: OffsetFreeMPC, r_sp: float) -> bool:
    with_terminal_set = controller.retuned(terminal_level="auto")
    return bool(check(with_terminal_set, [r_sp]).conditions["terminal"].holds)


def draw_backoff(
    dx: Array, without: list[float], with_backoff: list[float], figure: Figure
) -> None:
    """The minimum of l + V_f(x+) - V_f(x) against x - x_s, without and with the back-off."""
    figure.set_size_inches(7, 4.6)
    axes = figure.subplots()

    axes.axhspan(0, 0.4, color="0.92", label="Assumption 4 fails")
    axes.plot(dx, without, "C3--", label="target on the limit")
    axes.plot(dx, with_backoff, "C0-", label="target backed off by 1")
    axes.set(xlabel="distance from the target $x - x_s$", ylim=(-1.5, 0.4))
    axes.set(ylabel="minimum of $\\ell + V_f(x^+) - V_f(x)$")
    legend_below(figure, axes, ncols=3)


# How small is "sufficiently small"? --------------------------------------------------------------

GAIN_ERRORS = (-3, -2.75, 5, 5.25, 5.5, 5.75)  # near the two ends of the stable range of w2
DRAWN_GAIN_ERROR = 5.5  # the gain error whose runs from near upright and from hanging are drawn
# A converging error's peak falls below this fraction of the peak 50 samples earlier.
MAX_PEAK_RATIO = 0.95
NEARLY_UPRIGHT = (0.1, 0)


def theory_how_small(options: Options) -> Outcome:
    """Theorem 6 holds for a "sufficiently small" mismatch. The paper leaves open how small that is.

    The pendulum's motor gain differs from the model's 5. The grey band is the local margin, from
    the linearised loop. The marks are nonlinear runs, from near upright and from hanging. Look at
    5.5, where the loop converges only from near upright: a larger set of initial states tolerates
    less mismatch, as the paper remarks after the theorem. Even that run oscillates long enough to
    raise an alert. This is sampled, not proved: two starts, six gain errors, and 200 samples each.
    """
    model, plant = pendulum()
    gain = pendulum_w(gain_error=1)
    margin = mismatch_margin(plant, pendulum_controller(model), 0, pendulum_w(), direction=gain)

    from_near = {w2: to_upright(NEARLY_UPRIGHT, gain_error=w2) for w2 in GAIN_ERRORS}
    from_far = {w2: to_upright(HANGING, gain_error=w2) for w2 in GAIN_ERRORS}

    within_margin = [w2 for w2 in GAIN_ERRORS if margin.low < w2 < margin.high]
    stable_near = [w2 for w2 in GAIN_ERRORS if converges(from_near[w2])]
    stable_far = [w2 for w2 in GAIN_ERRORS if converges(from_far[w2])]
    claims = [
        is_true("Near upright: converges iff within margin", stable_near == within_margin),
        is_true("From hanging: converges in fewer cases", set(stable_far) < set(stable_near)),
        near("From hanging: least gain error tolerated", min(stable_far, default=np.nan), -2.75, 0),
        near(
            "From hanging: largest gain error tolerated", max(stable_far, default=np.nan), 5.25, 0
        ),
    ]
    runs = {"near": from_near[DRAWN_GAIN_ERROR], "far": from_far[DRAWN_GAIN_ERROR]}
    return Outcome(runs, claims, partial(draw_how_small, margin, stable_near, stable_far, runs))


def to_upright(x0: Sequence[float], gain_error: float) -> Run:
    model, plant = pendulum()
    scenario = Scenario(x0=x0, steps=200, setpoint=0, w=pendulum_w(gain_error=gain_error))
    with quiet_simulation():
        return scenario.simulate(plant, pendulum_controller(model, x0=x0))


def converges(run: Run) -> bool:
    """Whether the peak error decays, with no input saturation in the last 100 samples."""
    decays = error(run)[-50:].max() < MAX_PEAK_RATIO * error(run)[-100:-50].max()
    saturates = np.isclose(np.abs(run.u[-100:]), 1).any()
    return bool(decays and not saturates)


def draw_how_small(
    margin: Margin,
    stable_near: list[float],
    stable_far: list[float],
    runs: dict[str, Run],
    figure: Figure,
) -> None:
    """Which runs converge at each end of the margin, and below, the two at one gain error."""
    figure.set_size_inches(8, 6)
    panels = figure.subplot_mosaic([["low", "high"], ["time", "time"]], height_ratios=[1, 2])

    for axes, view in [(panels["low"], (-3.3, -2.3)), (panels["high"], (4.9, 5.9))]:
        axes.axvspan(margin.low, margin.high, color="0.88", label="local margin")
        for row, stable in enumerate([stable_far, stable_near]):
            unstable = [w2 for w2 in GAIN_ERRORS if w2 not in stable]
            (good,) = axes.plot(stable, np.full(len(stable), row), "C2o")
            (bad,) = axes.plot(unstable, np.full(len(unstable), row), "C3X")
        axes.set(xlabel="gain error $w_2$", xlim=view, ylim=(-0.6, 1.6), yticks=[])
    panels["low"].set_yticks([0, 1], ["from hanging", "from near"])
    good.set_label("converges")
    bad.set_label("does not")

    panels["time"].plot(runs["near"].y, "C0-", label="from near")
    panels["time"].plot(runs["far"].y, "C1--", label="from hanging")
    panels["time"].set(
        xlabel="sample $k$", ylabel=f"angle $x_1$, at a gain error of {DRAWN_GAIN_ERROR}"
    )

    verdicts, _ = panels["high"].get_legend_handles_labels()
    figure.legend(handles=[*verdicts, *panels["time"].lines], loc="outside lower center", ncols=5)


# OFMPC and TMPC on the same signals --------------------------------------------------------------


@dataclass(frozen=True)
class Scenario:
    """An experiment's initial state and signals. A signal is constant, or has a row per sample."""

    x0: ArrayLike
    steps: int
    setpoint: ArrayLike
    w: Array

    def simulate(self, plant: Plant, controller: OffsetFreeMPC, *, preview: bool = False) -> Run:
        """Simulate the closed loop in this scenario."""
        return simulate(
            plant,
            controller,
            x0=self.x0,
            steps=self.steps,
            setpoint=self.setpoint,
            disturbance=self.w,
            preview=preview,
        )


@dataclass(frozen=True)
class Comparison:
    """The two runs of an experiment, and the offset-free steady state for each sample."""

    ofmpc: Run
    tmpc: Run
    steady: SteadyState

    def outcome(self, claims: list[Claim]) -> Outcome:
        """The experiment's outcome, with an added claim that few OFMPC samples are flagged."""
        solved = rarely_flagged("OFMPC's fraction of flagged samples", self.ofmpc)
        runs = {"ofmpc": self.ofmpc, "tmpc": self.tmpc}
        return Outcome(runs, [*claims, solved], partial(draw_comparison, self))


def compare(
    plant: Plant, new_controller: Callable[..., OffsetFreeMPC], scenario: Scenario
) -> Comparison:
    """Run OFMPC and TMPC. A run changes its controller, so each use gets a new one."""
    with quiet_simulation():
        ofmpc = scenario.simulate(plant, new_controller())
        tmpc = scenario.simulate(plant, new_controller(state_only=True))
    steady = matching_steady_states(plant, new_controller(), ofmpc)
    return Comparison(ofmpc, tmpc, steady)


def draw_comparison(runs: Comparison, figure: Figure) -> None:
    """The panels and line styles that the captions of the paper's figures describe."""
    figure.set_size_inches(8, 8)
    panels = figure.subplots(4, sharex=True)
    x1_axes, x2_axes, d_axes, u_axes = panels

    def draw_run(run: Run, name: str, *, color: str, estimate_style: str, plant_style: str) -> None:
        for i, axes in enumerate([x1_axes, x2_axes]):
            axes.plot(
                run.x_hat[:, i], estimate_style, color=color, label=f"{name}: estimates, and u"
            )
            axes.plot(run.x[:, i], plant_style, color=color, label=f"{name}: the plant")
        d_axes.plot(run.d_hat, estimate_style, color=color)
        u_axes.plot(run.u, estimate_style, color=color, drawstyle="steps-post")

    draw_run(runs.ofmpc, "OFMPC", color="C0", estimate_style="-", plant_style="--")
    draw_run(runs.tmpc, "TMPC", color="C1", estimate_style="-.", plant_style=":")

    steady_values = [*runs.steady.x_plant.T, runs.steady.d, runs.steady.u]
    for axes, values in zip(panels, steady_values, strict=True):
        axes.plot(values, "k:", linewidth=1.2, label="intended steady state")

    _, _, true_disturbance, _ = runs.ofmpc.w.T
    (true_line,) = d_axes.plot(true_disturbance, "C2", dashes=(6, 2), linewidth=1, zorder=1)

    names = runs.ofmpc.names
    true_line.set_label(f"true {names['d'][0]}")
    x1_axes.set_ylabel(f"{names['x'][0]} $x_1$")
    x2_axes.set_ylabel(f"{names['x'][1]} $x_2$")
    d_axes.set_ylabel(f"{names['d'][0]} $d$")
    u_axes.set_ylabel(f"{names['u'][0]} $u$")
    u_axes.set_xlabel("sample $k$")

    handles, _ = x1_axes.get_legend_handles_labels()
    figure.legend(handles=[*handles, true_line], loc="outside lower center", ncols=3)


# Common to all examples --------------------------------------------------------------------------

MAX_FLAGGED_FRACTION = 0.02  # a solver may fail at a few samples, as just after a disturbance


class Options(NamedTuple):
    """What the command line passes to every example."""

    seed: int = 0
    printed_level: bool = False


class Outcome(NamedTuple):
    """What an example returns. Each run's label goes into the name of its CSV file."""

    runs: dict[str, Run]
    claims: list[Claim]
    draw: Callable[[Figure], None]


class Claim(NamedTuple):
    """One line of the printed table."""

    text: str
    expected: str
    measured: float
    holds: bool


def near(text: str, measured: SupportsFloat, expected: float, tolerance: float) -> Claim:
    value = float(measured)
    holds = bool(abs(value - expected) <= tolerance)
    return Claim(text, f"{expected:.6g} +- {tolerance:g}", value, holds)


def below(text: str, measured: SupportsFloat, limit: float) -> Claim:
    value = float(measured)
    return Claim(text, f"< {limit:.4g}", value, bool(value < limit))


def above(text: str, measured: SupportsFloat, limit: float) -> Claim:
    value = float(measured)
    return Claim(text, f"> {limit:.4g}", value, bool(value > limit))


def is_true(text: str, fact: bool | np.bool_) -> Claim:
    """The table holds numbers, so it shows true as 1 and false as 0."""
    return Claim(text, "true (1)", float(fact), bool(fact))


def rarely_flagged(text: str, run: Run) -> Claim:
    return below(text, np.mean(~run.ok), MAX_FLAGGED_FRACTION)


def error(run: Run) -> Array:
    """The tracking error |r - r_sp| of the first reference (controlled variable), by sample."""
    return np.abs(run.r - run.r_sp)[:, 0]


def rms(run: Run, last: int) -> float:
    """The root mean square of the error over the `last` samples."""
    return worst_rms(error(run)[-last:])


def worst_rms(values: Array) -> float:
    """The root mean square over time, which is the first axis; of several columns, the largest."""
    return float(np.sqrt(np.mean(values**2, axis=0)).max())


def side_by_side(*signals: ArrayLike) -> Array:
    """The signals as the entries of a vector, along a new last axis. Constants are repeated."""
    return np.stack(np.broadcast_arrays(*signals), axis=-1).astype(float)


def random_walk(rng: np.random.Generator, deviation: float, limit: float, steps: int) -> Array:
    """A random walk from 0, clipped to the paper's set W, outside which Assumption 8 can fail."""
    walk = [0.0]
    for step in rng.normal(0, deviation, steps - 1):
        walk.append(np.clip(walk[-1] + step, -limit, limit))
    return np.array(walk)


@contextmanager
def quiet_simulation() -> Iterator[None]:
    """Silence what `simulate` says of its progress and of flagged samples.

    The progress lines of parallel examples would overwrite each other, and the printed table counts
    the flagged samples. Any other warning is shown afterwards.
    """
    with warnings.catch_warnings(), redirect_stderr(io.StringIO()) as other_warnings:
        warnings.filterwarnings("ignore", r"\d+ of \d+ samples are flagged")
        yield
    sys.stderr.write(other_warnings.getvalue())


def legend_below(figure: Figure, axes: Axes, ncols: int) -> None:
    """One legend for the whole figure, from the labels in one of its panels."""
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=ncols)


# The CSTR's steady states (Section 8.2) ----------------------------------------------------------

JACOBIAN_STEP = 1e-6  # gives a central difference about ten correct digits for states of order 1


def cstr_steady_states(options: Options) -> Outcome:
    """The figure of the nominal steady states in Section 8.2. There is no controller or mismatch.

    Each temperature has one steady state, but one coolant flow can have three. Look for the
    unstable branch: it holds all the setpoints, from 0.6 to 0.7, and ends at the Hopf point just
    above them. Stability here is that of the differential equation.
    """
    model, _ = cstr()
    steady_at = partial(cstr_equilibrium, model)

    curve = [steady_at(temperature) for temperature in np.linspace(0.386, 0.95, 2000)]
    start = steady_at(CSTR_START[1])

    # A pair of poles crosses the imaginary axis where the trace is 0 and the determinant positive.
    hopf_temperature = brentq(lambda temperature: np.trace(steady_at(temperature).A), 0.65, 0.8)
    hopf = steady_at(hopf_temperature)

    stable_setpoints = [point for point in curve if point.stable and 0.6 <= point.x2 <= 0.7]
    claims = [
        near("Hopf point: concentration", hopf.x1, 0.1728, 1e-4),
        near("Hopf point: temperature", hopf.x2, 0.7009, 1e-4),
        near("Hopf point: coolant flow", hopf.u, 0.6973, 1e-4),
        above("Hopf point: the poles' frequency", np.linalg.eigvals(hopf.A).imag.max(), 0),
        near("Stable states at temperatures 0.6 to 0.7", len(stable_setpoints), 0, 0),
    ]
    return Outcome({}, claims, partial(draw_steady_states, curve, start, hopf))


class Equilibrium(NamedTuple):
    """A steady state of the CSTR, and the Jacobian A of dx/dt there."""

    x1: float
    x2: float
    u: float
    A: Array

    @property
    def stable(self) -> bool:
        return bool(np.linalg.eigvals(self.A).real.max() < 0)


def cstr_equilibrium(model: Model, x2: float) -> Equilibrium:
    """The steady state at the temperature x2."""

    def dx_dt(x1: float, x2: float, u: float) -> Array:
        """The model is one Euler step of length 1, so x+ - x is the derivative."""
        x = np.array([x1, x2], dtype=float)
        return model.step(x, np.array([u], dtype=float), np.zeros(1)) - x

    # dx1/dt is affine in x1 and free of u, and dx2/dt is affine in u.
    x1 = affine_root(lambda x1: dx_dt(x1, x2, 0)[0])
    u = affine_root(lambda u: dx_dt(x1, x2, u)[1])

    h = JACOBIAN_STEP
    column_x1 = (dx_dt(x1 + h, x2, u) - dx_dt(x1 - h, x2, u)) / (2 * h)
    column_x2 = (dx_dt(x1, x2 + h, u) - dx_dt(x1, x2 - h, u)) / (2 * h)
    return Equilibrium(x1, x2, u, A=np.column_stack([column_x1, column_x2]))


def affine_root(function: Callable[[float], float]) -> float:
    """The root of an affine scalar function, which one secant step finds exactly."""
    at_0 = function(0)
    return at_0 / (at_0 - function(1))


def draw_steady_states(
    curve: list[Equilibrium], start: Equilibrium, hopf: Equilibrium, figure: Figure
) -> None:
    """The steady-state concentration and temperature against the coolant flow."""
    figure.set_size_inches(8, 4)
    x1_axes, x2_axes = figure.subplots(1, 2)
    u = [point.u for point in curve]
    stable = [point.stable for point in curve]

    def draw_state(axes: Axes, state: Callable[[Equilibrium], float], label: str) -> None:
        values = [state(point) for point in curve]
        axes.plot(u, np.where(stable, values, np.nan), "C0-", label="stable")
        axes.plot(u, np.where(stable, np.nan, values), "C3--", label="unstable")
        axes.plot(start.u, state(start), "ko", label="start")
        axes.plot(hopf.u, state(hopf), "ks", fillstyle="none", label="Hopf point")
        axes.set(xlabel="coolant flow $u$", ylabel=label, xlim=(0.3, 1.1))

    draw_state(x1_axes, lambda point: point.x1, "concentration $x_1$")
    draw_state(x2_axes, lambda point: point.x2, "temperature $x_2$")
    legend_below(figure, x2_axes, ncols=4)


# Which disturbances to model: the textbook reactor -----------------------------------------------

X_S = np.array([0.87782519, 324.49660856, 0.659])  # the steady state: c in kmol/m3, T in K, h in m
U_S = np.array([300, 0.1])  # the steady-state input: Tc in K, F in m3/min
CONTROLLED = [0, 2]  # the controlled variables' indices: the concentration c and the level h


def reactor_disturbance_models(options: Options) -> Outcome:
    """Three disturbance models: one leaves offset, one is refused, and one is offset-free.

    This is the reactor of Pannocchia and Rawlings (2003), Example 1.11 of Rawlings, Mayne and
    Diehl. Its feed rises by 10%, which the model does not know. With three measurements, two
    disturbances are too few: look for the offset in the concentration c and the level h. Three on
    the outputs are undetectable, since the level integrates and M2 of Lemma 2 is singular.
    Moving the third to the outflow F removes the offset.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        too_few = reactor_controller(outputs=["c", "h"], inputs=[], Rv=(5e-4 * X_S) ** 2)
    warned = any("fewer disturbances" in str(warning.message) for warning in caught)

    try:
        undetectable = reactor_controller(outputs=["c", "T", "h"], inputs=[])
        undetectable.control(X_S[CONTROLLED])
        refused = False
    except ValueError as refusal:
        refused = "undetectable" in str(refusal)

    enough = reactor_controller(outputs=["c", "h"], inputs=["F"])

    with quiet_simulation():
        with_offset = reactor_loop(too_few)
        offset_free = reactor_loop(enough)

    _, _, h_offset = with_offset.y[-1] - X_S
    _, T_rise, _ = offset_free.y[-1] - X_S
    Tc, F = offset_free.u[-1]
    relative_offset = np.abs(offset_free.r[-1] / offset_free.r_sp[-1] - 1).max()
    claims = [
        is_true("d on c, h: warns of offset", warned),
        near("d on c, h: the level ends high by (m)", h_offset, 0.17, 5e-3),
        is_true("d on c, T, h: refused as undetectable", refused),
        below("d on c, h, F: no offset (relative)", relative_offset, 1e-6),
        near("d on c, h, F: Tc ends at (K)", Tc, 299.309, 1e-3),
        near("d on c, h, F: F ends at (m3/min)", F, 0.11, 1e-6),
        near("d on c, h, F: T ends high by (K)", T_rise, 1.151, 1e-3),
    ]
    runs = {"two-outputs": with_offset, "ofmpc": offset_free}
    return Outcome(runs, claims, partial(draw_reactor, with_offset, offset_free, refused))


def reactor_equations(x: Array, u: Array, w: Array) -> list[Array]:
    """dx/dt, per minute. The plant's w is a relative rise in the feed; the model's is empty."""
    c, T, h = x  # concentration, temperature and level
    Tc, F = u  # coolant temperature and outflow
    feed_rise = w[0] if len(w) else 0

    F0 = 0.1 * (1 + feed_rise)  # feed flow, m3/min
    T0 = 350  # feed temperature, K
    c0 = 1  # feed concentration, kmol/m3
    r = 0.219  # radius of the tank, m
    U = 54.94  # heat transfer coefficient, kJ/(min m2 K)
    rho_Cp = 1000 * 0.239  # heat capacity, kJ/(m3 K)
    dH = -5e4  # heat of reaction, kJ/kmol

    area = PI * r**2
    k = 7.2e10 * np.exp(-8750 / T)
    dc_dt = F0 * (c0 - c) / (area * h) - k * c
    dT_dt = F0 * (T0 - T) / (area * h) - dH * k * c / rho_Cp + 2 * U * (Tc - T) / (r * rho_Cp)
    dh_dt = (F0 - F) / area
    return [dc_dt, dT_dt, dh_dt]


def reactor_controller(
    outputs: Sequence[str] = ("c", "h"),
    inputs: Sequence[str] = ("F",),
    *,
    Rv: Array = 1e-5 * X_S**2,
    vectorized: bool | None = True,
) -> OffsetFreeMPC:
    """Measure all three states, control c and h, and add disturbances to the listed variables."""
    u_range = np.array([15, 0.05])
    undisturbed = Model.from_ode(
        reactor_equations,
        h=lambda x, u, d: x,
        g=lambda u, y: y[CONTROLLED],
        dt=1,
        substeps=4,
        nx=3,
        nu=2,
        u_bounds=(U_S - u_range, U_S + u_range),
        vectorized=vectorized,
        names={"x": ["c", "T", "h"], "y": ["c", "T", "h"], "r": ["c", "h"], "u": ["Tc", "F"]},
    )
    model = undisturbed.with_disturbances(outputs=outputs, inputs=inputs)

    # The last disturbance has a large variance, so the EKF attributes most of an innovation to it.
    Qd = np.full(model.nd, 1e-5)
    Qd[-1] = 1
    estimator = EKF(model, x0=X_S, Qw=1e-5, Qd=Qd, Rv=Rv)

    # The weights Q and R scale each variable by its steady-state value.
    return OffsetFreeMPC(model, estimator, horizon=5, Q=X_S**-2, R=U_S**-2, u0=U_S)


def reactor_loop(controller: OffsetFreeMPC, steps: int = 80) -> Run:
    """Simulate the reactor from its steady state. The feed rises by 10% at k = 10."""
    plant = Plant.from_ode(reactor_equations, lambda x, u, w: x, dt=1, substeps=4)
    feed_rise = np.where(np.arange(steps) < 10, 0, 0.1)
    return simulate(
        plant, controller, x0=X_S, steps=steps, setpoint=X_S[CONTROLLED], disturbance=feed_rise
    )


def draw_reactor(with_offset: Run, offset_free: Run, refused: bool, figure: Figure) -> None:
    """The states on the left; the legend and the inputs on the right."""
    figure.set_size_inches(8, 6)
    left, right = figure.subplots(3, 2, sharex=True).T
    c_axes, T_axes, h_axes = left
    legend_axes, Tc_axes, F_axes = right

    def draw_run(run: Run, style: str, label: str) -> None:
        for axes, state in zip([c_axes, T_axes, h_axes], run.x.T, strict=True):
            axes.plot(state, style, label=label)
        for axes, u in zip([Tc_axes, F_axes], run.u.T, strict=True):
            axes.plot(u, style, drawstyle="steps-post")

    draw_run(with_offset, "C1--", "disturbances on $c$, $h$: offset")
    draw_run(offset_free, "C0-", "disturbances on $c$, $h$, $F$: no offset")
    for axes, setpoint in zip([c_axes, h_axes], X_S[CONTROLLED], strict=True):
        axes.axhline(setpoint, color="k", linestyle=":", label="setpoint")

    c_axes.set(ylabel="$c$ (kmol/m³)")
    T_axes.set(ylabel="$T$ (K)")
    h_axes.set(ylabel="$h$ (m)", xlabel="time (min)")
    Tc_axes.set(ylabel="$T_c$ (K)")
    F_axes.set(ylabel="$F$ (m³/min)", xlabel="time (min)")

    verdict = "refused" if refused else "NOT refused"
    title = f"disturbances on $c$, $T$, $h$: {verdict}"
    legend_axes.axis("off")
    legend_axes.legend(*c_axes.get_legend_handles_labels(), loc="center", title=title)


# A controller that tunes itself: two heaters -----------------------------------------------------

TCLAB_DT = 5  # the sample time, in seconds
ROOM_COOLS = 150  # the sample at which the ambient temperature drops by 4 K


def tclab_tuned(options: Options) -> Outcome:
    """No weights and no covariances: only the tolerance, 1 K, and the sensors' noise, 0.15 K.

    This is APMonitor.com's Temperature Control Lab, and is not in the paper. The plant has 15% more
    convection and 10% less power than the model, and sensors that lag. Look for both temperatures
    to settle in their grey bands, and to stay there when the room cools, with small input moves.
    """
    with quiet_simulation():
        run = tclab_loop(options.seed)

    errors = run.r_clean - run.r_sp
    minute = 60 // TCLAB_DT  # in samples
    before_cooling = np.abs(errors[8 * minute : ROOM_COOLS]).max()
    after_cooling = np.abs(errors[ROOM_COOLS + 4 * minute :]).max()
    offset = np.abs(errors[-60:].mean(axis=0)).max()
    moves = np.diff(run.u, axis=0)
    claims = [
        below("Within tolerance from minute 8 to 12 (K)", before_cooling, 1),
        below("Within it from 4 min after cooling (K)", after_cooling, 1),
        below("No offset: mean error, last 60 (K)", offset, 0.15),
        below("RMS input move, last 100 (% of range)", worst_rms(moves[-100:]), 2),
        below(
            "Fraction flagged or with alerts, last 200",
            flagged_or_alerted(run)[-200:].mean(),
            MAX_FLAGGED_FRACTION,
        ),
    ]
    return Outcome({"ofmpc": run}, claims, partial(draw_tclab, run))


def tclab_equations(T: Array, Q: Array, w: Array) -> Array:
    """dT/dt of two heaters side by side, in degrees C a second, at Q percent of full power.

    The plant's w is (heat transfer coefficient, efficiency, room temperature). The model's is
    empty, and selects the nominal values. The energy balance and its data are APMonitor.com's.
    """
    U, efficiency, room = w if len(w) else (10, 1, 23)
    emissivity = 0.9
    stefan_boltzmann = 5.67e-8  # W/(m2 K4)
    outer_area = 1e-3  # m2, toward the room
    inner_area = 2e-4  # m2, toward the other heater
    heat_capacity = 2  # J/K

    def flux(hot: Array, cold: Array | float) -> Array:
        """The heat flux from `hot` to `cold`, in W/m2."""
        convection = U * (hot - cold)
        radiation = emissivity * stefan_boltzmann * ((hot + 273.15) ** 4 - (cold + 273.15) ** 4)
        return convection + radiation

    # At 100 percent, the first heater gives 1 W and the second 0.75 W.
    across = inner_area * flux(T[0], T[1])
    into_first = efficiency * 0.01 * Q[0] - outer_area * flux(T[0], room) - across
    into_second = efficiency * 0.0075 * Q[1] - outer_area * flux(T[1], room) + across
    return np.array([into_first, into_second]) / heat_capacity


def tclab_model() -> Model:
    """The two heaters, with their temperatures measured directly."""
    return Model.from_ode(
        tclab_equations,
        h=lambda x, u, d: x,
        dt=TCLAB_DT,
        nx=2,
        nu=2,
        u_bounds=(0, 100),
        vectorized=True,
        names={"x": ["T1", "T2"], "y": ["T1", "T2"], "u": ["Q1", "Q2"]},
    )


def tclab_plant() -> Plant:
    """The two heaters, and as further states two sensors that lag behind them by 15 s."""

    def F(x: Array, u: Array, w: Array) -> Array:
        heaters, sensors = np.split(x, 2)
        return np.concatenate([tclab_equations(heaters, u, w), (heaters - sensors) / 15])

    def h(x: Array, u: Array, w: Array) -> Array:
        _, sensors = np.split(x, 2)
        return sensors

    return Plant.from_ode(F, h, dt=TCLAB_DT)


def tclab_loop(seed: int) -> Run:
    """Heat from 23 degrees to 45 and 35. Half-way through, the room cools by 4 K."""
    controller = OffsetFreeMPC.tuned(tclab_model(), x0=[23, 23], u0=[0, 0], tolerance=1, noise=0.15)

    k = np.arange(300)
    heat_transfer = 11.5
    efficiency = 0.9
    room = np.where(k < ROOM_COOLS, 23, 19)
    return simulate(
        tclab_plant(),
        controller,
        x0=[23, 23, 23, 23],
        steps=k.size,
        setpoint=[45, 35],
        disturbance=side_by_side(heat_transfer, efficiency, room),
        noise=0.15,
        seed=seed,
    )


def flagged_or_alerted(run: Run) -> Mask:
    """For each sample, whether it is flagged or has an alert."""
    return ~run.ok | has_alerts(run)


def draw_tclab(run: Run, figure: Figure) -> None:
    """One column for each heater: its temperature above its power."""
    figure.set_size_inches(8, 6)
    top, bottom = figure.subplots(2, 2, sharex=True)
    minutes = np.arange(len(run.u)) * TCLAB_DT / 60

    for i, (T_axes, Q_axes) in enumerate(zip(top, bottom, strict=True)):
        r_sp = run.r_sp[0, i]
        T_axes.axhspan(r_sp - 1, r_sp + 1, color="0.88", label="setpoint and tolerance")
        T_axes.plot(minutes, run.y[:, i], "C2.", markersize=3, label="measured")
        T_axes.plot(minutes, run.y_clean[:, i], "C0-", linewidth=1, label="before noise")
        T_axes.set_ylabel(f"temperature $T_{i + 1}$ (°C)")

        Q_axes.plot(minutes, run.u[:, i], "C0-", drawstyle="steps-post")
        Q_axes.set(xlabel="time (min)", ylabel=f"heater $Q_{i + 1}$ (%)", ylim=(-3, 103))

    for axes in figure.axes:
        axes.axvline(minutes[ROOM_COOLS], color="k", linestyle=":", label="the room cools by 4 K")
    legend_below(figure, top[0], ncols=4)


# Targets that move -------------------------------------------------------------------------------


def pendulum_periodic(options: Options) -> Outcome:
    """The pendulum is to hang still under a periodic torque, and the estimator knows the period.

    The model lacks the plant's air resistance, and has too small a motor gain. Section 8.1 ends by
    suggesting such richer disturbance models. Look at the middle panel: the error is larger while
    the sinusoid is learned, and then falls far below that of the paper's controller.
    """
    model, plant = pendulum()
    steps = 500
    w = pendulum_w(air_resistance=1, gain_error=2, torque=oscillating_torque(steps))
    scenario = Scenario(x0=HANGING, steps=steps, setpoint=PI, w=w)

    with quiet_simulation():
        paper = scenario.simulate(plant, pendulum_controller(model))
        # A window of 5 samples is too short for a period of 50, so this MHE has an arrival cost.
        periodic = scenario.simulate(plant, pendulum_controller(model, periods=[50], P0=1))

    claims = [
        near("Constant d: RMS error, last 100", rms(paper, 100), 0.168, 1e-3),
        below("Periodic d: RMS error, last 100", rms(periodic, 100), 1e-3),
        rarely_flagged("Periodic d: fraction of flagged samples", periodic),
    ]
    runs = {"ofmpc": paper, "periodic": periodic}
    return Outcome(runs, claims, partial(draw_periodic, paper, periodic))


def draw_periodic(paper: Run, periodic: Run, figure: Figure) -> None:
    """The angle, its error on a logarithmic scale, and the input."""
    figure.set_size_inches(8, 7)
    y_axes, error_axes, u_axes = figure.subplots(3, sharex=True)

    draw_beside_paper(y_axes, u_axes, paper, periodic, "with periods=[50]")
    y_axes.plot(periodic.r_sp, "k:", label="setpoint")
    error_axes.plot(error(paper), PAPER_STYLE)
    error_axes.plot(error(periodic), EXTENDED_STYLE)

    y_axes.set(ylabel="angle $x_1$")
    error_axes.set(ylabel="absolute error", yscale="log", ylim=(1e-5, 2))
    u_axes.set(xlabel="sample $k$", ylabel="voltage $u$")
    legend_below(figure, y_axes, ncols=3)


def cstr_preview(options: Options) -> Outcome:
    """The reactor follows a sinusoid, with and without a preview of its next 60 values.

    The plant has the leaner feed, the higher activation energy and the colder coolant of Section
    8.2. Preview is not in the paper. Look for the lag of the paper's controller behind the
    setpoint, most of which the preview removes.
    """
    with quiet_simulation():
        paper = cstr_tracking(preview=False)
        previewed = cstr_tracking(preview=True)

    claims = [
        near("No preview: RMS error, last 180", rms(paper, 180), 0.028, 3e-3),
        below("Preview: RMS error, last 180", rms(previewed, 180), 0.012),
        rarely_flagged("Preview: fraction of flagged samples", previewed),
    ]
    runs = {"ofmpc": paper, "preview": previewed}
    return Outcome(runs, claims, partial(draw_preview, paper, previewed))


def cstr_tracking(*, preview: bool, S: float = 1, steps: int = 270) -> Run:
    """Section 8.2's oscillating setpoint, from the steady state at its mean.

    The weights are the paper's. Since there is no start-up, N = 60 and an EKF do as well as the
    paper's long horizons, in less time.
    """
    model, plant = cstr()
    w = cstr_w(feed_error=-0.05, activation_error=-0.05, coolant=-0.05)

    # The steady state does not depend on the terminal level, and the paper's needs no sampling.
    steady = matching_steady_state(plant, cstr_controller(model, printed_level=True), 0.65, w)

    horizon = 60
    estimator = EKF(model, x0=steady.x, d0=steady.d, Qw=1e-4, Qd=1e-2, Rv=1)
    controller = OffsetFreeMPC(
        model,
        estimator,
        horizon=horizon,
        Q=[1e-3, 1],
        R=1e-3,
        S=S,
        u0=steady.u,
        terminal_level=3e-4,
    )

    setpoint = oscillating_setpoint(steps + horizon if preview else steps)
    scenario = Scenario(x0=steady.x_plant, steps=steps, setpoint=setpoint, w=w)
    return scenario.simulate(plant, controller, preview=preview)


def draw_preview(paper: Run, previewed: Run, figure: Figure) -> None:
    """The temperature and the input."""
    figure.set_size_inches(8, 5.5)
    y_axes, u_axes = figure.subplots(2, sharex=True)

    draw_beside_paper(y_axes, u_axes, paper, previewed, "with preview")
    y_axes.plot(previewed.r_sp, "k:", label="setpoint")

    y_axes.set(ylabel="temperature $x_2$")
    u_axes.set(xlabel="sample $k$", ylabel="coolant flow $u$")
    legend_below(figure, y_axes, ncols=3)


HEATER_POWER = 5  # the room heater's full power, in kW
# The model's heat loss coefficient from the room's air to the outside, in kW/K.
LOSS_COEFFICIENT = 0.2
COLD_SPELL = slice(58, 68)  # the hours in which it is -8 degrees C outside


def room_forecast(options: Options) -> Outcome:
    """A scheduled temperature limit, and ten hours so cold that no steady state satisfies it.

    The limit is a soft constraint (Section 2.1); schedules and forecasts are not in the paper. The
    plant loses 5% more heat than the model. Without a forecast, the room is too cold each morning
    and in the cold spell. With one, look for the heater to start early and store heat in the walls.
    """
    with quiet_simulation():
        paper = room_loop(preview=False)
        forecast = room_loop(preview=True)

    outside, limit = forecast.p.T
    at_full_heat = outside[COLD_SPELL.start] + HEATER_POWER / LOSS_COEFFICIENT
    shortfall = limit - paper.y[:, 0]
    clearance = forecast.y[:, 0] - limit
    _, walls_warmer = forecast.x[COLD_SPELL.start] - paper.x[COLD_SPELL.start]
    claims = [
        below("Cold spell: full heat would hold (deg C)", at_full_heat, 20),
        above("No forecast: too cold on a morning by (K)", shortfall[24:48].max(), 1),
        above("No forecast: in the cold spell by (K)", shortfall[COLD_SPELL].max(), 1),
        above("Forecast: always above the limit, by (K)", clearance.min(), 0),
        above("Forecast: walls warmed in advance by (K)", walls_warmer, 1),
    ]
    runs = {"ofmpc": paper, "forecast": forecast}
    return Outcome(runs, claims, partial(draw_room, paper, forecast))


def room_equations(
    x: Array, u: Array, gain: Array, p: Array, loss: float = LOSS_COEFFICIENT
) -> list[Array]:
    """dx/dt of the air and the walls, in K an hour. The model's d is a `gain` of heat, in kW."""
    air, walls = x
    outside, _ = p
    air_capacity = 2  # kWh/K
    wall_capacity = 8  # kWh/K
    wall_conductance = 1.0  # kW/K

    into_walls = wall_conductance * (air - walls)
    into_air = u[0] + gain[0] - into_walls - loss * (air - outside)
    return [into_air / air_capacity, into_walls / wall_capacity]


def room_controller(p0: Array) -> OffsetFreeMPC:
    """No setpoint: heat little, but keep the air above its limit. p is (outside, lower limit)."""
    model = Model.from_ode(
        room_equations,
        h=lambda x, u, d, p: x[:1],
        g=lambda u, y: [],
        dt=1,
        nx=2,
        nu=1,
        nd=1,
        p0=p0,
        u_bounds=(0, HEATER_POWER),
        vectorized=True,
        names={"x": ["air", "walls"], "y": ["air"], "u": ["heater"], "d": ["heat gain"]},
    )

    def too_cold(u: Array, y: Array, p: Array) -> Array:
        _, limit = p
        margin = 0.5  # in K; tightens the constraint, as the plant loses more heat than the model
        return limit + margin - y

    comfort = SoftConstraint(too_cold, weight=100, backoff=0.1)
    estimator = EKF(model, x0=[19, 19], Qw=1e-4, Qd=1e-2, Rv=1e-2)
    return OffsetFreeMPC(model, estimator, horizon=24, Q=[1, 0], R=0.1, u_sp=0, soft=comfort)


def room_loop(*, preview: bool) -> Run:
    """Four days, with a lower limit of 20 degrees by day and 16 by night."""
    steps = 96
    hour = np.arange(steps + 24 if preview else steps)
    outside = 6 + 3 * np.sin(2 * PI * (hour - 9) / 24)
    outside[COLD_SPELL] = -8
    by_day = (7 <= hour % 24) & (hour % 24 < 22)
    limit = np.where(by_day, 20, 16)
    p = side_by_side(outside, limit)

    def F(x: Array, u: Array, w: Array) -> list[Array]:
        return room_equations(x, u, gain=np.zeros(1), p=w, loss=1.05 * LOSS_COEFFICIENT)

    # The forecast is exact, so the plant's w is the controller's p.
    return simulate(
        Plant.from_ode(F, lambda x, u, w: x[:1], dt=1),
        room_controller(p0=p[0]),
        x0=[19, 19],
        steps=steps,
        disturbance=p[:steps],
        measured=p,
        preview=preview,
    )


def draw_room(paper: Run, forecast: Run, figure: Figure) -> None:
    """The weather, the air with its limit, and the heater."""
    figure.set_size_inches(8, 7)
    weather_axes, y_axes, u_axes = figure.subplots(3, sharex=True, height_ratios=[1, 3, 2])
    outside, limit = forecast.p.T

    weather_axes.plot(outside, "k-", drawstyle="steps-post")
    draw_beside_paper(y_axes, u_axes, paper, forecast, "with the forecast")
    y_axes.plot(limit, "k:", drawstyle="steps-post", label="lower limit")
    for axes in figure.axes:
        axes.axvspan(COLD_SPELL.start, COLD_SPELL.stop, color="0.9", label="cold spell")

    weather_axes.set(ylabel="outside (°C)")
    y_axes.set(ylabel="air (°C)")
    u_axes.set(xlabel="time (h)", ylabel="heater (kW)", xticks=range(0, 97, 12))
    legend_below(figure, y_axes, ncols=4)


PAPER_STYLE = "C1--"
EXTENDED_STYLE = "C0-"


def draw_beside_paper(y_axes: Axes, u_axes: Axes, paper: Run, extended: Run, label: str) -> None:
    """The output and the input under the paper's controller, and under an extension of it."""
    y_axes.plot(paper.y, PAPER_STYLE, label="the paper's controller")
    y_axes.plot(extended.y, EXTENDED_STYLE, label=label)
    u_axes.plot(paper.u, PAPER_STYLE, drawstyle="steps-post")
    u_axes.plot(extended.u, EXTENDED_STYLE, drawstyle="steps-post")


# How wrong may the model be? ---------------------------------------------------------------------


def pendulum_margins(options: Options) -> Outcome:
    """Theorem 6 asks for a small enough mismatch. This finds how small, for the upright pendulum.

    The map shows the spectral radius of the whole linearised loop, over the air resistance and the
    error in the motor gain. The loop is stable where that is below 1. Beside it are nonlinear runs
    from just inside and just outside each boundary: look for one to decay and the other to grow.
    """
    model, plant = pendulum()
    controller = pendulum_controller(model)

    w1, w2 = np.meshgrid(np.linspace(0, 3, 16), np.linspace(-4.5, 10, 30))
    radii = radius_map(plant, controller, 0, pendulum_w(air_resistance=w1, gain_error=w2))
    margin = mismatch_margin(plant, controller, 0, pendulum_w(), direction=pendulum_w(gain_error=1))
    w_of_experiment = pendulum_w(air_resistance=1, gain_error=2, torque=3)
    radius = spectral_radius(plant, controller, PI / 2, w_of_experiment)

    low = Boundary(
        inside=perturb_upright(gain_error=-2.7), outside=perturb_upright(gain_error=-3.0)
    )
    high = Boundary(inside=perturb_upright(gain_error=5.3), outside=perturb_upright(gain_error=5.8))

    claims = [
        near("Spectral radius in the mismatch experiment", radius, 0.9368, 1e-3),
        near("Upright, stable for gain errors from", margin.low, -2.836, 1e-2),
        near("Upright, stable for gain errors up to", margin.high, 5.564, 1e-2),
    ]
    for inside, outside in (low, high):
        claims += [
            below(f"Gain error {inside.gain_error:g}: late over early error", inside.growth, 1),
            above(f"Gain error {outside.gain_error:g}: late over early error", outside.growth, 1),
        ]
    runs = {
        "inside-low": low.inside.run,
        "outside-low": low.outside.run,
        "inside-high": high.inside.run,
        "outside-high": high.outside.run,
    }
    return Outcome(runs, claims, partial(draw_pendulum_margins, Radii(w1, w2, radii), low, high))


class Radii(NamedTuple):
    """The spectral radius over a grid of (w1, w2), with NaN where the analysis does not apply."""

    w1: Array
    w2: Array
    values: Array


class Response(NamedTuple):
    """A run from near upright. `growth` is its late peak error over its earlier peak error."""

    gain_error: float
    run: Run
    growth: float


class Boundary(NamedTuple):
    """A response from each side of a stability boundary."""

    inside: Response
    outside: Response


def perturb_upright(gain_error: float) -> Response:
    """Simulate from an angle of 1e-4, where the closed loop is effectively linear."""
    model, plant = pendulum()
    scenario = Scenario(x0=[1e-4, 0], steps=400, setpoint=0, w=pendulum_w(gain_error=gain_error))

    with quiet_simulation():
        run = scenario.simulate(plant, pendulum_controller(model, x0=UPRIGHT))

    # The first 100 samples are left out, so that only the slowest mode remains.
    growth = error(run)[-100:].max() / error(run)[100:200].max()
    return Response(gain_error, run, growth)


def draw_pendulum_margins(radii: Radii, low: Boundary, high: Boundary, figure: Figure) -> None:
    """The map on the left, and the runs about its two boundaries on the right."""
    figure.set_size_inches(10, 5.2)
    panels = figure.subplot_mosaic([["map", "high"], ["map", "low"]])
    map_axes = panels["map"]

    draw_radii(map_axes, radii, contours=np.linspace(0.9, 1.1, 21), experiment=(1, 2))
    map_axes.set(xlabel="air resistance $w_1$", ylabel="gain error $w_2$")

    def draw_boundary(axes: Axes, boundary: Boundary) -> None:
        inside, outside = boundary
        axes.plot(outside.run.y, "C3--", label="just outside")
        axes.plot(inside.run.y, "C0-", label="just inside")
        title = f"$w_1$ = 0, $w_2$ = {inside.gain_error} and {outside.gain_error}"
        axes.set(xlabel="sample $k$", ylabel="angle $x_1$", title=title)

        map_axes.plot(0, outside.gain_error, "C3X", clip_on=False, zorder=3, markersize=5)
        map_axes.plot(0, inside.gain_error, "C0o", clip_on=False, zorder=3, markersize=5)

    draw_boundary(panels["high"], high)
    draw_boundary(panels["low"], low)

    map_handles, _ = map_axes.get_legend_handles_labels()
    handles = [*map_handles, *panels["low"].lines]
    figure.legend(handles=handles, loc="outside lower center", ncols=4)


def cstr_margins(options: Options) -> Outcome:
    """Theorem 6 asks for a small enough mismatch. This finds how small, for the reactor at 0.65.

    The map is over the errors in the feed concentration and in the activation energy. Look at how
    far the mismatch of Section 8.2, the star, lies from the stability boundary, and from the grey
    region, where no offset-free steady state lies within the bounds.
    """
    model, plant = cstr()
    controller = cstr_controller(model)

    w1, w2 = np.meshgrid(np.linspace(-0.1, 0.2, 16), np.linspace(-0.2, 0.4, 13))
    w_grid = cstr_w(feed_error=w1, activation_error=w2, coolant=-0.05)
    radii = radius_map(plant, controller, 0.65, w_grid)
    w_of_experiment = cstr_w(feed_error=-0.05, activation_error=-0.05, coolant=-0.05)
    radius = spectral_radius(plant, controller, 0.65, w_of_experiment)

    claims = [near("Spectral radius in the mismatch experiment", radius, 0.9742, 1e-3)]
    return Outcome({}, claims, partial(draw_cstr_margins, Radii(w1, w2, radii)))


def draw_cstr_margins(radii: Radii, figure: Figure) -> None:
    figure.set_size_inches(7, 5.5)
    axes = figure.subplots()

    draw_radii(axes, radii, contours=np.linspace(0.96, 1.04, 17), experiment=(-0.05, -0.05))
    axes.set_xlabel("error in feed concentration $w_1$")
    axes.set_ylabel("error in activation energy $w_2$")
    figure.legend(loc="outside lower center", ncols=3, fontsize="small")


def draw_radii(axes: Axes, radii: Radii, contours: Array, experiment: tuple[float, float]) -> None:
    """Blue where the loop is stable and red where not, with a star at the paper's (w1, w2)."""
    from matplotlib.colors import TwoSlopeNorm

    w1, w2, values = radii
    white_at_1 = TwoSlopeNorm(1)
    colors = axes.contourf(w1, w2, values, contours, cmap="RdBu_r", norm=white_at_1, extend="both")
    axes.figure.colorbar(colors, ax=axes, label="spectral radius")

    # A contour and a background cannot enter a legend, so empty artists act as their proxies.
    axes.contour(w1, w2, values, [1], colors="k")
    axes.plot([], [], "k-", label="stability boundary")
    axes.plot(
        *experiment, "*", color="gold", mec="k", markersize=14, label="the paper's experiment"
    )
    axes.set_facecolor("0.85")
    if np.isnan(values).any():
        axes.fill([], [], color="0.85", label="no steady state within the bounds")


# The command line --------------------------------------------------------------------------------

EXAMPLES: dict[str, Callable[[Options], Outcome]] = {  # the quick ones come first
    "scalar-mismatch": scalar_mismatch,
    "cstr-steady-states": cstr_steady_states,
    "theory-backoff": theory_backoff,
    "reactor-disturbance-models": reactor_disturbance_models,
    "tclab-tuned": tclab_tuned,
    "theory-robust": theory_robust,
    "pendulum-nominal": pendulum_nominal,
    "pendulum-mismatch": pendulum_mismatch,
    "pendulum-noise": pendulum_noise,
    "pendulum-oscillating": pendulum_oscillating,
    "pendulum-periodic": pendulum_periodic,
    "cstr-margins": cstr_margins,
    "room-forecast": room_forecast,
    "theory-nominal": theory_nominal,
    "pendulum-margins": pendulum_margins,
    "theory-mismatch": theory_mismatch,
    "cstr-preview": cstr_preview,
    "theory-how-small": theory_how_small,
    "cstr-nominal": cstr_nominal,
    "cstr-mismatch": cstr_mismatch,
    "cstr-noise": cstr_noise,
    "cstr-oscillating": cstr_oscillating,
}
EXAMPLE_GROUPS = ("pendulum", "cstr", "theory")  # each holds the examples with that prefix


def main(argv: Sequence[str] | None = None) -> int:
    """Run examples, write their figures and CSV files, and print whether their claims hold.

    This is `python run_examples.py`, or once installed `python -m run_examples`.

    Parameters
    ----------
    argv : sequence of str, default sys.argv[1:]
        The command-line arguments:

        NAME ...
            Examples, or the groups `pendulum`, `cstr` and `theory`. By default all of them.
        --list
            Print the names, with the quick examples first, and run nothing.
        --out DIR
            The directory for `NAME.png`, and for `NAME-LABEL.csv` of each closed loop, such as
            `NAME-ofmpc.csv` and `NAME-tmpc.csv`. By default `results`.
        --seed N
            The seed of the random noise, 0 by default.
        --jobs N
            The number of processes, by default one for each core. No result depends on it.
        --printed-level
            Give the CSTR the terminal level that the paper prints.

    Returns
    -------
    int
        The exit status: 0 if every claim holds, 1 if one fails, and 130 after Ctrl-C, which keeps
        the finished files.

    Raises
    ------
    SystemExit
        With status 2, for a bad argument.

    Examples
    --------
    >>> from run_examples import main
    >>> status = main(["--list"])  # doctest: +ELLIPSIS
    scalar-mismatch
    cstr-steady-states
    ...
    """
    parser = Parser()
    args = parser.parse_intermixed_args(argv)
    if args.list:
        print(*EXAMPLES, *EXAMPLE_GROUPS, sep="\n")
        return 0
    parser.check(args)

    names = select_examples(args.names)
    print(f"Running {len(names)} example(s) into {args.out}", flush=True)
    summaries = run_all(names, Options(args.seed, args.printed_level), args.out, args.jobs)

    finished = {name: summary for name, summary in summaries.items() if summary is not None}
    print(f"\n{KEY}")
    for name, summary in finished.items():
        print_example(name, summary, args.out)

    holds = [claim.holds for summary in finished.values() for claim in summary.claims]
    print(f"\n{sum(holds)} of {len(holds)} claims hold.")

    if len(finished) < len(names):
        print(f"Interrupted. The files of the {len(finished)} finished example(s) are kept.")
        return 130
    return 0 if all(holds) else 1


class Parser(argparse.ArgumentParser):
    """The command's arguments. A bad one gets a single line, and exit status 2."""

    def __init__(self) -> None:
        super().__init__(prog="run_examples.py", description="Run examples, and test their claims.")
        cores = os.cpu_count() or 1
        add = self.add_argument
        add("names", nargs="*", metavar="NAME", help="examples or groups (default: all)")
        add("--out", type=Path, default=Path("results"), metavar="DIR", help="(default: results)")
        add("--seed", type=int, default=0, metavar="N", help="random seed (default: 0)")
        add("--jobs", type=int, default=cores, metavar="N", help="processes (default: one a core)")
        add("--printed-level", action="store_true", help="give the CSTR the paper's terminal level")
        add("--list", action="store_true", help="list the examples and groups")

    def check(self, args: argparse.Namespace) -> None:
        """Validate the arguments before any example runs, and create the output directory."""
        for name in args.names:
            if name not in EXAMPLES and name not in EXAMPLE_GROUPS:
                self.error(f"unknown example {name!r}; --list shows the names")
        if args.seed < 0 or args.jobs < 1:
            self.error(f"expected --seed >= 0 and --jobs >= 1; got {args.seed} and {args.jobs}")

        try:
            args.out.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=args.out).close()
        except OSError as refusal:
            self.error(f"cannot write to {args.out}: {refusal.strerror}")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}\n")


def select_examples(wanted: list[str]) -> list[str]:
    """The examples that are wanted by name or by group. If none is named, all are."""
    if not wanted:
        return list(EXAMPLES)
    return [name for name in EXAMPLES if name in wanted or name.split("-")[0] in wanted]


class Summary(NamedTuple):
    """What is printed of an example: its claims, and a line on each of its closed loops."""

    claims: list[Claim]
    loops: list[str]


def print_example(name: str, summary: Summary, out: Path) -> None:
    """Print an example's docstring, its figure's path, its claims and its closed loops."""
    print(f"\n{name}\n{'-' * len(name)}")
    print(inspect.getdoc(EXAMPLES[name]) or "")
    print(f"\nThe figure is {out / name}.png.\n")

    print(f"  {'claim':<42}{'expected':>22}{'measured':>14}")
    for claim in summary.claims:
        verdict = "holds" if claim.holds else "FAILS"
        print(f"  {claim.text:<42}{claim.expected:>22}{claim.measured:>14.6g}  {verdict}")
    for lines in summary.loops:
        print(textwrap.indent(lines, "  "))


# Each example runs in a process of its own -------------------------------------------------------

# Multithreaded BLAS would oversubscribe the cores, and could change the last digits of the results.
ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
}


def run_all(names: list[str], options: Options, out: Path, jobs: int) -> dict[str, Summary | None]:
    """Run the examples, at most `jobs` at a time. One that Ctrl-C cuts short maps to None."""
    summaries: dict[str, Summary | None] = dict.fromkeys(names)
    order = names[::-1] if jobs > 1 else names  # in parallel, longest first balances the load
    started = time.perf_counter()

    # Each worker has a pipe as its stdin, and exits at end of file. That comes when this process
    # closes the write end, or dies. On Windows, a read of a shared pipe would block the others.
    read_ends, write_ends = zip(*[os.pipe() for _ in order], strict=True)
    pool = ThreadPoolExecutor(jobs)
    try:
        futures = {
            pool.submit(run_in_subprocess, name, options, out, stdin): name
            for name, stdin in zip(order, read_ends, strict=True)
        }
        for done, future in enumerate(as_completed(futures), start=1):
            name = futures[future]
            summaries[name] = future.result()
            counter = f"[{done}/{len(names)}]"
            print(f"{counter:>7} {time.perf_counter() - started:4.0f} s  {name}", flush=True)
    except KeyboardInterrupt:
        pass
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # start no more workers
        for write_end in write_ends:
            os.close(write_end)
        pool.shutdown()  # wait for the running workers to exit
        for read_end in read_ends:
            os.close(read_end)
    return summaries


def run_in_subprocess(name: str, options: Options, out: Path, stdin: int) -> Summary:
    """Run one example in a worker process. A worker that dies counts as one claim that fails."""
    process = subprocess.run(
        [sys.executable, __file__, "--worker", name, json.dumps(options), str(out)],
        env=os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        stdin=stdin,
        stdout=subprocess.PIPE,
        start_new_session=True,  # on POSIX, the terminal's Ctrl-C then reaches only the parent
    )
    if process.returncode != 0 or not process.stdout:
        for incomplete in out.glob(f"{name}*.part"):
            incomplete.unlink()
        failure = is_true(f"It runs to its end (exit status {process.returncode})", False)
        return Summary([failure], [])

    claims, loops = json.loads(process.stdout.splitlines()[-1])
    return Summary([Claim(*claim) for claim in claims], loops)


def worker_main(name: str, options_json: str, out: str) -> None:
    """The worker process: run one example, and print its summary as a line of JSON."""

    def exit_when_stdin_closes() -> None:
        os.read(0, 1)
        os._exit(1)

    threading.Thread(target=exit_when_stdin_closes, daemon=True).start()
    with redirect_stdout(sys.stderr):  # stdout is reserved for the summary
        summary = run_example(name, Options(*json.loads(options_json)), Path(out))
    print(json.dumps(summary))


def run_example(name: str, options: Options, out: Path) -> Summary:
    """Run one example, and write its CSV files and its figure."""
    from matplotlib.figure import Figure

    outcome = EXAMPLES[name](options)

    figure = Figure(layout="constrained")
    outcome.draw(figure)
    figure.suptitle(name)

    for label, run in outcome.runs.items():
        run.to_csv(out / f"{name}-{label}.csv")
    with written_whole(out / f"{name}.png") as path:
        figure.savefig(path, dpi=110, format="png")

    loops = [describe_loop(label, run) for label, run in outcome.runs.items()]
    return Summary(outcome.claims, loops)


def describe_loop(label: str, run: Run) -> str:
    """A run's length and time per sample, and a count of each flag and of each alert."""
    milliseconds = 1e3 * run.seconds.mean()
    lines = [f"Run {label}: {len(run.u)} samples of {milliseconds:.1f} ms"]

    flags = Counter(status for status in run.status if status != "ok")
    alerts = Counter(alert.split(". ")[0] for sample in run.alerts for alert in sample)
    lines += [f'  {count} flagged "{flag}"' for flag, count in flags.items()]
    lines += [f'  {count} with the alert "{alert}"' for alert, count in alerts.items()]
    return "\n".join(lines)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        worker_main(*sys.argv[2:])
    else:
        sys.exit(main())
