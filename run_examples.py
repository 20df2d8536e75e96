"""The experiments of Section 8, and a few more. Each draws a figure and tests its claims.

    python run_examples.py [NAME ...] [--out DIR] [--seed N] [--jobs N] [--list]

To control a plant of your own, copy `tclab_equations` and `tclab_loop`. To tune by hand, see
`reactor_controller`.
"""

from __future__ import annotations

import argparse
import io
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np
from scipy.optimize import brentq

from _numerics import Array
from closed_loop import Run, simulate
from estimators import EKF, MHE
from ofmpc import OffsetFreeMPC, SoftConstraint, sampled_level
from plants import Model, Plant, cstr, pendulum
from stability import (
    SteadyState,
    intended,
    matching_steady_state,
    mismatch_margin,
    radius_map,
    spectral_radius,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["main"]

PI = np.pi
CSTR_START = (0.9831, 0.3918)
PRINTED_CSTR_LEVEL = 6.5154e-16


class Options(NamedTuple):
    seed: int = 0
    printed_level: bool = False


class Claim(NamedTuple):
    text: str
    expected: str
    measured: float
    holds: bool


def near(text: str, measured: Any, expected: float, tolerance: float) -> Claim:
    holds = bool(abs(measured - expected) <= tolerance)
    return Claim(text, f"{expected:.6g} +- {tolerance:g}", float(measured), holds)


def below(text: str, measured: Any, limit: float) -> Claim:
    return Claim(text, f"< {limit:.4g}", float(measured), bool(measured < limit))


def above(text: str, measured: Any, limit: float) -> Claim:
    return Claim(text, f"> {limit:.4g}", float(measured), bool(measured > limit))


def error(run: Run) -> Array:
    return np.abs(run.r - run.r_sp)[:, 0]


def rms(run: Run, last: int) -> float:
    return float(np.sqrt(np.mean(error(run)[-last:] ** 2)))


@dataclass
class Outcome:
    """What an example leaves: closed loops by label, claims, and how to draw it."""

    runs: dict[str, Run] = field(default_factory=dict)
    claims: list[Claim] = field(default_factory=list)
    draw: Callable[[Figure], None] = field(init=False)

    def record(self, label: str, loop: Callable[[], Run]) -> Run:
        # Off the terminal, or the progress lines of parallel loops would overwrite each other.
        with warnings.catch_warnings(), redirect_stderr(io.StringIO()) as other_warnings:
            warnings.filterwarnings("ignore", r"\d+ of \d+ samples are flagged")  # see the table
            self.runs[label] = loop()
        sys.stderr.write(other_warnings.getvalue())
        return self.runs[label]


# The pendulum (Section 8.1) ----------------------------------------------------------------------


def pendulum_controller(
    model: Model, *, x0: Sequence[float] = (PI, 0), **options: Any
) -> OffsetFreeMPC:
    """OFMPC; or, with `state_only=True` among the estimator's `options`, TMPC."""
    estimator = MHE(model, x0=x0, horizon=5, Qw=[1e-3, 1e-6], Qd=1, Rv=1, **options)
    return OffsetFreeMPC(model, estimator, horizon=20, Q=1, R=1e-2, S=1e2, terminal_level=0.4364)


def pendulum_scenario(case: str, seed: int) -> dict[str, Any]:
    """The arguments of `simulate`. Columns of w: air resistance, gain error, torque, noise."""
    k, rng = np.arange(360), np.random.default_rng(seed)
    r_sp = np.select([k < 5, k < 120], [PI, 0], PI / 2)
    w = np.zeros((k.size, 4))
    w[:, :2] = (0, 0) if case == "nominal" else (1, 2)
    w[:, 2] = 3 * (k >= 240)
    if case == "noise":
        w[:, 2], w[:, 3] = random_walk(rng, 0.1, 3, k.size), rng.normal(0, 0.01, k.size)
    if case == "oscillating":
        r_sp[:], w[:, 2] = PI, 1 - np.cos(2 * PI * k / 50)
    return {"x0": [PI, 0], "steps": k.size, "setpoint": r_sp, "disturbance": w}


def pendulum_claims(case: str, of: Run, tr: Run, steady: SteadyState) -> list[Claim]:
    """The paper's statements in numbers, for OFMPC's run `of` and TMPC's run `tr`."""
    if case == "nominal":
        return [
            below("OFMPC has no offset after the torque", error(of)[-1], 1e-3),
            below("TMPC has no offset before the torque", error(tr)[239], 1e-3),
            near("TMPC ends far from pi/2, at angle", tr.y[-1, 0], 4.869, 1e-3),
            near("TMPC estimates, at rest, a velocity", tr.x_hat[-1, 1], -1.05, 5e-3),
        ]
    if case == "mismatch":
        return [
            below("OFMPC has no offset at the end", error(of)[-1], 1e-3),
            near("d_s = -2/7 before the torque", steady.d[239, 0], -2 / 7, 1e-7),
            near("d_s = 13/7 after it", steady.d[-1, 0], 13 / 7, 1e-7),
            near("OFMPC's estimate goes to d_s", of.d_hat[-1, 0], 13 / 7, 1e-3),
            near("TMPC misses pi/2 before the torque", tr.y[239, 0], 1.192, 1e-3),
            near("TMPC ends at angle", tr.y[-1, 0], 4.121, 1e-3),
        ]
    if case == "noise":
        return [
            below("OFMPC tracks: RMS error, last 200", rms(of, 200), 0.1),
            above("TMPC wanders: RMS error, last 200", rms(tr, 200), rms(of, 200)),
        ]
    return [
        near("OFMPC stays close: RMS error, last 100", rms(of, 100), 0.168, 1e-3),
        near("TMPC wanders: RMS error, last 100", rms(tr, 100), 1.23, 5e-3),
    ]


def random_walk(rng: np.random.Generator, deviation: float, limit: float, steps: int) -> Array:
    """From 0, and within the paper's disturbance set: beyond it, Assumption 8 can fail."""
    walk = [0.0]
    for step in rng.normal(0, deviation, steps - 1):
        walk.append(np.clip(walk[-1] + step, -limit, limit))
    return np.array(walk)


# The CSTR (Section 8.2) --------------------------------------------------------------------------


def cstr_controller(
    model: Model, *, state_only: bool = False, printed_level: bool = False
) -> OffsetFreeMPC:
    estimator = MHE(
        model, x0=CSTR_START, horizon=150, Qw=1e-4, Qd=1e-2, Rv=1, state_only=state_only
    )
    tuning: dict[str, Any] = {"horizon": 150, "Q": [1e-3, 1], "R": 1e-3, "S": 1, "u0": 0.8305}
    design = partial(OffsetFreeMPC, model, estimator, **tuning)
    if printed_level:
        return design(terminal_level=PRINTED_CSTR_LEVEL)
    level = sampled_level(design(), np.linspace(0.6, 0.7, 3), np.linspace(-0.1, 0.1, 3))
    return design(terminal_level=2 / 3 * level)  # with a margin for what lies between the samples


def cstr_scenario(case: str, seed: int) -> dict[str, Any]:
    """Columns of w: feed concentration, activation energy, coolant temperature, noise."""
    k, rng = np.arange(600), np.random.default_rng(seed)
    r_sp = 0.65 + 0.05 * np.sin(2 * PI * k / 90) * (case == "oscillating")
    w = np.zeros((k.size, 4))
    w[:, :2] = 0 if case == "nominal" else -0.05
    w[:, 2] = -0.05 * (k >= 300)
    if case == "noise":
        w[:, 2], w[:, 3] = random_walk(rng, 1e-3, 0.05, k.size), rng.normal(0, 1e-3, k.size)
    return {"x0": CSTR_START, "steps": k.size, "setpoint": r_sp, "disturbance": w}


def cstr_claims(case: str, of: Run, tr: Run, steady: SteadyState) -> list[Claim]:
    hottest = tr.x[:, 1].max()
    if case == "nominal":
        return [
            below("OFMPC has no offset after the step", error(of)[-1], 1e-5),
            near("OFMPC finds the coolant's change", of.d_hat[-1, 0], -0.05, 1e-5),
            below("TMPC has no offset before the step", error(tr)[299], 1e-4),
            near("TMPC ends low by", 0.65 - tr.y[-1, 0], 0.16, 5e-3),
        ]
    if case == "mismatch":
        return [
            below("OFMPC has no offset at the end", error(of)[-1], 1e-4),
            near("d_s before the step", steady.d[299, 0], -0.0322583, 1e-7),
            near("d_s after it", steady.d[-1, 0], -0.0882677, 1e-7),
            near("OFMPC's temperature spikes around k =", of.y.argmax(), 170, 10),
            near("TMPC's temperature peaks at", hottest, 0.5, 1e-3),
        ]
    if case == "noise":
        return [
            below("OFMPC tracks: RMS error, last 200", rms(of, 200), 0.03),
            above("TMPC does not: RMS error, last 200", rms(tr, 200), rms(of, 200)),
        ]
    return [
        near("OFMPC follows: RMS error, last 200", rms(of, 200), 0.028, 1e-3),
        below("TMPC's temperature stays low", hottest, 0.52),
    ]


def experiment(system: str, case: str, options: Options) -> Outcome:
    """One of the paper's eight experiments: both controllers on the same signals."""
    build: Callable[..., OffsetFreeMPC]
    if system == "pendulum":
        (model, plant), build = pendulum(), pendulum_controller
        scenario, claims = pendulum_scenario(case, options.seed), pendulum_claims
    else:
        model, plant = cstr()
        build = partial(cstr_controller, printed_level=options.printed_level)
        scenario, claims = cstr_scenario(case, options.seed), cstr_claims

    outcome = Outcome()
    of = outcome.record("ofmpc", partial(simulate, plant, build(model), **scenario))
    tr = outcome.record("tmpc", partial(simulate, plant, build(model, state_only=True), **scenario))
    steady = intended(plant, build(model), of)
    flagged = below("OFMPC's share of flagged samples", (~of.ok).mean(), 0.02)
    outcome.claims = [*claims(case, of, tr, steady), flagged]
    outcome.draw = partial(draw_experiment, of, tr, steady)
    return outcome


def draw_experiment(of: Run, tr: Run, steady: SteadyState, figure: Figure) -> None:
    """As the paper's captions describe its figures."""
    figure.set_size_inches(8, 8)
    x1, x2, d, u = panels = figure.subplots(4, sharex=True)
    styles = [(of, "OFMPC", "C0", "-", "--"), (tr, "TMPC", "C1", "-.", ":")]
    for run, name, color, estimate, plant in styles:
        for i, axes in enumerate([x1, x2]):
            axes.plot(run.x_hat[:, i], estimate, color=color, label=f"{name} estimate, input")
            axes.plot(run.x[:, i], plant, color=color, label=f"{name} plant")
        d.plot(run.d_hat, estimate, color=color)
        u.plot(run.u, estimate, color=color, drawstyle="steps-post")
    names, symbols = [*of.names["x"], *of.names["d"], *of.names["u"]], ("x_1", "x_2", "d", "u")
    values = [*steady.x_plant.T, steady.d, steady.u]
    for axes, value, name, symbol in zip(panels, values, names, symbols, strict=True):
        axes.plot(value, "k:", linewidth=1.2, label="intended steady state")
        axes.set_ylabel(f"{name} ${symbol}$")
    u.set_xlabel("sample $k$")
    figure.legend(*x1.get_legend_handles_labels(), loc="outside lower center", ncols=3)


def cstr_steady_states(options: Options) -> Outcome:
    """The nominal CSTR's steady states by temperature, and their stability in continuous time."""
    model, _ = cstr()

    def slope(x: Any, u: Any) -> Array:
        """dx/dt, of which the model is one Euler step of length 1."""
        return model.step(np.array(x, float), np.array(u, float), np.zeros(1)) - x

    def steady(x2: float) -> tuple[Array, Array, Array]:
        """(x, u) and the Jacobian of dx/dt there. That slope is affine in x1 and in u."""
        lean, rich = slope([0, x2], [0])[0], slope([1, x2], [0])[0]
        x = np.array([lean / (lean - rich), x2])
        off, on = slope(x, [0])[1], slope(x, [1])[1]
        u = np.array([off / (off - on)])
        A = np.transpose([(slope(x + dx, u) - slope(x - dx, u)) / 2e-6 for dx in 1e-6 * np.eye(2)])
        return x, u, A

    x, u, A = map(np.array, zip(*map(steady, np.linspace(0.386, 0.95, 2000)), strict=True))
    stable = np.linalg.eigvals(A).real.max(axis=1) < 0
    # A pair of poles crosses the imaginary axis where the trace is 0 and the determinant positive.
    x_hopf, u_hopf, A_hopf = steady(brentq(lambda x2: np.trace(steady(x2)[2]), 0.65, 0.8))
    x_start, u_start, _ = steady(CSTR_START[1])

    def draw(figure: Figure) -> None:
        figure.set_size_inches(8, 4)
        for i, axes in enumerate(figure.subplots(1, 2)):
            axes.plot(u, np.where(stable, x[:, i], np.nan), "C0-", label="stable")
            axes.plot(u, np.where(stable, np.nan, x[:, i]), "C3--", label="unstable")
            axes.plot(u_start, x_start[i], "ko", label="start")
            axes.plot(u_hopf, x_hopf[i], "ks", fillstyle="none", label="Hopf point")
            axes.set(xlabel="coolant flow $u$", xlim=(0.3, 1.1))
            axes.set_ylabel(["concentration $x_1$", "temperature $x_2$"][i])
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)

    outcome, in_range = Outcome(), abs(x[:, 1] - 0.65) <= 0.05
    outcome.draw = draw
    outcome.claims = [
        near("Hopf point: concentration", x_hopf[0], 0.1728, 1e-4),
        near("Hopf point: temperature", x_hopf[1], 0.7009, 1e-4),
        near("Hopf point: coolant flow", u_hopf[0], 0.6973, 1e-4),
        above("Hopf point: the poles' frequency", np.linalg.eigvals(A_hopf).imag.max(), 0),
        near("Stable states at temperatures 0.6 to 0.7", stable[in_range].sum(), 0, 0),
    ]
    return outcome


# A plant of one's own: the textbook reactor ------------------------------------------------------
# Pannocchia and Rawlings (2003); Example 1.11 of Rawlings, Mayne and Diehl.

X_S = np.array([0.87782519, 324.49660856, 0.659])  # c in kmol/m3, T in K, h in m
U_S = np.array([300, 0.1])  # Tc in K, F in m3/min


def reactor_equations(x: Array, u: Array, w: Array) -> list[Any]:
    """dx/dt, per minute. The plant's w is a relative rise in the feed; the model knows of none."""
    (c, T, h), (Tc, F) = x, u
    F0 = 0.1 * (1 + w[0]) if len(w) else 0.1
    T0, c0, r, U, rho_Cp, dH = 350, 1, 0.219, 54.94, 1000 * 0.239, -5e4
    k, S = 7.2e10 * np.exp(-8750 / T), PI * r**2
    return [
        F0 * (c0 - c) / (S * h) - k * c,
        F0 * (T0 - T) / (S * h) - dH * k * c / rho_Cp + 2 * U * (Tc - T) / (r * rho_Cp),
        (F0 - F) / S,
    ]


def reactor_controller(
    outputs: Sequence[str] = ("c", "h"), inputs: Sequence[str] = ("F",), *,
    Rv: Array = 1e-5 * X_S**2, vectorized: bool | None = None,
) -> OffsetFreeMPC:  # fmt: skip
    """Measure all three states, control c and h, and add the listed disturbances."""
    model = Model.from_ode(
        reactor_equations,
        h=lambda x, u, d: x,
        g=lambda u, y: y[[0, 2]],
        dt=1, substeps=4, nx=3, nu=2, vectorized=vectorized,
        u_bounds=(U_S - [15, 0.05], U_S + [15, 0.05]),
        names={"x": ["c", "T", "h"], "y": ["c", "T", "h"], "r": ["c", "h"], "u": ["Tc", "F"]},
    ).with_disturbances(outputs=outputs, inputs=inputs)  # fmt: skip
    estimator = EKF(model, x0=X_S, Qw=1e-5, Qd=[1e-5] * (model.nd - 1) + [1], Rv=Rv)
    return OffsetFreeMPC(model, estimator, horizon=5, Q=X_S**-2, R=U_S**-2, u0=U_S)


def reactor_loop(controller: OffsetFreeMPC, steps: int = 80) -> Run:
    """The feed rises by 10% at k = 10."""
    plant = Plant.from_ode(reactor_equations, lambda x, u, w: x, dt=1, substeps=4)
    return simulate(
        plant, controller, x0=X_S, steps=steps, setpoint=X_S[[0, 2]],
        disturbance=lambda k: 0.1 * (k >= 10),
    )  # fmt: skip


def reactor_disturbance_models(options: Options) -> Outcome:
    """Three disturbance models: one leaves offset, one is refused, and one is offset-free."""
    outcome = Outcome()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        too_few = reactor_controller(["c", "h"], [], Rv=(5e-4 * X_S) ** 2)
    warned = any("fewer disturbances" in str(warning.message) for warning in caught)
    try:
        reactor_controller(["c", "T", "h"], []).control(X_S[[0, 2]])
        refused = False
    except ValueError as refusal:
        refused = "undetectable" in str(refusal)
    offset = outcome.record("two-outputs", partial(reactor_loop, too_few))
    free = outcome.record("ofmpc", partial(reactor_loop, reactor_controller()))

    def draw(figure: Figure) -> None:
        figure.set_size_inches(8, 6)
        left, right = figure.subplots(3, 2, sharex=True).T
        labels = ["$c$ (kmol/m³)", "$T$ (K)", "$h$ (m)", "$T_c$ (K)", "$F$ (m³/min)"]
        lines = [(offset, "C1--", "$c$, $h$: offset"), (free, "C0-", "$c$, $h$, $F$: no offset")]
        for i, (axes, label) in enumerate(zip([*left, *right[1:]], labels, strict=True)):
            for run, style, name in lines:
                values = np.hstack([run.x, run.u])[:, i]
                steps = "steps-post" if i > 2 else "default"
                axes.plot(values, style, drawstyle=steps, label=f"disturbances on {name}")
            if i in (0, 2):
                axes.axhline(X_S[i], color="k", linestyle=":", label="setpoint")
            axes.set_ylabel(label)
        for axes in (left[-1], right[-1]):
            axes.set_xlabel("time (min)")
        right[0].axis("off")
        title = "disturbances on $c$, $T$, $h$: " + ("refused" if refused else "NOT refused")
        right[0].legend(*left[0].get_legend_handles_labels(), loc="center", title=title)

    outcome.draw = draw
    outcome.claims = [
        near("d on c, h: warns of offset", warned, 1, 0),
        near("d on c, h: the level ends high by (m)", offset.y[-1, 2] - X_S[2], 0.17, 5e-3),
        near("d on c, T, h: refused as undetectable", refused, 1, 0),
        below("d on c, h, F: no offset (relative)", np.abs(free.r / free.r_sp - 1)[-1].max(), 1e-6),
        near("d on c, h, F: Tc ends at (K)", free.u[-1, 0], 299.309, 1e-3),
        near("d on c, h, F: F ends at (m3/min)", free.u[-1, 1], 0.11, 1e-6),
        near("d on c, h, F: T ends high by (K)", free.y[-1, 1] - X_S[1], 1.151, 1e-3),
    ]
    return outcome


# A controller that tunes itself: two heaters -----------------------------------------------------
# The Temperature Control Lab, with the energy balance and the parameters of APMonitor.com.


def tclab_equations(T: Array, Q: Array, w: Any) -> Array:
    """dT/dt of two heaters side by side, in degrees C a second, at Q percent of full power.

    The plant's w is (heat transfer coefficient, efficiency, room temperature).
    """
    U, efficiency, room = w if len(w) else (10, 1, 23)

    def flux(hot: Any, cold: Any) -> Any:
        """Convection and radiation, in W/m2."""
        return U * (hot - cold) + 0.9 * 5.67e-8 * ((hot + 273.15) ** 4 - (cold + 273.15) ** 4)

    outer_area, inner_area, heat_capacity = 1e-3, 2e-4, 2
    across = inner_area * flux(T[0], T[1])
    first = efficiency * 0.01 * Q[0] - outer_area * flux(T[0], room) - across
    second = efficiency * 0.0075 * Q[1] - outer_area * flux(T[1], room) + across
    return np.array([first, second]) / heat_capacity


def tclab_loop(seed: int) -> Run:
    """The plant loses more heat than the model, its sensors lag by 15 s, and the room cools."""
    model = Model.from_ode(
        tclab_equations, lambda x, u, d: x, dt=5, nx=2, nu=2, u_bounds=(0, 100),
        names={"x": ["T1", "T2"], "y": ["T1", "T2"], "u": ["Q1", "Q2"]},
    )  # fmt: skip
    controller = OffsetFreeMPC.tuned(model, x0=[23, 23], u0=[0, 0], tolerance=1, noise=0.15)
    plant = Plant.from_ode(
        lambda x, u, w: [*tclab_equations(x[:2], u, w), *(x[:2] - x[2:]) / 15],
        lambda x, u, w: x[2:],
        dt=5,
    )
    return simulate(
        plant, controller, x0=[23] * 4, steps=300, setpoint=[45, 35], noise=0.15, seed=seed,
        disturbance=lambda k: [11.5, 0.9, 23 if k < 150 else 19],
    )  # fmt: skip


def tclab_tuned(options: Options) -> Outcome:
    """No weights and no covariances: only the tolerance, 1 K, and the sensors' noise, 0.15 K."""
    outcome = Outcome()
    run = outcome.record("ofmpc", partial(tclab_loop, options.seed))
    errors, moves = run.r_clean - run.r_sp, np.diff(run.u[-101:], axis=0)
    troubled = ~run.ok | [bool(alerts) for alerts in run.alerts]

    def draw(figure: Figure) -> None:
        figure.set_size_inches(8, 6)
        minutes, (T, Q) = np.arange(len(run.u)) * 5 / 60, figure.subplots(2, 2, sharex=True)
        for i, r_sp in enumerate(run.r_sp[0]):
            T[i].axhspan(r_sp - 1, r_sp + 1, color="0.88", label="setpoint and tolerance")
            T[i].plot(minutes, run.y[:, i], "C2.", markersize=3, label="measured")
            T[i].plot(minutes, run.y_clean[:, i], "C0-", linewidth=1, label="before noise")
            Q[i].plot(minutes, run.u[:, i], "C0-", drawstyle="steps-post")
            for axes in (T[i], Q[i]):
                axes.axvline(minutes[150], color="k", linestyle=":", label="the room cools by 4 K")
            T[i].set_ylabel(f"temperature $T_{i + 1}$ (°C)")
            Q[i].set(xlabel="time (min)", ylabel=f"heater $Q_{i + 1}$ (%)", ylim=(-3, 103))
        figure.legend(*T[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)

    outcome.draw = draw
    outcome.claims = [
        below("Within tolerance from minute 8 to 12 (K)", np.abs(errors[96:150]).max(), 1),
        below("And from 4 min after the room cools (K)", np.abs(errors[198:]).max(), 1),
        below("No offset: mean error, last 60 (K)", np.abs(errors[-60:].mean(axis=0)).max(), 0.15),
        below("Calm: RMS move, last 100 (% of range)", np.sqrt((moves**2).mean(axis=0)).max(), 2),
        below("Share flagged or with alerts, last 200", troubled[-200:].mean(), 0.02),
    ]
    return outcome


# Targets that move -------------------------------------------------------------------------------


def draw_beside(panels: Any, paper: Run, new: Run, label: str, *values: Callable[..., Any]) -> None:
    """The paper's controller and the new one. Each panel has a function of the run; u is last."""
    for run, style, name in [(paper, "C1--", "the paper's controller"), (new, "C0-", label)]:
        for axes, value in zip(panels[:-1], values, strict=True):
            axes.plot(value(run), style, label=name)
        panels[-1].plot(run.u, style, drawstyle="steps-post")


def pendulum_periodic(options: Options) -> Outcome:
    """The oscillating torque of Section 8.1, with an estimator that knows its period."""
    (model, plant), outcome = pendulum(), Outcome()
    w = [[1, 2, 1 - np.cos(2 * PI * k / 50), 0] for k in range(500)]
    loop = partial(simulate, plant, x0=[PI, 0], steps=len(w), setpoint=PI, disturbance=w)
    paper = outcome.record("ofmpc", partial(loop, pendulum_controller(model)))
    # Five samples say too little of a period of 50, so this MHE has a prior.
    new = outcome.record("periodic", partial(loop, pendulum_controller(model, periods=[50], P0=1)))

    def draw(figure: Figure) -> None:
        figure.set_size_inches(8, 7)
        y, e, u = panels = figure.subplots(3, sharex=True)
        draw_beside(panels, paper, new, "with periods=[50]", lambda run: run.y, error)
        y.plot(new.r_sp, "k:", label="setpoint")
        y.set_ylabel("angle $x_1$")
        e.set(ylabel="size of the error", yscale="log", ylim=(1e-5, 2))
        u.set(xlabel="sample $k$", ylabel="voltage $u$")
        figure.legend(*y.get_legend_handles_labels(), loc="outside lower center", ncols=3)

    outcome.draw = draw
    outcome.claims = [
        near("Constant d: RMS error, last 100", rms(paper, 100), 0.168, 1e-3),
        below("Periodic d: RMS error, last 100", rms(new, 100), 1e-3),
        below("Periodic d: share of flagged samples", (~new.ok).mean(), 0.02),
    ]
    return outcome


def cstr_tracking(*, preview: bool, S: float = 1, steps: int = 270) -> Run:
    """Section 8.2's oscillating setpoint, from rest at its mean.

    The weights are the paper's. From there N = 60 and an EKF do as well as its long horizons.
    """
    (model, plant), w = cstr(), [-0.05, -0.05, -0.05, 0]
    rest = matching_steady_state(plant, cstr_controller(model, printed_level=True), 0.65, w)
    estimator = EKF(model, x0=rest.x, d0=rest.d, Qw=1e-4, Qd=1e-2, Rv=1)
    controller = OffsetFreeMPC(
        model, estimator, horizon=60, Q=[1e-3, 1], R=1e-3, S=S, u0=rest.u, terminal_level=3e-4
    )
    r_sp = 0.65 + 0.05 * np.sin(2 * PI * np.arange(steps + 60 * preview) / 90)
    return simulate(
        plant, controller, x0=rest.x_plant, steps=steps, setpoint=r_sp, disturbance=w,
        preview=preview,
    )  # fmt: skip


def cstr_preview(options: Options) -> Outcome:
    """The same controller twice: told of the setpoint now, and of the next 60 as well."""
    outcome = Outcome()
    paper = outcome.record("ofmpc", partial(cstr_tracking, preview=False))
    new = outcome.record("preview", partial(cstr_tracking, preview=True))

    def draw(figure: Figure) -> None:
        figure.set_size_inches(8, 5.5)
        y, u = panels = figure.subplots(2, sharex=True)
        draw_beside(panels, paper, new, "with preview", lambda run: run.y)
        y.plot(new.r_sp, "k:", label="setpoint")
        y.set_ylabel("temperature $x_2$")
        u.set(xlabel="sample $k$", ylabel="coolant flow $u$")
        figure.legend(loc="outside lower center", ncols=3)

    outcome.draw = draw
    outcome.claims = [
        near("No preview: RMS error, last 180", rms(paper, 180), 0.028, 3e-3),
        below("Preview: RMS error, last 180", rms(new, 180), 0.012),
        below("Preview: share of flagged samples", (~new.ok).mean(), 0.02),
    ]
    return outcome


HEATER, LOSS = 5, 0.2  # the room's, in kW and in kW for each K above the outside
COLD_SPELL = slice(58, 68)  # hours


def room_equations(x: Array, u: Array, gain: Any, p: Array, loss: float = LOSS) -> list[Any]:
    """dx/dt of the air and the walls, in K an hour. p is (outside temperature, lower limit)."""
    (air, walls), air_capacity, wall_capacity = x, 2, 8  # kWh/K
    to_walls = 1.0 * (air - walls)
    to_air = u[0] + gain[0] - to_walls - loss * (air - p[0])
    return [to_air / air_capacity, to_walls / wall_capacity]


def room_loop(*, preview: bool) -> Run:
    """Four days with no setpoint: heat little, but keep 20 degrees by day and 16 by night."""
    hour = np.arange(96 + 24 * preview)
    outside = 6 + 3 * np.sin(2 * PI * (hour - 9) / 24)
    outside[COLD_SPELL] = -8
    p = np.column_stack([outside, np.where((hour % 24 >= 7) & (hour % 24 < 22), 20, 16)])
    model = Model.from_ode(
        room_equations, lambda x, u, d, p: x[:1], g=lambda u, y: [],
        dt=1, nx=2, nu=1, nd=1, p0=p[0], u_bounds=(0, HEATER),
        names={"x": ["air", "walls"], "y": ["air"], "u": ["heater"], "d": ["heat gain"]},
    )  # fmt: skip
    margin = 0.5  # the plan runs right up to its limit, and the plant loses 5% more heat
    comfort = SoftConstraint(lambda u, y, p: p[1] + margin - y, weight=100, backoff=0.1)
    estimator = EKF(model, x0=[19, 19], Qw=1e-4, Qd=1e-2, Rv=1e-2)
    controller = OffsetFreeMPC(model, estimator, horizon=24, Q=[1, 0], R=0.1, u_sp=0, soft=comfort)
    plant = Plant.from_ode(
        lambda x, u, w: room_equations(x, u, [0], w, 1.05 * LOSS), lambda x, u, w: x[:1], dt=1
    )
    return simulate(
        plant, controller, x0=[19, 19], steps=96, disturbance=p[:96], measured=p, preview=preview
    )


def room_forecast(options: Options) -> Outcome:
    """A limit that follows a schedule, and ten hours so cold that no steady state can keep it."""
    outcome = Outcome()
    paper = outcome.record("ofmpc", partial(room_loop, preview=False))
    new = outcome.record("forecast", partial(room_loop, preview=True))
    (outside, limit), start = new.p.T, COLD_SPELL.start
    short = limit - paper.y[:, 0]

    def draw(figure: Figure) -> None:
        figure.set_size_inches(8, 7)
        weather, y, u = panels = figure.subplots(3, sharex=True, height_ratios=[1, 3, 2])
        draw_beside([y, u], paper, new, "with the forecast", lambda run: run.y)
        weather.plot(outside, "k-", drawstyle="steps-post")
        y.plot(limit, "k:", drawstyle="steps-post", label="lower limit")
        for axes in panels:
            axes.axvspan(start, COLD_SPELL.stop, color="0.9", label="cold spell")
        weather.set_ylabel("outside (°C)")
        y.set_ylabel("air (°C)")
        u.set(xlabel="time (h)", ylabel="heater (kW)", xticks=range(0, 97, 12))
        figure.legend(*y.get_legend_handles_labels(), loc="outside lower center", ncols=4)

    outcome.draw = draw
    outcome.claims = [
        below("Cold spell: full heat would hold (deg C)", outside[start] + HEATER / LOSS, 20),
        above("No forecast: too cold on a morning by (K)", short[24:48].max(), 1),
        above("No forecast: in the cold spell by (K)", short[COLD_SPELL].max(), 1),
        above("Forecast: always above the limit, by (K)", (new.y[:, 0] - limit).min(), 0),
        above("Forecast: walls warmed in advance by (K)", (new.x - paper.x)[start, 1], 1),
    ]
    return outcome


# How wrong may the model be? ---------------------------------------------------------------------


def mismatch_grid(w: Sequence[float], w1: Array, w2: Array) -> Array:
    """The vector `w`, with its first two entries over a grid."""
    grid = np.tile(np.array(w, dtype=float), (w2.size, w1.size, 1))
    grid[..., 0], grid[..., 1] = np.meshgrid(w1, w2)
    return grid


def draw_map(axes: Any, grid: Array, radii: Array, levels: Array, mark: Sequence[float]) -> None:
    from matplotlib.colors import TwoSlopeNorm

    w1, w2, about_1 = grid[..., 0], grid[..., 1], TwoSlopeNorm(1)
    colors = axes.contourf(w1, w2, radii, levels, cmap="RdBu_r", norm=about_1, extend="both")
    axes.figure.colorbar(colors, ax=axes, label="spectral radius")
    axes.contour(w1, w2, radii, [1], colors="k")
    axes.plot([], [], "k-", label="stability boundary")
    axes.plot(*mark, "*", color="gold", mec="k", markersize=14, label="the paper's experiment")
    axes.set_facecolor("0.85")
    if np.isnan(radii).any():
        axes.fill([], [], color="0.85", label="no steady state within the bounds")


def pendulum_margins(options: Options) -> Outcome:
    """The upright pendulum over air resistance and gain error, and loops about the boundary."""
    model, plant = pendulum()
    controller, outcome = pendulum_controller(model), Outcome()
    grid = mismatch_grid([0, 0, 0, 0], np.linspace(0, 3, 16), np.linspace(-4.5, 10, 30))
    radii = radius_map(plant, controller, 0, grid)
    margin = mismatch_margin(plant, controller, 0, [0, 0, 0, 0], [0, 1, 0, 0])
    radius = spectral_radius(plant, controller, PI / 2, [1, 2, 3, 0])
    outcome.claims = [
        near("Radius in the mismatch experiment", radius, 0.9368, 1e-3),
        near("Upright, stable for gain errors from", margin.low, -2.836, 1e-2),
        near("Upright, stable for gain errors up to", margin.high, 5.564, 1e-2),
    ]
    gains = {"inside-low": -2.7, "outside-low": -3.0, "inside-high": 5.3, "outside-high": 5.8}
    for label, w2 in gains.items():
        upright = pendulum_controller(model, x0=(0, 0))
        loop = partial(simulate, plant, upright, x0=[1e-4, 0], steps=400, setpoint=0)
        run = outcome.record(label, partial(loop, disturbance=[0, w2, 0, 0]))
        growth = error(run)[-100:].max() / error(run)[100:200].max()
        claim, verb = (below, "decays") if label.startswith("inside") else (above, "grows")
        outcome.claims.append(claim(f"Gain error {w2:g}: the error {verb}, by", growth, 1))

    def draw(figure: Figure) -> None:
        figure.set_size_inches(10, 5.2)
        panels = figure.subplot_mosaic([["map", "high"], ["map", "low"]])
        draw_map(panels["map"], grid, radii, np.linspace(0.9, 1.1, 21), mark=(1, 2))
        panels["map"].set(xlabel="air resistance $w_1$", ylabel="gain error $w_2$")
        for side in ("high", "low"):
            for where, style, dot in [("outside", "C3--", "C3X"), ("inside", "C0-", "C0o")]:
                label = f"{where}-{side}"
                panels[side].plot(outcome.runs[label].y, style, label=f"just {where}")
                panels["map"].plot(0, gains[label], dot, clip_on=False, zorder=3, markersize=5)
            title = f"$w_1$ = 0, $w_2$ = {gains['inside-' + side]} and {gains['outside-' + side]}"
            panels[side].set(xlabel="sample $k$", ylabel="angle $x_1$", title=title)
        handles = [*panels["map"].get_legend_handles_labels()[0], *panels["low"].lines]
        figure.legend(handles=handles, loc="outside lower center", ncols=4)

    outcome.draw = draw
    return outcome


def cstr_margins(options: Options) -> Outcome:
    """The reactor at r = 0.65 after the coolant's step, over feed and activation energy."""
    model, plant = cstr()
    controller, w = cstr_controller(model), [-0.05, -0.05, -0.05, 0]
    grid = mismatch_grid(w, np.linspace(-0.1, 0.2, 16), np.linspace(-0.2, 0.4, 13))
    radii = radius_map(plant, controller, 0.65, grid)

    def draw(figure: Figure) -> None:
        figure.set_size_inches(7, 5.5)
        axes = figure.subplots()
        draw_map(axes, grid, radii, np.linspace(0.96, 1.04, 17), mark=w[:2])
        axes.set_xlabel("error in feed concentration $w_1$")
        axes.set_ylabel("error in activation energy $w_2$")
        figure.legend(loc="outside lower center", ncols=3, fontsize="small")

    outcome, radius = Outcome(), spectral_radius(plant, controller, 0.65, w)
    outcome.draw = draw
    outcome.claims = [near("Radius in the mismatch experiment", radius, 0.9742, 1e-3)]
    return outcome


# The command line --------------------------------------------------------------------------------

CASES = ("nominal", "mismatch", "noise", "oscillating")
EXAMPLES: dict[str, Callable[[Options], Outcome]] = {  # quick ones first
    "cstr-steady-states": cstr_steady_states,
    "reactor-disturbance-models": reactor_disturbance_models,
    "tclab-tuned": tclab_tuned,
    "room-forecast": room_forecast,
    **{f"pendulum-{case}": partial(experiment, "pendulum", case) for case in CASES},
    "pendulum-periodic": pendulum_periodic,
    "pendulum-margins": pendulum_margins,
    "cstr-preview": cstr_preview,
    "cstr-margins": cstr_margins,
    **{f"cstr-{case}": partial(experiment, "cstr", case) for case in CASES},
}
GROUPS = ("pendulum", "cstr")
WRITING = threading.Lock()  # a worker does not give up in the middle of a file


class Summary(NamedTuple):
    claims: list[Claim]
    loops: list[str]


def run_example(name: str, options: Options, out: Path) -> Summary:
    """Run one example and write its files."""
    from matplotlib.figure import Figure

    outcome = EXAMPLES[name](options)
    figure = Figure(layout="constrained")
    outcome.draw(figure)
    figure.suptitle(name)
    loops = []
    for label, run in outcome.runs.items():
        with _whole(out / f"{name}-{label}.csv") as path:
            run.to_csv(path)
        loops.append(
            f"{label}: {(~run.ok).sum()} of {len(run.u)} samples flagged, "
            f"{sum(map(bool, run.alerts))} with alerts, {1e3 * run.seconds.mean():.1f} ms a sample"
        )
    with _whole(out / f"{name}.png") as path:
        figure.savefig(path, dpi=110, format="png")
    return Summary(outcome.claims, loops)


@contextmanager
def _whole(path: Path) -> Iterator[Path]:
    """A file takes its name only once it is complete."""
    partial_path = path.with_name(path.name + ".part")
    with WRITING:
        yield partial_path
        partial_path.replace(path)


def work(task: str) -> None:
    """A worker's life: run one example, and send its summary to the parent as a line of JSON.

    Until then it sends ten empty lines a second. The first that cannot be sent ends it, so it stops
    when the parent closes the pipe or dies, by whatever signal.
    """

    def send(line: str) -> None:
        with WRITING:
            try:
                os.write(1, f"{line}\n".encode())
            except OSError:
                os._exit(1)

    def pulse() -> None:
        while True:
            send("")
            time.sleep(0.1)

    name, options, out = json.loads(task)
    threading.Thread(target=pulse, daemon=True).start()
    with redirect_stdout(sys.stderr):  # an example may print
        summary = run_example(name, Options(*options), Path(out))
    send(json.dumps(summary))


class Worker:
    """The parent's side of `work`: one example in a process of its own."""

    def __init__(self, name: str, options: Options, out: Path) -> None:
        self.name, self.out, self.received = name, out, b""
        # One BLAS thread each: more would fight over the cores, and could change the last digits.
        libraries = ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "VECLIB_MAXIMUM")
        settings = {f"{library}_THREADS": "1" for library in libraries}
        self.process = subprocess.Popen(
            [sys.executable, __file__, "--worker", json.dumps([name, options, str(out)])],
            env=os.environ | settings | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            # Ctrl-C is for the parent alone: on POSIX, and on Windows.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        assert self.process.stdout is not None
        self.pipe = self.process.stdout

    def has_ended(self) -> bool:
        """Waits no longer than for the worker's next line."""
        news = os.read(self.pipe.fileno(), 65536)
        self.received += news
        return not news

    def close(self) -> int:
        """End the worker, and return its exit status."""
        self.pipe.close()
        status = self.process.wait()
        for leftover in self.out.glob(f"{self.name}*.part"):  # if it died while writing
            leftover.unlink()
        return status

    def summary(self) -> Summary:
        status, lines = self.close(), self.received.strip().splitlines()
        if status != 0 or not lines:
            print(f"{self.name}: its process ended early, with status {status}", file=sys.stderr)
            return Summary([near("It runs to its end", 0, 1, 0)], [])
        claims, loops = json.loads(lines[-1])
        return Summary([Claim(*claim) for claim in claims], loops)


def run_all(names: list[str], options: Options, out: Path, jobs: int) -> dict[str, Summary | None]:
    """Run the examples, at most `jobs` at a time. What Ctrl-C cuts short is None."""
    summaries: dict[str, Summary | None] = dict.fromkeys(names)
    # Side by side, the long ones go first, so that the quick ones fill the gaps at the end.
    waiting, start = names[:: 1 if jobs == 1 else -1], time.perf_counter()
    running: list[Worker] = []
    try:
        while waiting or running:
            while waiting and len(running) < jobs:
                running.append(Worker(waiting.pop(0), options, out))
            for worker in [worker for worker in running if worker.has_ended()]:
                summaries[worker.name] = worker.summary()
                running.remove(worker)
                done = f"[{len(names) - len(waiting) - len(running)}/{len(names)}]"
                print(f"{done:>7} {time.perf_counter() - start:4.0f} s  {worker.name}", flush=True)
    except KeyboardInterrupt:
        pass
    finally:
        for worker in running:
            worker.close()
    return summaries


def print_table(summaries: dict[str, Summary]) -> None:
    print(f"\n{'claim':<44}{'expected':>22}{'measured':>14}")
    for name, (claims, loops) in summaries.items():
        print(name)
        for text, expected, measured, holds in claims:
            print(f"  {text:<42}{expected:>22}{measured:>14.6g}  {'holds' if holds else 'FAILS'}")
        for line in loops:
            print(f"  ({line})")


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 if every claim holds, 1 if one fails, and 130 after Ctrl-C."""
    parser = Parser(prog="run_examples.py", description="Run examples, and test their claims.")
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="examples or groups (default: all)")
    add("--out", type=Path, default=Path("results"), metavar="DIR", help="(default: results)")
    add("--seed", type=int, default=0, metavar="N", help="of the noise (default: 0)")
    add("--jobs", type=int, default=os.cpu_count() or 1, metavar="N", help="(default: one a core)")
    add("--printed-level", action="store_true", help="give the CSTR the paper's terminal level")
    add("--list", action="store_true", help="list the examples and groups")
    args = parser.parse_intermixed_args(argv)
    if args.list:
        print(*EXAMPLES, *GROUPS, sep="\n")
        return 0
    for name in args.names:
        if name not in (*EXAMPLES, *GROUPS):
            parser.error(f"unknown example {name!r}; --list shows the names")
    if args.seed < 0 or args.jobs < 1:
        parser.error(f"expected --seed >= 0 and --jobs >= 1; got {args.seed} and {args.jobs}")
    try:
        args.out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=args.out).close()
    except OSError as refusal:
        parser.error(f"cannot write to {args.out}: {refusal.strerror}")

    names = [n for n in EXAMPLES if not args.names or {n, n.split("-")[0]} & set(args.names)]
    print(f"Running {len(names)} example(s) into {args.out}", flush=True)
    summaries = run_all(names, Options(args.seed, args.printed_level), args.out, args.jobs)
    finished = {name: summary for name, summary in summaries.items() if summary is not None}
    print_table(finished)
    holds = [claim.holds for summary in finished.values() for claim in summary.claims]
    print(f"\n{sum(holds)} of {len(holds)} claims hold.")
    if len(finished) < len(names):
        print(f"Interrupted. The files of the {len(finished)} finished example(s) are kept.")
        return 130
    return 0 if all(holds) else 1


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        work(sys.argv[2])
    else:
        sys.exit(main())
