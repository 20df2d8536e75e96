"""Every test, under a heading for each module. Each module imports only those before it:
_numerics, _checks, _solvers, plants, _design, _running, estimators, ofmpc, _tuning, closed_loop,
stability, run_examples. The tests of _design and _tuning stand together. Before them all come the
laws that hold across all features, and the manual comes last.

Values marked IPOPT come from benchmarks/ipopt_reference.py, which shares no solver with this
project. SSTP is the steady-state target problem, and d is the integrating
disturbance. The references r are the controlled variables. A move is "flagged" when its status is
not "ok". Sections, assumptions, lemmas and theorems are those of Kuntz and Rawlings's paper.
"""

import ast
import csv
import ctypes
import dataclasses
import decimal
import doctest
import functools
import inspect
import io
import itertools
import json
import math
import os
import pickle
import re
import signal
import subprocess
import sys
import textwrap
import threading
import types
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # small matrices gain nothing from threads
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal as systems
from scipy.integrate import solve_ivp
from scipy.interpolate import (
    InterpolatedUnivariateSpline,
    RegularGridInterpolator,
    interp1d,
    splev,
    splrep,
)
from scipy.linalg import block_diag, expm, solve_discrete_are
from scipy.optimize import brentq, least_squares, linprog, lsq_linear, minimize

import _design
import _numerics
import _running
import _solvers
import _tuning
import closed_loop
import estimators
import ofmpc
import plants
import run_examples as examples
import stability
from benchmarks import alerts as alert_trials
from benchmarks import first_try
from closed_loop import simulate
from estimators import EKF, MHE
from ofmpc import OffsetFreeMPC, SoftConstraint, sampled_level
from plants import Model, Plant, cstr, pendulum
from run_examples import U_S, X_S
from stability import check, matching_steady_state, mismatch_margin, spectral_radius

ROOT, PI, INF, NAN = Path(__file__).parent, np.pi, np.inf, np.nan
may_flag = pytest.mark.filterwarnings(r"ignore:\d+ of \d+ samples are flagged")
few_disturbances = pytest.mark.filterwarnings("ignore:The model has fewer disturbances")
slow = pytest.mark.slow  # left out unless pytest is given -m slow, or -m "" for every test
paper = pytest.mark.paper  # the tests in the table of docs/method.md; run them with -m paper


def sweep(cases, quick=1):
    """The cases of a parameter, of which all but the first few are slow."""
    return [pytest.param(case, marks=[slow] * (i >= quick)) for i, case in enumerate(cases)]


def state(x, *others):
    """The measurement function y = x."""
    return x


def lag(x, u, d):
    """A first-order lag of unit gain, with an input disturbance: x+ = 0.9 x + 0.1 (u + d)."""
    return 0.9 * x + 0.1 * (u + d)


def wrong_lag(x, u, w):
    """A plant that `lag` mismatches: its gain is 20% higher, and it has a constant load."""
    return 0.9 * x + 0.1 * (1.2 * u + 0.5)


EXACT_LAG, WRONG_LAG = Plant(lambda x, u, w: lag(x, u, 0), state), Plant(wrong_lag, state)


def lag_model(n=1, f=lag, **options):
    """A model of `n` independent loops x+ = f(x, u, d), with every state measured."""
    return Model(f, state, nx=n, nu=n, nd=n, **{"vectorized": f is lag} | options)


def controller_of(model, x0=0, estimator=EKF, **options):
    """A controller with identity covariances, and Q = R = I unless `options` give them."""
    options = {"horizon": 10, "Q": 1, "R": 1} | options
    return OffsetFreeMPC(model, estimator(model, x0=x0, Qw=1, Qd=1, Rv=1), **options)


def linear_model(A, B, C, **options):
    """The model x+ = A x + B u, y = C x, without disturbances."""
    A, B, C = map(np.atleast_2d, (A, B, C))
    dimensions = {"nx": len(A), "nu": B.shape[1], "vectorized": True}
    return Model(lambda x, u, d: A @ x + B @ u, lambda x, u, d: C @ x, **dimensions, **options)


class FixedEstimator:
    """A user-supplied estimator that ignores the data and keeps its initial x and d."""

    def __init__(self, x, d):
        self.x, self.d = np.array(x, float, ndmin=1), np.array(d, float, ndmin=1)

    def update(self, u, y):
        pass


MHE_3 = functools.partial(MHE, horizon=3)
MHE_PRIOR = functools.partial(MHE, horizon=3, P0=1)
ESTIMATORS = pytest.mark.parametrize("kind", [EKF, MHE_3, MHE_PRIOR], ids=["ekf", "mhe", "prior"])


def drive(controller, f, x, steps, r_sp, read=lambda k, x: x):
    """Run `control` and `observe` in closed loop on x+ = f(k, x, u), y = read(k, x).

    Returns the states, the inputs and the `Move` of each sample.
    """
    states, moves = [np.array(x, float, ndmin=1)], []
    for k in range(steps):
        moves.append(controller.control(r_sp))
        controller.observe(moves[-1].u, read(k, states[-1]))
        states.append(np.array(f(k, states[-1], moves[-1].u), float, ndmin=1))
    return np.array(states), np.array([move.u for move in moves]), moves


# Laws, on random plants that combine all the features ============================================


def draws(count, quick):
    """The seeds of a property test. OFMPC_RANDOM_PLANTS sets another count."""
    return pytest.mark.parametrize(
        "seed", sweep(range(int(os.getenv("OFMPC_RANDOM_PLANTS", count))), quick)
    )


class Coordinates(NamedTuple):
    """The controller sees a variable v, which is of order 1, as unit * (v + origin)."""

    unit: np.ndarray
    origin: np.ndarray

    @classmethod
    def random(cls, rng, n, shift, stretch):
        is_shifted = rng.random(n) < 0.7
        return cls(stretch ** rng.uniform(-1, 1, n), shift * rng.uniform(-1, 1, n) * is_shifted)

    def shown(self, v):
        """Like `own`, this takes one point, or a batch of points in columns."""
        return (self.unit * (np.transpose(v) + self.origin)).T

    def own(self, shown):
        return (np.transpose(shown) / self.unit - self.origin).T


class RandomLoop:
    """A random plant, its model and its controller, with a random choice among the features.

    The last state, a heat, has no sensor, and is driven through the square of an input or of a
    state. The plant has a load that the model lacks. Origins are shifted by up to `shift`, and
    units stretched by up to `stretch` either way; the seed alone decides all else.
    """

    DESIGNS = ("tuned", "EKF", "MHE", "defaults")

    def __init__(self, seed, shift=0, stretch=1):
        rng = np.random.default_rng(seed)
        self.design = self.DESIGNS[seed % 4]
        n = self.n = rng.integers(2, 4)
        nu = self.nu = rng.integers(1, 3)

        # The linear part, with eigenvectors V. Its slowest pole is stable, integrating or unstable.
        V = np.linalg.qr(rng.normal(size=(n, n)))[0]
        slowest_pole = rng.choice([0.9, 1, 1.03])
        self.A = V * np.r_[slowest_pole, rng.uniform(0.4, 0.8, n - 1)] @ V.T
        self.B = 0.2 * V @ (np.eye(n, nu) + rng.uniform(0, 0.3, (n, nu)))
        self.C = V[:, :nu].T
        self.r_sp = rng.uniform(0.25, 0.4, nu)
        self.load = rng.uniform(-0.1, 0.1, nu)

        def sometimes():
            return bool(rng.random() < 0.5)

        self.curvature = 0.1 * sometimes()
        self.heat_is_from_u = sometimes()
        self.delay = rng.integers(1, 3) * sometimes()
        self.has_p = sometimes()
        self.has_u_bounds = slowest_pole >= 1 or self.design == "defaults" or sometimes()
        self.has_x_bounds = sometimes()  # the heat then starts on its bound
        self.limits_heat = sometimes()
        self.limits_output = sometimes()
        self.limits_rate = sometimes()
        self.current = sometimes()

        self.x, self.u, self.y, self.p = (
            Coordinates.random(rng, size, shift, stretch) for size in (n + 1, nu, nu, 1)
        )
        self.u0 = self.u.shown(np.zeros(nu))
        self.x0 = np.r_[self.x.shown(np.zeros(n + 1)), np.repeat(self.u0, self.delay)]

    def f(self, x, u, d, p=None):
        x, u = self.x.own(x), self.u.own(u)
        x, heat = x[:-1], x[-1:]
        force = u + self.curvature * np.sin(u) + (0 if p is None else self.p.own(p))
        x_next = self.A @ x + self.curvature / 2 * (np.sin(x) - x) + self.B @ force
        source = u[:1] if self.heat_is_from_u else 2 * self.C[:1] @ x
        return self.x.shown(np.concatenate([x_next, 0.9 * heat + 0.1 * source**2]))

    def h(self, x, *others):
        y = self.C @ self.x.own(x)[:-1]
        return self.y.shown(y + self.curvature * np.tanh(y))

    def limit_on_states(self, model, low, high):
        bounds = [self.x.shown(np.ones(self.n + 1) * side) for side in (low, high)]
        return SoftConstraint.on_states(model, bounds, backoff=0.01 * self.x.unit)

    def limit_on_outputs(self, model, low, high):
        bounds = [self.y.shown(np.ones(self.nu) * side) for side in (low, high)]
        return SoftConstraint.on_outputs(model, bounds, backoff=0.01 * self.y.unit)

    def model(self):
        options = {"nx": self.n + 1, "nu": self.nu, "vectorized": True}
        if self.has_u_bounds:
            options["u_bounds"] = (self.u0 - self.u.unit, self.u0 + self.u.unit)
        if self.has_x_bounds:
            options["x_bounds"] = (self.x.shown(np.r_[np.full(self.n, -INF), 0]), INF)
        if self.has_p:
            options["p0"] = self.p.shown([0])
        return Model(self.f, self.h, **options).with_delay(self.delay)

    def controller(self, idle_limits=False):
        model = self.model()
        soft = []
        if self.limits_heat:
            most = 0.1 if self.heat_is_from_u else 0.5
            soft.append(self.limit_on_states(model, -INF, np.r_[np.full(self.n, INF), most]))
        if self.limits_output:
            soft.append(self.limit_on_outputs(model, -INF, self.r_sp + 0.03))
        if idle_limits:
            soft += [
                self.limit_on_states(model, -1e3, 1e3),
                self.limit_on_outputs(model, -1e3, 1e3),
            ]
        options = {"u0": self.u0, "soft": soft, "current_measurement": self.current}
        if self.limits_heat:  # it leaves a tiny terminal set, which rounding may or may not reach
            options["terminal_level"] = None
        if self.limits_rate:
            options["du_max"] = 0.3 * self.u.unit

        if self.design == "tuned":
            spec = {"tolerance": 0.02 * self.y.unit, "noise": 0.004 * self.y.unit}
            model = model.with_disturbances(inputs=range(self.nu))
            return OffsetFreeMPC.tuned(model, x0=self.x0, **spec, **options)

        model = model.with_disturbances(inputs=range(self.nu))
        if self.design == "defaults":
            return OffsetFreeMPC(model, EKF(model, x0=self.x0), horizon=10, **options)

        x_unit = np.r_[self.x.unit, np.repeat(self.u.unit, self.delay)]
        covariances = {
            "Qw": 1e-4 * x_unit**2,
            "Qd": 1e-3 * self.u.unit**2,
            "Rv": 1e-3 * self.y.unit**2,
            "P0": 1e-2 * np.r_[x_unit, self.u.unit] ** 2,
        }
        kind = EKF if self.design == "EKF" else functools.partial(MHE, horizon=4)
        weights = {"Q": np.where(np.arange(model.nx) < self.n, 1, 1e-3) / x_unit**2}
        weights["R"] = 0.1 / self.u.unit**2
        estimator = kind(model, x0=self.x0, **covariances)
        return OffsetFreeMPC(model, estimator, horizon=10, **weights, **options)

    def run(self, controller, start=0, stop=16, x0=None):
        """Simulate these samples. From the eighth on, any measured disturbance is 0.1."""

        def plant_f(x, u, p):
            return self.f(x, u + self.load * self.u.unit, [], p)

        p = self.p.shown([0.1 * self.has_p * (np.arange(start, stop) >= 8)]).T
        signals = {"setpoint": self.y.shown(self.r_sp), "disturbance": p}
        if self.has_p:
            signals["measured"] = p
        plant = Plant(plant_f, self.h).with_delay(self.delay)
        x0 = self.x0 if x0 is None else x0
        return simulate(plant, controller, x0=x0, steps=stop - start, **signals)

    def moves(self, **options):
        """The inputs in the plant's own coordinates, where any bounds are +-1."""
        return self.u.own(self.run(self.controller(**options)).u.T)


@may_flag
@draws(24, quick=4)
def test_the_moves_depend_on_no_origin_and_no_unit(seed):
    """The search in `tuned` stops early, so rounding errors change its result a little."""
    loop = RandomLoop(seed)
    moves = loop.moves()
    other_moves = RandomLoop(seed, shift=1e6, stretch=1e4).moves()
    assert_allclose(other_moves, moves, 0, 2e-2 if loop.design == "tuned" else 1e-3)
    assert np.abs(moves).max() > 0.1


@may_flag
@draws(24, quick=4)
def test_a_limit_that_is_never_near_changes_no_move_and_adds_no_variable(seed, monkeypatch):
    loop = RandomLoop(seed)
    solves = count_calls(monkeypatch, _solvers, "minimize")

    def moves_and_variables(idle_limits):
        solves.clear()
        moves = loop.moves(idle_limits=idle_limits)
        return moves, max(len(start) for _, start in solves)

    moves, variables = moves_and_variables(idle_limits=False)
    limited_moves, limited_variables = moves_and_variables(idle_limits=True)
    assert_allclose(limited_moves, moves, 0, 1e-4)
    assert limited_variables <= variables


def saved(controller, u):
    """The state that the guide saves, after a round trip through JSON."""
    ekf = controller.estimator
    state = {
        "x": ekf.x.tolist(),
        "d": ekf.d.tolist(),
        "P": ekf.P.tolist(),
        "u": np.ravel(u).tolist(),
    }
    return json.loads(json.dumps(state))


@may_flag
@draws(18, quick=3)
def test_a_loop_resumed_at_any_sample_goes_on_with_the_same_moves(seed):
    """An MHE's window is not carried over, so the draws that have one are left out."""
    loop = RandomLoop(4 * (seed // 3) + [0, 1, 3][seed % 3], stretch=100)
    stop = np.random.default_rng(seed).integers(1, 12)
    whole = loop.run(loop.controller())

    old, new = loop.controller(), loop.controller()
    last_input = loop.run(old, stop=stop).u[-1]
    new.resume(**saved(old, last_input))
    rest = loop.run(new, start=stop, x0=whole.x[stop])
    assert_allclose(loop.u.own(rest.u.T), loop.u.own(whole.u[stop:].T), 0, 1e-4)


class BoundedEstimation(NamedTuple):
    """A random linear model whose bounds its data violate, and that data. s = (x, d)."""

    model: Model
    covariances: dict
    A: np.ndarray  # s+ = A s + B (u, p)
    B: np.ndarray
    C: np.ndarray  # y = C s
    low: np.ndarray
    high: np.ndarray
    inputs: np.ndarray  # a row (u, p) for each sample
    y: np.ndarray  # with NaN where it is missing

    @classmethod
    def random(cls, seed):
        rng = np.random.default_rng(seed)
        nx, ny, n_p, delay = rng.integers(2, 4), rng.integers(1, 3), *rng.integers(0, 2, 2)
        bare = Model.from_matrices(
            A=rng.normal(size=(nx, nx)) / 2,
            B=rng.normal(size=(nx, 1 + n_p)),
            C=rng.normal(size=(ny, nx)),
            x_bounds=(-rng.uniform(0, 0.5, nx), rng.uniform(0, 0.5, nx)),
            p0=[0] if n_p else None,
        )
        model = bare.with_delay(delay).with_disturbances(outputs=range(ny), d_bounds=(-0.3, 0.3))
        n = model.nx + ny

        def covariance(size):
            factor = rng.normal(size=(size, size))
            return factor @ factor.T + 0.1 * np.eye(size)

        # The model is linear, so its matrices are its responses to unit vectors.
        x, d, u, p = np.split(np.eye(n + 1 + n_p), [model.nx, n, n + 1], axis=1)
        A, B = np.hsplit(np.c_[model.step(x, u, np.c_[d, p]), d].T, [n])
        C = model.output(x, u, np.c_[d, p]).T[:, :n]

        sizes = {"Qw": model.nx, "Qd": ny, "Rv": ny, "P0": n}
        covariances = {name: covariance(size) for name, size in sizes.items()}
        y = rng.choice([-1, 1], (5, ny)) * rng.uniform(5, 10, (5, ny))
        y[1:][rng.random((4, ny)) < 0.2] = NAN
        low, high = np.c_[model.x_bounds, model.d_bounds]
        return cls(model, covariances, A, B, C, low, high, rng.normal(size=(5, 1 + n_p)), y)

    def best_states(self, measured, transitions):
        """The states s(0..transitions), by one bounded least-squares solve of all the residuals."""
        Qw, Qd, Rv, P0 = self.covariances.values()
        s = np.split(np.eye((transitions + 1) * len(P0)), transitions + 1)  # s[j] picks out s(j)
        terms = [(s[0], np.zeros(len(P0)), P0)]  # each is (M, b, covariance of M s - b)
        for j in range(transitions):
            terms.append((s[j + 1] - self.A @ s[j], self.B @ self.inputs[j], block_diag(Qw, Qd)))
        for j in range(measured):
            seen = ~np.isnan(self.y[j])
            terms.append((self.C[seen] @ s[j], self.y[j, seen], Rv[np.ix_(seen, seen)]))

        M, b, covariances = zip(*terms, strict=True)
        whiten = np.linalg.inv(np.linalg.cholesky(block_diag(*covariances)))
        bounds = np.tile([self.low, self.high], transitions + 1)
        best = lsq_linear(whiten @ np.vstack(M), whiten @ np.concatenate(b), bounds, "bvls", 1e-14)
        assert best.active_mask.any()
        return best.x.reshape(transitions + 1, -1)


@draws(30, quick=10)
def test_an_ekf_correction_equals_least_squares_within_the_bounds(seed):
    case = BoundedEstimation.random(seed)
    ekf = EKF(case.model, x0=0, **case.covariances)
    now = estimators.CurrentMeasurement(u=[0], y=case.y[0], p=case.inputs[0, 1:])
    x, (d,), _ = estimators.adapted(ekf, case.model).estimate(1, now, INF)
    assert_allclose(np.r_[x, d], case.best_states(measured=1, transitions=0)[0], atol=1e-6)


@draws(30, quick=10)
def test_a_full_information_mhe_equals_least_squares_within_the_bounds(seed):
    case = BoundedEstimation.random(seed)
    mhe = MHE(case.model, x0=0, horizon=5, **case.covariances)
    for (u, *p), y in zip(case.inputs, case.y, strict=True):
        mhe.update(u, y, p)
    assert_allclose(np.r_[mhe.x, mhe.d], case.best_states(measured=5, transitions=5)[-1], atol=1e-6)


def exact_kalman(A, B, C, s, Q, Rv, P, inputs, readings):
    """The predictions s(k+1|k) of a plain Kalman filter, and their standard deviations.

    It works to 300 digits, since an outage makes P ill-conditioned. Q and Rv are diagonals.
    """
    exact = np.frompyfunc(lambda number: decimal.Decimal(float(number)), 1, 1)
    A, B, C, s, Q, Rv, P = map(exact, (A, B, C, s, np.diag(Q), Rv, np.diag(P)))
    found = []
    with decimal.localcontext() as context:
        context.prec = 300
        for u, y in zip(inputs, readings, strict=True):
            for i in np.flatnonzero(~np.isnan(y)):  # independent sensors may be taken in turn
                L = P @ C[i] / (C[i] @ P @ C[i] + Rv[i])
                s = s + L * (exact(y[i]) - C[i] @ s)
                P = P - np.outer(L, C[i] @ P)
            s = A @ s + B @ exact(u)
            P = A @ P @ A.T + Q
            found.append([s, np.sqrt(P.diagonal())])
    return np.array(found, float).swapaxes(0, 1)


def assert_is_semidefinite(P):
    deviation = np.sqrt(np.abs(P.diagonal()))
    assert np.linalg.eigvalsh(P / np.outer(deviation, deviation)).min() > -1e-12


@draws(60, quick=6)
def test_after_any_outage_an_estimate_is_the_kalman_filters_or_was_restarted(seed):
    """The plant rests at the origin, where its input cancels a load that is known only roughly.

    The outage multiplies the uncertainty by up to 1e13. Once that spoils the precision of floats,
    an estimate need only lie within the filter's own uncertainty.
    """
    rng = np.random.default_rng(seed)
    nx, ny = rng.integers(2, 4), rng.integers(1, 3)
    slowest = [0.95, 1, 1.02, 1.1, 1.3][seed % 5]
    poles = np.r_[slowest, rng.choice([slowest, 1, 0.7]), 0.5][:nx]
    V = np.linalg.qr(rng.normal(size=(nx, nx)))[0]
    A = V @ (np.diag(poles) + 0.1 * np.eye(nx, k=1)) @ V.T
    B, C = 0.1 * rng.normal(size=(nx, 1)), rng.normal(size=(ny, nx))
    model = Model.from_matrices(A, B, C, u_bounds=(-1, 1)).with_disturbances(inputs=[0])

    longest = 600 if slowest < 1.05 else 30 / np.log(slowest)
    outage = int(rng.uniform(0.05, 1) * longest)
    readings = rng.normal(0, 1e-3, (5 + outage + 15, ny))
    readings[5 : 5 + outage, : rng.integers(1, ny + 1)] = NAN
    load = rng.choice([0, 0.3])
    if not load:  # the mean then stays at the origin, and only the covariance grows
        readings[:5] = 0
    inputs = np.full((len(readings), 1), -load)

    Q, Rv, P0 = 10 ** rng.uniform(-8, -4, nx + 1), np.full(ny, 1e-6), np.full(nx + 1, 1e-2)
    joint = np.block([[A, B], [np.eye(1, nx + 1, nx)]]), np.r_[B, [[0]]], np.c_[C, np.zeros(ny)]
    expected, deviations = exact_kalman(*joint, np.zeros(nx + 1), Q, Rv, P0, inputs, readings)
    allowed = deviations * (0.01 if deviations.max() < 10 else 5)
    allowed[5 + outage] = INF  # a first reading that is far off is skipped, as a likely outlier

    kind = [EKF, functools.partial(MHE, horizon=rng.integers(1, 8))][seed % 2]
    estimator = kind(model, x0=0, Qw=Q[:nx], Qd=Q[nx:], Rv=Rv, P0=P0)
    for k, (u, y) in enumerate(zip(inputs, readings, strict=True)):
        estimator.update(u, y)
        if kind is EKF:
            assert_is_semidefinite(estimator.P)
        if "restarted" in estimator.status:
            assert deviations.max() > 10
            return
        error = np.r_[estimator.x, estimator.d] - expected[k]
        assert estimator.status != "ok" or np.all(np.abs(error) < allowed[k])


@draws(24, quick=1)
def test_after_any_outage_p_can_be_resumed_and_a_healthy_unit_is_undisturbed(seed):
    """One estimator serves an upright pendulum, whose sensor fails, and a lag with a load of 1."""
    rng = np.random.default_rng(seed)
    gravity, outage = rng.uniform(1, 4), rng.integers(200, 401 if seed % 2 or not seed else 1500)
    angle = rng.choice([0, 0.05, 0.3])
    first = rng.choice([0, 0.01])  # after readings of 0.01, the predicted pendulum falls and spins

    def f(x, u, d):
        acceleration = gravity * np.sin(x[0]) + 5 * u[0] + d[0]
        return [x[0] + 0.1 * x[1], x[1] + 0.1 * acceleration, lag(x[2], u[1], d[1])]

    sizes = {"nx": 3, "nu": 2, "nd": 2, "u_bounds": (-1, 1), "vectorized": True}
    model = Model(f, lambda x, u, d: x[[0, 2]], **sizes)
    kind = functools.partial(MHE, horizon=4) if seed % 4 == 3 else EKF
    estimator = kind(model, x0=0, Qw=[1e-3, 1e-6, 1e-3], Qd=0.01, Rv=0.01, P0=0.01)
    spare = OffsetFreeMPC(model, EKF(model, x0=0), horizon=3)

    for k, y in enumerate([first] * 60 + [NAN] * outage + [angle] * 80):
        estimator.update([0, 0], [y, 1])
        assert k < 60 or estimator.d[1] == pytest.approx(1, abs=1e-3)
        if kind is EKF:
            assert_is_semidefinite(estimator.P)
            spare.resume(x=estimator.x, d=estimator.d, u=[0, 0], P=estimator.P)
            error = np.r_[estimator.x, estimator.d] - [angle, 0, 1, -gravity * np.sin(angle), 1]
            is_right = np.all(np.abs(error) < 5 * np.sqrt(estimator.P.diagonal()))
            assert k < 60 + outage + 3 or is_right or estimator.status != "ok"
    assert estimator.d[0] == pytest.approx(-gravity * np.sin(angle), abs=0.01)


class RandomODE(NamedTuple):
    """A nonlinear ODE in random units, whose poles are up to 30 per sample. `x0` is its start."""

    F: Callable
    unit: np.ndarray
    x0: np.ndarray

    @classmethod
    def random(cls, rng):
        nx = rng.integers(1, 5)
        rates = np.r_[rng.uniform(2, 30), 10 ** rng.uniform(-1.5, 1.4, nx - 1)]
        A = np.diag(-rates)
        if nx > 1 and rng.random() < 0.5:
            angle = rng.uniform(0, 1.5)
            A[:2, :2] = rates[0] * expm(angle * np.array([[0, -1], [1, 0]])) @ -np.eye(2)
        V = np.linalg.qr(rng.normal(size=(nx, nx)))[0] if rng.random() < 0.5 else np.eye(nx)
        B = rng.normal(size=nx) * (rng.random(nx) < 0.7)  # the input may miss the fast mode
        unit = 10 ** rng.uniform(-3, 3, nx)

        def F(x, u, *others):
            z = x / unit
            return unit * (V @ A @ V.T @ (0.85 * z + 0.15 * np.sin(z)) + B * u[0])

        return cls(F, unit, unit * rng.normal(size=nx) * rng.integers(2))

    def near_start(self, rng):
        """A state and an input near the start, and the next state by `solve_ivp`."""
        x, u = self.x0 + 0.1 * self.unit * rng.normal(size=len(self.unit)), rng.normal(0, 0.2, 1)
        exact = solve_ivp(lambda t, x: self.F(x, u), (0, 1), x, rtol=1e-9, atol=1e-12 * self.unit)
        return x, u, exact.y[:, -1]


@draws(60, quick=2)
def test_without_substeps_a_plants_step_is_that_of_solve_ivp(seed):
    rng = np.random.default_rng(seed)
    ode = RandomODE.random(rng)
    x, u, exact = ode.near_start(rng)
    assert_allclose(Plant.from_ode(ode.F, state, dt=1).step(x, u, []) - x, exact - x, 2e-3)


@few_disturbances
@draws(60, quick=1)
def test_without_substeps_a_models_step_is_that_of_solve_ivp_wherever_it_is_used(seed):
    rng = np.random.default_rng(seed)
    ode = RandomODE.random(rng)
    bounds = [None, (-2, 2)][seed % 2]
    model = Model.from_ode(ode.F, state, dt=1, nx=len(ode.unit), nu=1, u_bounds=bounds)
    x, u, exact = ode.near_start(rng)

    steps = [model.step(x, u, [])]
    alone = EKF(model, x0=x)
    alone.update(u, np.full(len(x), NAN))
    controller = OffsetFreeMPC(
        unreferenced := Model.from_ode(
            ode.F, state, g=lambda u, y: [], dt=1, nx=len(x), nu=1, u_bounds=bounds
        ),
        EKF(unreferenced, x0=ode.x0),
        horizon=2,
    )
    described = ofmpc.describe(controller)
    in_use = [unreferenced, described.design.model, described.estimator.noisy.model]
    for step in [*steps, alone.x, *[each.step(x, u, []) for each in in_use]]:
        error, change = np.linalg.norm([step - exact, exact - x] / ode.unit, axis=1)
        assert error < 0.02 * change


CURVES = [
    np.sin,
    np.cos,
    np.exp,
    np.tanh,
    lambda v: np.tan(v / 2),
    lambda v: np.sqrt(v + 2),
    lambda v: np.exp(-3 / (v + 2)),
]


@draws(200, quick=3)
def test_without_real_bounds_the_jacobians_equal_complex_step_ones(seed):
    """A chain leads from the input to the sensor. Each of its links has a curve of some variable,
    which another variable may multiply, and so hide at the start."""
    rng = np.random.default_rng(seed)
    nx = rng.integers(1, 5)
    unit = 10 ** rng.uniform(-2, 2, nx + 1)
    dt, leaks = 10 ** rng.uniform(-2, -0.5), rng.random(nx) * rng.integers(2, size=nx)
    links = rng.integers([len(CURVES), nx + 1, 2 * nx + 2], size=(nx, 3))

    def next_state(xu):
        z = [value / size for value, size in zip(xu, unit, strict=True)]
        factors = z + [1] * (nx + 1)
        rates = [
            z[i + 1] - leaks[i] * z[i] + 0.5 * CURVES[curve](z[of]) * factors[by]
            for i, (curve, of, by) in enumerate(links)
        ]
        return np.array([unit[i] * (z[i] + dt * rates[i]) for i in range(nx)])

    low, high = [(-INF, INF), (-1e6, 1e6), (-1e9, 1e9), (-2, 1e8)][seed % 4]
    sizes = {"nx": int(nx), "nu": 1, "nd": 1, "u_bounds": (low * unit[-1], high * unit[-1])}
    model = Model(lambda x, u, d: next_state([*x, *(u + d)]), lambda x, u, d: x[:1], **sizes)
    start = unit * rng.uniform(-0.8, 0.8, nx + 1) * rng.integers(2)
    Qw, Qd, Rv, Q, R = [10 ** rng.uniform(-6, 6) if rng.random() < 0.8 else None for _ in range(5)]
    estimator = EKF(model, x0=start[:nx], Qw=Qw, Qd=Qd, Rv=Rv)
    controller = OffsetFreeMPC(model, estimator, horizon=10, Q=Q, R=R, u0=start[nx:])
    design, described, *_ = ofmpc.describe(controller)

    for xu in (start, start + unit * rng.uniform(-0.3, 0.3, nx + 1)):
        x, u = np.split(xu, [nx])
        exact = np.array([next_state(xu + step).imag for step in 1e-30j * np.diag(unit)]).T / 1e-30
        of_regulator = np.delete(ofmpc.stage_jacobians(design, x, u, 0 * u).AB[:nx], nx, axis=1)
        advance = functools.partial(described.noisy.advance, u=u, known=u[:0])
        of_estimator = _numerics.jacobian(advance, np.r_[x, 0], described.noisy.ranges)[:nx]
        for J in (of_regulator, of_estimator):
            assert_allclose(J * unit / unit[:nx, None], exact / unit[:nx, None], 1e-4, 1e-4 * dt)


def chains(lengths, gains, dt):
    """Chains of integrators, each measured at its far end. `gains` maps the inputs to them."""
    A = block_diag(*[np.eye(n, k=1) for n in lengths])
    ends = np.cumsum(lengths)
    B, C = np.eye(len(A))[:, ends - 1] @ gains, np.eye(len(A))[ends - lengths]
    return Model.from_matrices(A, B, C, continuous=True, dt=dt, u_bounds=(-1, 1))


def loaded(model):
    """The model as a plant, whose w is a load on its inputs."""
    return Plant(lambda x, u, w: model.step(x, u + w, []), lambda x, u, w: model.output(x, u, []))


@may_flag
@draws(24, quick=0)
def test_tuned_rejects_a_small_load_in_any_direction_or_says_that_it_cannot(seed):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(1, 5, 1 + (seed % 3 > 0))
    n = len(lengths)
    mixing = np.array([[1, -1], [1, 1]])[:n, :n] * rng.uniform(0.7, 1.3, (n, n))
    model = chains(lengths, 10 ** rng.uniform(0, 1.5, (n, 1)) * mixing, dt=0.1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        controller = OffsetFreeMPC.tuned(model, x0=0, u0=0, tolerance=0.05, noise=0.005)
    claims = [re.search(r"no tuning.* error of (\S+)", str(warning.message)) for warning in caught]

    # The loop is linear, so loads that are far too small to saturate it show the worst combination.
    scenario = {"x0": np.zeros(model.nx), "steps": 260, "setpoint": np.zeros(n)}
    runs = [
        simulate(loaded(model), controller.retuned(), disturbance=w, **scenario)
        for w in 1e-4 * np.eye(n)
    ]
    late = sum(np.abs(run.y[210:]) for run in runs).max() * 0.02 / 1e-4 / 0.05
    assert late > 0.2 if any(claims) else late < 1


def batch_reactor(rates=(0.5, 0.05, 0.2, 0.01), x_bounds=(0, INF)):
    """A <-> B + C and 2B <-> C, with the total pressure measured (Haseltine and Rawlings, 2005)."""

    def F(x, u, d):
        a, b, c = x
        first = rates[0] * a - rates[1] * b * c
        second = rates[2] * b**2 - rates[3] * c
        return [-first, first - 2 * second, first + second]

    def pressure(x, u, d):
        return [32.84 * (x[0] + x[1] + x[2])]

    options = {"dt": 0.25, "substeps": 2, "nx": 3, "nu": 1, "vectorized": True}
    return Model.from_ode(F, pressure, x_bounds=x_bounds, **options)


def reactor_estimates(estimator, x, noise):
    """The true states and their estimates after each sample, one for each entry of `noise`."""
    model, states, found = estimator.model, [], []
    for v in noise:
        estimator.update(0, model.output(x, 0, []) + v)
        x = model.step(x, 0, [])
        states.append(x)
        found.append(estimator.x)
    return np.array(states), np.array(found)


@draws(24, quick=4)
def test_both_estimators_find_a_reactors_state_from_a_poor_guess(seed):
    rng = np.random.default_rng(seed)
    model = batch_reactor(rates=[0.5, 0.05, 0.2, 0.01] * 2 ** rng.uniform(-1, 1, 4))
    x = rng.uniform(0, [1, 0.2, 0.1])
    guess = rng.uniform(0, 4, 3) * rng.integers(0, 2, 3)
    kind = [EKF, functools.partial(MHE, horizon=rng.integers(4, 12))][seed % 2]
    estimator = kind(model, x0=guess, Qw=1e-6, Rv=0.0625, P0=1)
    states, found = reactor_estimates(estimator, x, rng.normal(0, 0.25, 120))
    assert found.min() >= 0 and np.abs(found - states)[-20:].max() < 0.05


def results_of_every_public_function(seed, form):
    """A number or array from each public function, with each array argument given as `form(...)`.

    All the arguments are whole numbers. The user's functions fill an array like their first
    argument, which would round their results if that argument reached them as integers.
    """
    rng = np.random.default_rng(seed)
    x, u, y, r_sp, Q = (form(rng.integers(1, 4, 2).tolist()) for _ in range(5))
    one, zeros, ones, wide = form([1]), form([0, 0]), form([1, 1]), (form([-9, -9]), form([9, 9]))

    def filled(like, values):
        result = np.empty_like(like)
        result[:] = values
        return result

    def f(x, u, d, *p):
        return filled(x, 0.5 * x + 0.25 * (u + sum(d) + sum(p)))

    def h(x, *others):
        return filled(x, 0.75 * x)

    options = {"nx": 2, "nu": 2, "u_bounds": (form([-20, -20]), form([20, 20])), "p0": one}
    bare = Model(f, h, g=lambda u, y: filled(y, 1.5 * y), x_bounds=wide, **options)
    ode = Model.from_ode(f, h, dt=1, **options).with_delay(form([1, 0]) if seed % 2 else 0)
    linear = Model.from_matrices(form([[0, 1], [0, 0]]), ones, x, one)
    model = bare.with_disturbances(at=(x, u), d_bounds=wide)
    plant = Plant(f, h)
    yield from (bare.step(x, u, one), bare.output(x, u, one), bare.reference(u, y))
    yield from (ode.step(form([1] * ode.nx), u, one), linear.step(x, one, form([])))
    yield from (plant.step(x, u, one), plant.output(x, u, one))

    kind = [EKF, MHE_3][seed % 2]
    estimator = kind(model, x0=x, d0=ones, Qw=Q, Qd=ones, Rv=y, P0=form([1, 2, 3, 4]), wild=wide[1])
    estimator.update(u, y, one)
    yield from (estimator.x, estimator.d_forecast(ones))

    build = [SoftConstraint.on_outputs, SoftConstraint.on_states][seed // 2 % 2]
    soft = build(model, wide, weight=Q, backoff=ones)
    weights = {"Q": Q, "R": ones, "S": ones, "Rs": Q, "Qs": ones, "u_sp": u, "y_sp": y}
    limits = {"soft": soft, "du_max": wide[1], "tolerance": ones}
    controller = OffsetFreeMPC(model, estimator, horizon=3, u0=u, **weights, **limits)
    tuned = OffsetFreeMPC.tuned(linear, x0=x, u0=one, tolerance=one, noise=one, setpoints=one)
    target = controller.solve_target(r_sp, zeros, p=one)
    yield from (target.u, controller.solve_regulator(x, u, target).u, tuned.control(one).u)
    controller.resume(x=x, d=ones, u=u, P=form([4, 3, 2, 1]))
    controller.observe(u, y, p=one)
    yield controller.retuned(R=Q, u_bounds=wide).control(r_sp, p=one, u_sp=u, y_sp=y).u

    signals = {"setpoint": r_sp, "disturbance": one, "measured": one, "noise": ones}
    yield simulate(plant, controller, x0=x, steps=3, **signals).u

    points = {"setpoints": form([[1, 2]]), "disturbances": form([[0, 0]]), "p": one}
    yield sampled_level(controller, **points)
    yield stability.appendix_d_level(controller, **points)
    yield check(controller, **points, plant=plant, w=one, x0=x).conditions["stable"].number
    loop = (plant, controller, r_sp)
    yield matching_steady_state(*loop, one, x0=x, p=one).d
    yield spectral_radius(*loop, one, x0=x, p=one)
    yield stability.radius_map(*loop, form([[0], [1]]), x0=x, p=one)
    yield mismatch_margin(*loop, one, one, limit=1, x0=x, p=one)[:2]


FORMS = {
    "lists of integers": list,
    "tuples": tuple,
    "integer arrays": np.array,
    "float32 arrays": np.float32,
}


@may_flag
@draws(8, quick=1)
def test_every_public_function_gives_the_same_for_any_form_of_its_numbers(seed):
    form = list(FORMS.values())[(seed + seed // 4) % 4]
    expected = results_of_every_public_function(seed, lambda v: np.array(v, float))
    for ours, theirs in zip(results_of_every_public_function(seed, form), expected, strict=True):
        assert_array_equal(ours, theirs)
        assert np.isfinite(ours).all()


def random_valve(rng):
    """A curve on [-1, 1] that never falls. It may be bent, have a dead band, and saturate."""
    centre = rng.uniform(-0.5, 0.5)
    half_width = rng.uniform(0.05, 0.3) * (rng.random() < 0.7)
    most = rng.uniform(0.4, 0.8) if rng.random() < 0.3 else INF
    bend = [lambda v: v, lambda v: np.tanh(2 * v), lambda v: v + v**3][rng.integers(3)]

    def valve(u):
        opening = u - np.clip(u, centre - half_width, centre + half_width)
        return bend(np.clip(opening, -most, most))

    return valve


@draws(60, quick=6)
def test_a_setpoint_that_an_input_can_hold_is_never_called_unreachable(seed):
    """A valve feeds a chain of lags of unit gain, so the steady output is valve(u) + p."""
    rng = np.random.default_rng(seed)
    valve = random_valve(rng)
    n = rng.choice([1, 3, 12, 25])
    poles = rng.uniform(0.8, 0.98, n)
    unit = 10 ** rng.uniform(-3, 3)
    A = np.diag(poles) + np.diag(1 - poles[1:], k=-1)

    def f(x, u, d, p):
        return A @ x + np.multiply.outer(np.eye(n)[0], unit * (1 - poles[0]) * (valve(u[0]) + p[0]))

    model = Model(f, last_state, nx=n, nu=1, u_bounds=(-1, 1), p0=0, vectorized=True)
    model = model.with_delay(rng.integers(0, 3))
    model = model.with_disturbances(outputs=[0])
    u0 = rng.uniform(-1, 1)
    x0 = np.r_[np.full(n, unit * valve(u0)), np.full(model.nx - n, u0)]
    soft = SoftConstraint.on_states(model, (-9 * unit, 9 * unit), backoff=unit) if seed % 2 else ()
    if seed % 3 == 0 and n < 25 and valve(u0 + 0.01) > valve(u0) > valve(u0 - 0.01):
        spec = {"tolerance": 0.02 * unit, "noise": 0.002 * unit}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*Sample less often")
            controller = OffsetFreeMPC.tuned(model, x0=x0, u0=u0, soft=soft, **spec)
    else:
        controller = OffsetFreeMPC(model, EKF(model, x0=x0), horizon=3, u0=u0, soft=soft)

    for u, p in rng.uniform([-1, -0.1], [1, 0.1], (6, 2)):
        move = controller.control(unit * (valve(u) + p), p=p)
        assert "unreachable" not in move.status and "no stabilising law" not in move.status
        assert valve(move.target.u[0]) == pytest.approx(valve(u), abs=1e-5)


class Edge(NamedTuple):
    """One to three inputs in [0, high] supply a flow, sum(gain * (u + bend * u^2)) + d.

    It fills a tank, or feeds two lags of unit gain. The SSTP is infeasible by `e` if e > 0.
    """

    kind: str
    gain: np.ndarray
    high: np.ndarray
    bend: float
    unit: float

    KINDS = ("steady state", "limit", "setpoint beyond a bound", "setpoint beyond a limit")
    LIMIT = 0.4  # on the output, after its back-off

    @classmethod
    def random(cls, seed):
        rng = np.random.default_rng(seed)
        gain, high = rng.uniform(0.7, 2, (2, rng.integers(1, 4)))
        return cls(cls.KINDS[seed % 4], gain, high, rng.choice([0, 0.2]), 10 ** rng.uniform(-3, 3))

    def flow(self, u):
        return self.gain @ (u + self.bend * u**2)

    def controller(self):
        def f(x, u, d):
            inflow = self.unit * (self.flow(u) + d[0])
            second = x[1] + 0.1 * x[0] if self.kind == "steady state" else 0.8 * x[1] + 0.2 * x[0]
            return [0.5 * x[0] + 0.5 * inflow, second]

        options = {"nx": 2, "nu": self.gain.size, "nd": 1, "vectorized": True}
        model = Model(f, last_state, u_bounds=(0, self.high), **options)
        soft = ()
        if "limit" in self.kind:
            most = (self.LIMIT + 0.1) * self.unit
            soft = SoftConstraint.on_outputs(model, (None, most), backoff=0.1 * self.unit)
        estimator = FixedEstimator([0, 0.2 * self.unit], 0)
        weights = {"Q": self.unit**-2, "R": 1, "terminal_level": None}
        return OffsetFreeMPC(model, estimator, horizon=1, soft=soft, **weights)

    def case(self, e):
        """(d, r_sp), and the right target's (y, flow). Outputs are in the plant's own unit."""
        most = self.flow(self.high)
        return {
            "steady state": (e, 0.8, 0.8, max(-e, 0)),
            "limit": (self.LIMIT + e, 0.8, self.LIMIT + max(e, 0), max(-e, 0)),
            "setpoint beyond a bound": (0, most + e, most + min(e, 0), most + min(e, 0)),
            "setpoint beyond a limit": (0, self.LIMIT + e, *[self.LIMIT + min(e, 0)] * 2),
        }[self.kind]

    def least_inputs(self, flow):
        """The u of least norm that gives this flow, from its Lagrange multiplier m."""

        def u(m):
            curvature = np.maximum(1 - 2 * self.bend * m * self.gain, 1e-9)
            return np.minimum(m * self.gain / curvature, self.high)

        return u(brentq(lambda m: self.flow(u(m)) - flow, 0, 100, xtol=1e-14))


@pytest.mark.filterwarnings("ignore:control has found the same estimate")
@draws(48, quick=3)
def test_the_target_moves_continuously_across_the_edge_of_feasibility(seed):
    edge = Edge.random(seed)
    controller = edge.controller()
    decades = 10 ** (np.arange(-13, -1, 0.5) + np.random.default_rng(seed).uniform(0, 0.5, 24))
    upward = np.r_[-decades[::-1], decades]
    for e in np.r_[upward, upward[::-1]]:
        d, r_sp, y, flow = edge.case(e)
        controller.estimator.d[0] = d
        move = controller.control(r_sp * edge.unit)
        assert "not converged" not in move.status
        assert move.target.y / edge.unit == pytest.approx(y, abs=1e-4)
        assert_allclose(move.target.u, edge.least_inputs(flow), atol=1e-3)
        if e > 1e-4:
            assert "unreachable" in move.status
        if e < 0 and edge.kind != "limit":
            assert move.ok


# _numerics =======================================================================================


def test_finite_differences_stay_within_the_bounds():
    ranges = _numerics.Ranges(np.ones(2), np.zeros(2), np.zeros(2), np.ones(2))

    def inside_only(z):
        return np.where((z < 0) | (z > 1), NAN, z**2 + z)

    assert_allclose(
        _numerics.jacobian(inside_only, np.array([0.0, 1]), ranges), np.diag([1, 3]), 1e-4
    )


@pytest.mark.parametrize("seed", range(5))
def test_rank_margin_does_not_depend_on_row_and_column_scaling(seed):
    rng = np.random.default_rng(seed)
    full_rank = rng.normal(size=(5, 4))
    row_scales = 10 ** rng.uniform(-8, 8, (5, 1))
    column_scales = 10 ** rng.uniform(-8, 8, 4)
    deficient = full_rank[:, :3] @ rng.normal(size=(3, 4))

    margin = _numerics.rank_margin(full_rank)
    scaled_margin = _numerics.rank_margin(row_scales * full_rank * column_scales)
    assert scaled_margin == pytest.approx(margin, 1e-6)
    assert _numerics.rank_margin(row_scales * deficient * column_scales) < 1e-12 < 1e-2 < margin


def car():
    """A kinematic car at speed p: x is its lateral position and heading, u its steering angle."""

    def F(x, u, d, p=(5,)):
        return [p[0] * np.sin(x[1]), p[0] * np.tan(u[0]) / 2.7]

    return F, {"dt": 0.1, "nx": 2, "nu": 1, "u_bounds": (-0.6, 0.6), "g": lambda u, y: y[:1]}


@pytest.mark.parametrize("bound", [1e6, 1e10])
def test_huge_finite_bounds_leave_the_jacobian_accurate(bound):
    base = pendulum()[0]
    model = Model(base._f, base._h, nx=2, nu=1, nd=1, u_bounds=(-bound, bound))
    assert_allclose(
        linearised(model, [0.7, 0], [0], [0]).A, [[1, 0.1], [0.1 * np.cos(0.7), 1]], 1e-4
    )


def test_a_unicycle_without_bounds_gets_the_covariance_worked_by_hand():
    def f(x, u, d):
        return x + 0.02 * np.array([u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]])

    ekf = EKF(Model(f, lambda x, u, d: x[:2], nx=3, nu=2), x0=0, Qw=1e-4, Rv=1, P0=1)
    ekf.update([0.7, 0], [NAN, NAN])
    assert ekf.P[1, 2] == pytest.approx(0.02 * 0.7, 1e-6)


@pytest.mark.parametrize(
    "f",
    [
        lambda x, u, d: 0.9 * x + 0.1 * np.interp(u, [-9, 0.3, 9], [-9, 0.3, 4]),
        lambda x, u, d: x + 0.1 * (u - np.sqrt(np.maximum(x, 0))),
        lambda x, u, d: 0.9 * x + 0.1 * u - 1e-6 * x**3,
        lambda x, u, d: (0.9 * x + 0.1 * u + 1).astype(np.float32),
    ],
    ids=["a kink", "a root at zero", "a cube at zero", "float32"],
)
def test_a_kink_a_singularity_or_rounding_is_not_taken_for_a_sharp_curve(f):
    model = Model(f, state, nx=1, nu=1)
    assert plants.model_ranges(model, *np.zeros((2, 1)), np.zeros(0)).scale[1] == 1


def test_the_dare_is_solved_whatever_the_size_of_its_weights():
    def F(x, u, d):
        return [x[1], 10 * (u[0] + d[0])]

    model = Model.from_ode(
        F, lambda x, u, d: x[:1], dt=0.01, nx=2, nu=1, nd=1, u_bounds=(-500, 500)
    )
    controller = OffsetFreeMPC(model, EKF(model, x0=0), horizon=15, Q=[1, 0], R=10)
    assert controller.control(0.01).ok
    P = solve_discrete_are([[1, 0.01], [0, 1]], [[5e-4], [0.1]], np.diag([1, 0]), 10)
    P_f = controller.terminal_ingredients(controller.solve_target(0.01)).P_f
    assert_allclose(P_f[:2, :2], 2 * P, 1e-6)


def test_a_dare_solution_is_refused_if_it_is_indefinite_or_leaves_a_pole_at_one():
    with pytest.raises(_numerics.Failure):  # only an entry of 1e-10 in B reaches the pole at 1
        _numerics.riccati(np.array([[1, 0, 1e-10], [0, 0, 1]]), np.diag([1.0, 0, 1]), np.ones(2))
    with pytest.raises(_numerics.Failure):  # a negative weight gives a stabilising K but P < 0
        _numerics.riccati(np.array([[0.5, 0, 0.1], [0, 0, 1]]), np.diag([-1.0, 0, 1]), np.ones(2))


# _checks =========================================================================================


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: lag_model(u_bounds=(1, 0)), "u_bounds must have low <= high"),
        (lambda: lag_model(x_bounds=(0, NAN)), r"x_bounds\[1\] must be finite or inf"),
        (lambda: lag_model(d_bounds=3), r"d_bounds must be a pair \(low, high\); got 3"),
        (lambda: lag_model(2, u_bounds=([0] * 3, 1)), r"length 2; got shape \(3,\)"),
        (lambda: Model(lag, state, nx=1.5, nu=1), "nx must be an integer, at least 1; got 1.5"),
        (lambda: lag_model(2, lambda x, u, d: x[:1]), r"f must return .* \(2,\); got shape \(1,\)"),
        (lambda: lag_model(2, lambda x, u, d: np.outer(x, u)), r"got shape \(2, 2\)"),
        (lambda: lag_model(1, lambda x, u, d: None), "What f returns must be real numbers"),
        (lambda: lag_model(1, lambda x, u, d: 1j * x), "What f returns must be real numbers"),
        (lambda: lag_model(1, lambda x, u, d: x + u.sum(), vectorized=True), "differ from"),
        (lambda: lag_model(1, lambda x, u, d: [math.sin(x[0])], vectorized=True), "raised"),
        (lambda: lag_model(names={"x": ["a", "b"]}), r"names\['x'\] must list 1 names"),
        (lambda: Model.from_ode(lag, state, dt=0, nx=1, nu=1), "dt must be positive; got 0"),
        (lambda: Model.from_ode(lambda x, u, d: 1, state, dt=1, nx=2, nu=1), "F must return"),
        (lambda: lag_model().with_disturbances(inputs=[0]), "needs a model with nd = 0"),
        (lambda: linear_model(1, 1, 1).with_disturbances(), "got neither"),
        (lambda: linear_model(1, 1, 1).with_disturbances(inputs=[1]), "inputs must list distinct"),
        (lambda: linear_model(1, 1, 0).with_disturbances(at=(0, 0)), "No disturbances .* make M2"),
    ],
)
def test_bad_models_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_the_error_for_a_wrong_signature_states_the_right_one():
    with pytest.raises(TypeError, match=r"F must take \(x, u, d\); it takes \(x, u\)"):
        Model.from_ode(lambda x, u: u, state, dt=1, nx=1, nu=1)
    with pytest.raises(TypeError, match=r"f must take \(x, u, d, p\)"):
        lag_model(p0=0)
    with pytest.raises(TypeError, match=r"h must be a function of \(x, u, w\); got None"):
        Plant(lag, None)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"Q": [1, 2, 3]}, r"Q must be a scalar, 2 diagonal entries or a 2x2 matrix \(nx = 2\)"),
        ({"Q": [[1, 2], [2, 1]]}, "Q must be positive semidefinite"),
        ({"Q": [[1, 1], [0, 1]]}, "Q must be symmetric"),
        ({"Q": 0}, "Q must weigh at least one state"),
        ({"R": [1, 0]}, "R must be positive definite"),
        ({"S": NAN}, "S must be finite"),
        ({"horizon": 0}, "horizon must be an integer, at least 1; got 0"),
        ({"horizon": 1001}, r"must be at most 2000.*got 1001 \* \(2 \+ 0\)"),
        ({"u0": 2}, "u0 must lie within its bounds"),
        ({"du_max": 0}, "du_max must be positive"),
        ({"terminal_level": -1}, "terminal_level must be positive"),
        ({"terminal_level": "none"}, 'terminal_level must be "auto", a number or None'),
        ({"soft": SoftConstraint(state, weight=[1] * 3, backoff=0)}, "weight must be a vector"),
    ],
)
def test_bad_designs_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        controller_of(lag_model(2, u_bounds=(-1, 1)), **options)


def test_bad_calls_leave_the_controller_as_it_was():
    controller = pendulum_design()
    controller.observe(controller.control(3).u, PI)
    before = pickle.dumps(controller)
    for call, message in [
        (lambda: controller.control(NAN), "r_sp must be finite"),
        (
            lambda: controller.control([[1, 2]]),
            r"r_sp must be a vector of length 1; got shape \(1, 2\)",
        ),
        (lambda: controller.control(1, y=1), "takes y exactly when current_measurement=True"),
        (lambda: controller.control(1, p=1), "p must be a vector of length 0"),
        (lambda: controller.observe(NAN, 1), "u must be finite"),
        (lambda: controller.observe(0, "high"), "y must be real numbers"),
        (lambda: controller.resume(x=[1], d=0, u=0), "x must be a vector of length 2"),
        (lambda: controller.resume(x=[1, 0], d=NAN, u=0), "d must be finite"),
        (lambda: controller.resume(x=[1, 0], d=0, u=None), "u must be real numbers"),
        (lambda: controller.resume(x=[1, 0], d=0, u=0, P=-1), "P must be positive definite"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert pickle.dumps(controller) == before


def test_the_callers_arrays_are_neither_modified_nor_aliased():
    def in_place(x, u, d):
        x *= 0.9
        u += d
        return x + 0.1 * u

    def second_move(f, overwrite):
        x0, Q, r, y = arrays = np.array([[1.0, 2], [1, 2], [3, 4], [2, 2]])
        before = arrays.copy()
        controller = controller_of(lag_model(2, f), x0, MHE_3, Q=Q)
        move = controller.control(r)
        controller.observe(move.u, y)
        assert_array_equal(arrays, before)
        if overwrite:
            for array in (arrays, move.u, move.plan.u, move.target.x, controller.estimator.x):
                array[:] = NAN
        return controller.control([3, 4]).u

    assert_array_equal(second_move(in_place, True), second_move(lag, False))
    with pytest.raises(dataclasses.FrozenInstanceError):
        controller_of(lag_model()).control(1).u = 0


@pytest.mark.parametrize("flag, dimensions", [(None, {1}), (False, {1}), (True, {1, 2})])
def test_functions_are_called_on_batches_only_if_declared_vectorized(flag, dimensions):
    seen = {"f": set(), "h": set(), "g": set(), "c": set()}

    def recorded(name, function):
        return lambda first, *others: seen[name].add(first.ndim) or function(first, *others)

    f, h, g = recorded("f", lag), recorded("h", state), recorded("g", lambda u, y: y)
    soft = SoftConstraint(recorded("c", lambda u, y, *p: y - 2), weight=1, backoff=0.1)
    model = Model(f, h, g=g, nx=1, nu=1, nd=1, vectorized=flag)
    assert controller_of(model, soft=soft).control(1).ok
    assert all(found == dimensions for found in seen.values())
    assert model.vectorized is bool(flag)


def test_a_function_that_is_wrong_on_batches_only_for_some_p_causes_no_error():
    def f(x, u, d, p):
        return x - (0.2 if np.linalg.norm(p) > 5 else 0.1) * (x - 10) + 0.1 * (u + d)

    model = Model(f, state, nx=1, nu=1, nd=1, p0=[0, 0])
    controller = controller_of(model, 20, functools.partial(MHE, horizon=10), u0=10)
    p = np.outer(np.arange(30) >= 12, [8, 0])
    plant = Plant(lambda x, u, w: f(x, u, 0, w), state)
    run = simulate(plant, controller, x0=20, steps=30, setpoint=20, disturbance=p, measured=p)
    assert_allclose(run.y, 20, atol=1e-7)


def test_building_a_model_calls_f_once_at_a_point_near_the_origin():
    evaluated = []

    def van_der_pol(x, u, d):
        evaluated.append(x)
        assert np.abs(x).max() < 1
        solution = solve_ivp(lambda t, x: [x[1], (1 - x[0] ** 2) * x[1] - x[0] + u[0]], (0, 0.1), x)
        return solution.y[:, -1]

    Model(van_der_pol, state, nx=2, nu=1)
    assert len(evaluated) == 1


def test_a_model_may_warm_start_an_inner_solver_from_its_last_call():
    q = np.zeros(1)

    def f(x, u, d):
        nonlocal q
        for _ in range(50):
            q = q - (q + q**3 - x) / (1 + 3 * q**2)
        return x - 0.1 * q + 0.1 * (u + d)

    move = controller_of(lag_model(1, f), horizon=3).control(2)
    assert move.target.u == pytest.approx(1) and q.shape == (1,)  # q = 1 solves q + q^3 = 2


def test_an_ode_may_return_a_list_of_scalars_and_arrays():
    model = Model.from_ode(lambda x, u, d: [x[1], u - x[0]], state, dt=0.01, nx=2, nu=1)
    x = model.step(np.zeros((3, 2)), np.ones((3, 1)), np.zeros(0))
    assert_allclose(x, [[1 - np.cos(0.01), np.sin(0.01)]] * 3, 1e-8)


def test_g_is_never_called_with_a_missing_measurement():
    def g(u, y):
        return [brentq(lambda r: r + r**3 - y[0], -1e3, 1e3), y[1]]

    controller = controller_of(lag_model(2, g=g, vectorized=False))
    plant = Plant(lambda x, u, w: lag(x, u, 0), lambda x, u, w: np.where(w, NAN, x))
    missing = [[1, 0], [0, 1], [1, 1]]
    run = simulate(plant, controller, x0=[2, 3], steps=3, setpoint=[1, 3], disturbance=missing)
    assert_array_equal(np.isnan(run.r), missing)
    assert run.r[0, 1] == 3


def big_model(n):
    return Model.from_matrices(0.5 * np.eye(n), np.ones(n), np.ones(n))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: tuned_two_lags(horizon=10**6), "must be at most 2000"),
        (
            lambda: OffsetFreeMPC.tuned(two_lags_model().with_delay(2500), **SPEC),
            "at most 200 states",
        ),
        (lambda: OffsetFreeMPC.tuned(big_model(300), **SPEC), "at most 200 states.*got 301"),
        (lambda: EKF(two_lags_model().with_delay(2500), x0=0), "at most 1000 states"),
        (lambda: two_lags_model(substeps=10**9), "substeps must be at most 100000"),
        (lambda: two_lags_model().with_delay(10**9), "samples must be at most 100000"),
        (lambda: TWO_LAGS.with_delay(10**9), "samples must be at most 100000"),
        (lambda: lag_model(10**9), "nx must be at most 100000"),
        (
            lambda: EKF(lag_model(), x0=0, periods=3 + np.arange(1e5)),
            "periods must list at most 100",
        ),
        (lambda: tuned_two_lags(periods=3 + np.arange(1e5)), "periods must list at most 100"),
        (lambda: EKF(lag_model(), x0=0).d_forecast([10**10]), "at most 10000000"),
        (lambda: lag_run(steps=10**10), "steps must be at most 10000000"),
        (
            lambda: OffsetFreeMPC(big_model(99), FixedEstimator([0] * 99, []), horizon=2000),
            "to fit in memory",
        ),
    ],
)
def test_a_problem_size_beyond_a_documented_limit_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_system_with_an_unspecified_time_base_is_refused():
    unspecified = types.SimpleNamespace(A=0.5, B=1, C=1, D=0, dt=None)
    with pytest.raises(ValueError, match="continuous or discrete.*Which is meant"):
        Model.from_state_space(unspecified, dt=0.1)


def test_none_is_no_limit_for_single_entries_of_bounds():
    model = lag_model(2, u_bounds=([0, None], [1, None]))
    assert_array_equal(model.u_bounds, [[0, -INF], [1, INF]])
    soft = SoftConstraint.on_outputs(model, ([0, None], [None, 3]), backoff=0.5)
    assert_allclose(controller_of(model, soft=soft).solve_target([-4, 4]).y, [0.5, 2.5], 1e-6)


@pytest.mark.parametrize("x, u, d", [([1, 2], 1, 0), (1, [], 0), (1, 1, []), (1, 1, [[0, 0]])])
def test_a_models_functions_refuse_a_wrong_length(x, u, d):
    for function in (lag_model().step, lag_model().output):
        with pytest.raises(ValueError, match="must have length 1.*got shape"):
            function(x, u, d)
    with pytest.raises(ValueError, match="y must have length 1"):
        lag_model().reference(1, [1, 2])


@pytest.mark.parametrize("y", [None, [1, None]])
def test_none_as_a_measurement_is_refused_with_the_advice_to_give_nan(y):
    with pytest.raises(ValueError, match="NaN for a missing measurement; got.*None"):
        controller_of(lag_model(2)).observe([0, 0], y)


@slow
@pytest.mark.skipif(sys.platform != "linux", reason="it needs a limit on the address space")
def test_a_design_whose_finite_differences_do_not_fit_in_memory_is_refused_at_once():
    program = """
        import resource
        from estimators import EKF
        from ofmpc import OffsetFreeMPC
        from plants import Model

        model = Model.from_matrices(0.9, 0.1, 1).with_delay(350).with_disturbances(outputs=[0])
        estimator = EKF(model, x0=0)
        resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
        OffsetFreeMPC(model, estimator, horizon=380)
    """
    command = [sys.executable, "-c", textwrap.dedent(program)]
    errors = subprocess.run(command, cwd=ROOT, text=True, capture_output=True).stderr
    assert "ValueError: horizon * states^2 must be small enough to fit in memory" in errors


GRID = np.linspace(0, 1, 6)


@pytest.mark.parametrize(
    "spline",
    [
        InterpolatedUnivariateSpline(GRID, GRID, ext="raise"),
        functools.partial(splev, tck=splrep(GRID, GRID), ext=2),
    ],
    ids=["spline", "splev"],
)
def test_an_error_from_inside_a_scipy_interpolator_is_a_status_whatever_its_wording(spline):
    model = lag_model(1, lambda x, u, d: 0.9 * x + 0.1 * spline(u + d), u_bounds=(0, 1))
    controller = OffsetFreeMPC(model, FixedEstimator(0.5, 0), horizon=3, u0=0.5)
    controller.estimator.d[0] = 5
    move = controller.control(0.5)
    assert move.u == 0.5 and "model not finite" in move.status


def misused_table(x, *others):
    """A bug that looks like a domain error: the table is given one coordinate too many."""
    return RegularGridInterpolator([GRID], GRID)(np.column_stack([x[0], x[0]]))


def test_an_error_that_counts_as_nan_is_shown_wherever_it_stops_us():
    message = "Your function raised.*ValueError: The requested sample points xi have dimension 2"
    bare = Model(misused_table, state, nx=1, nu=1)
    f = Faulty()
    healthy = controller_of(lag_model(1, f))
    for call in [
        lambda: Model(lag, misused_table, nx=1, nu=1, nd=1),
        lambda: controller_of(bare.with_disturbances(inputs=[0])),
        lambda: controller_of(lag_model(1, misused_table, vectorized=True)),
        lambda: bare.with_disturbances(at=(0, 0)),
        lambda: OffsetFreeMPC.tuned(bare, **SPEC),
        lambda: OffsetFreeMPC.tuned(Model.from_ode(misused_table, state, dt=1, nx=1, nu=1), **SPEC),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(UserWarning, match=f"not finite at k = 1.*{message}"):
        lag_run(plant=Plant(misused_table, state))
    with pytest.raises(ValueError, match=message):
        matching_steady_state(Plant(misused_table, state), healthy, 1, [])

    f.fault = "overflow"
    with pytest.raises(RuntimeError, match="OverflowError: math range error"):
        healthy.solve_target(1)


def test_a_plant_has_a_nan_for_each_sensor_after_a_domain_error():
    assert np.isnan(Plant(lag, lambda x, u, w: [math.sqrt(x[0]), 1]).output(-1, 0, [])).sum() == 2

    plant = Plant(lag, lambda x, u, w: [math.sqrt(x[0] - 1e6), 1])  # defined only far away
    plant.output(2e6, 0, [])
    assert np.isnan(plant.output(0, 0, [])).sum() == 2


def test_the_users_own_value_error_is_a_bug_even_inside_a_scipy_root_finder():
    def residual(q):
        raise ValueError("out of bounds in dimension 1 of my own array")

    with pytest.raises(ValueError, match="my own array"):
        lag_model(1, lambda x, u, d: [brentq(residual, 0, 1)])


# _solvers ========================================================================================


@pytest.mark.parametrize("seed", range(10))
def test_banded_step_equals_bounded_least_squares(seed):
    """Both minimise |J step - b|^2 within bounds, for a J with two subdiagonals."""
    rng = np.random.default_rng(seed)
    n = 12
    J = np.triu(np.tril(rng.normal(size=(n, n))), -2) + 2 * np.eye(n)
    b = 3 * rng.normal(size=n)
    low = -rng.random(n) * (rng.random(n) < 0.7)  # about 30% of the lower bounds are 0
    high = rng.random(n)

    hessian = J.T @ J
    lower_band = np.array([np.pad(np.diag(hessian, -k), (0, k)) for k in range(3)])
    with np.errstate(all="ignore"):
        step = _solvers.bounded_step(lower_band, -J.T @ b, low, high)
    expected = lsq_linear(J, b, (low, high), method="bvls", tol=1e-14).x
    assert_allclose(step, expected, atol=1e-7)


def regulator_of(controller, terminal, xu_s, d, z0):
    """The regulator's problem from z0 = (x, u_prev), for the constant target xu_s = (x_s, u_s)."""
    design = ofmpc.describe(controller).design
    N = design.N
    z_s = np.array(xu_s, float)
    u_s = z_s[controller.model.nx :]
    gains = np.tile(terminal.K, (N, 1, 1))
    steady = _solvers.Trajectory(np.tile(z_s, (N + 1, 1)), np.tile(u_s, (N, 1)), gains)
    return ofmpc.Regulator(design, terminal, steady, np.tile(d, (N, 1)), np.array(z0, float))


def test_shooting_sensitivities_equal_finite_differences_of_the_rollout():
    model = Model(plants._pendulum_f, plants._pendulum_h, nx=2, nu=1, nd=1, u_bounds=(-5, 5))
    soft = SoftConstraint(lambda u, y: y**2 + u - 3, weight=2, backoff=0.1)
    controller = controller_of(
        model, [2, 0], horizon=6, S=3, du_max=0.5, soft=soft, terminal_level=1
    )
    target = controller.solve_target(1, 0.5)
    terminal = controller.terminal_ingredients(target)
    problem = regulator_of(controller, terminal, np.r_[target.x, target.u], target.d, [2, 0.3, 0.1])
    shooting = _solvers.Shooting(problem, problem.rollout(problem.steady, clip=True), multiplier=1)
    v = shooting.start + np.random.default_rng(0).normal(0, 0.1, shooting.start.size)
    steps = 1e-6 * np.eye(v.size)

    def at(v):
        return shooting.evaluate(v, shooting.path(v))

    def values(v):
        return np.r_[at(v).cost, at(v).positive]

    differences = [(values(v + h) - values(v - h)) / 2e-6 for h in steps]
    derivatives = at(v).derivatives()
    assert_allclose(
        np.vstack([derivatives.cost, derivatives.positive]), np.transpose(differences), atol=1e-6
    )


@pytest.mark.parametrize("seed", range(5))
def test_cold_start_on_the_cstr_finds_the_same_minimum_from_perturbed_states(seed):
    """The regulator's other local minima have a temperature spike, and cost 5.3 or more."""
    controller, x = cstr_design(), np.random.default_rng(seed).normal(examples.CSTR_START, 1e-4)
    plan = controller.solve_regulator(x, 0.8305, controller.solve_target(0.65, 0))
    assert plan.status == "ok" and plan.cost == pytest.approx(4.923, abs=0.05)


def test_a_heavy_weight_on_one_redundant_input_leaves_the_others_optimal():
    model = linear_model(0.9, [[0.1, 0.2, 0.1]], 1).with_disturbances(outputs=[0])
    controller = controller_of(model, u_sp=0, Rs=[1, 1, 1e9], u0=[1, -0.5, 0])
    assert_allclose(controller.control(1).target.u, [0.2, 0.4, 0], atol=1e-6)


def test_a_heavy_soft_limit_on_one_loop_leaves_an_independent_loop_optimal():
    def move(weight):
        model = lag_model(2, u_bounds=(-1, 1))
        soft = SoftConstraint.on_outputs(model, (-INF, [1, INF]), weight=weight, backoff=0.1)
        return controller_of(model, [3, 0.5], soft=soft, terminal_level=None).control([0, 0])

    alone = controller_of(lag_model(), 0.5, terminal_level=None).control(0)
    assert move(1e8).ok and move(1e8).u[1] == pytest.approx(alone.u[0], 1e-5)


def test_a_heavy_unavoidable_penalty_leaves_an_independent_nonlinear_loop_optimal():
    """The solver's tolerance is relative to the total cost, which the penalty dominates."""

    def f(x, u, d):
        return lag(x, u + 0.9 * np.sin(3 * u) / 3 + np.sin(x), d)

    options = {"terminal_level": None, "R": 0.01}
    model = lag_model(2, f, u_bounds=(-1, 1), vectorized=True)
    soft = SoftConstraint.on_outputs(model, (-INF, [1, INF]), weight=1e8, backoff=0.1)
    both = controller_of(model, [3, 0.15], soft=soft, **options).control([0, 0])
    alone = controller_of(lag_model(1, f, u_bounds=(-1, 1)), 0.15, **options).control(0)
    assert both.ok and both.u[1] == pytest.approx(alone.u[0], abs=1e-3)


@slow
def test_a_barely_active_terminal_constraint_at_machine_precision_is_satisfied():
    """Without the constraint, the plan's terminal cost is already far below SLSQP's tolerance."""
    model, plant = cstr()
    controller = examples.cstr_controller(model, state_only=True, printed_level=True)
    scenario = {"x0": examples.CSTR_START, "setpoint": 0.65, "disturbance": [-0.05, -0.05, 0, 0]}
    assert simulate(plant, controller, steps=102, **scenario).ok.all()


# plants ==========================================================================================


@paper
def test_rk4_is_of_fourth_order():
    def error(substeps):  # dx/dt = -x^2 from 1 gives 1 / (1 + t)
        model = Model.from_ode(lambda x, u, d: -(x**2), state, dt=1, substeps=substeps, nx=1, nu=1)
        return abs(model.step(np.ones(1), np.zeros(1), np.zeros(0))[0] - 0.5)

    assert np.log2(error(16) / error(32)) == pytest.approx(4, abs=0.1)


def test_sampled_linear_ode_equals_the_matrix_exponential():
    A, B = np.array([[0, 1], [-2, -0.3]]), np.array([[0], [1.0]])
    model = Model.from_ode(lambda x, u, d: A @ x + B @ u, state, dt=0.5, substeps=50, nx=2, nu=1)
    exact = expm(0.5 * np.block([[A, B], [np.zeros((1, 3))]])) @ [1, -1, 2]
    assert_allclose(model.step(np.array([1.0, -1]), np.array([2.0]), np.zeros(0)), exact[:2], 1e-8)


def slow_lag(x, u, *others):
    return (u - x) / 4


@pytest.mark.parametrize("dt", [10, 12, 43.93, 87.86])  # the last two fool a single step doubling
def test_a_plant_without_substeps_follows_a_lag_that_is_faster_than_its_sample(dt):
    x = Plant.from_ode(slow_lag, state, dt=dt).step([0], [1], [])
    assert x == pytest.approx(1 - np.exp(-dt / 4), 1e-3)


def test_given_substeps_are_obeyed_and_an_accurate_single_step_is_kept():
    def steps(**sampling):
        model = Model.from_ode(slow_lag, state, nx=1, nu=1, **sampling)
        model = controller_of(model.with_disturbances(inputs=[0])).model
        return Plant.from_ode(slow_lag, state, **sampling).step([0], [1], []), model.step(0, 1, 0)

    assert_allclose(steps(dt=10, substeps=1), 2.5 - 2.5**2 / 2 + 2.5**3 / 6 - 2.5**4 / 24)
    assert_array_equal(steps(dt=1), steps(dt=1, substeps=1))


def test_a_model_without_substeps_is_accurate_by_hand_and_in_the_code_that_tuned_prints():
    def bare():
        return Model.from_ode(slow_lag, state, dt=10, nx=1, nu=1, u_bounds=(0, 10), vectorized=True)

    assert bare().linearised(0, 0).A == pytest.approx(np.exp(-2.5), abs=0.01)
    plan = controller_of(bare().with_disturbances(inputs=[0])).control(5).plan
    assert plan.x[1] == pytest.approx((1 - np.exp(-2.5)) * plan.u[0], 0.01)

    tuned = OffsetFreeMPC.tuned(bare(), **SPEC)
    names = {"model": bare(), "EKF": EKF, "OffsetFreeMPC": OffsetFreeMPC}
    exec(str(tuned), names)
    assert_array_equal(names["controller"].control(5).u, tuned.control(5).u)


def test_a_second_controller_with_a_stiffer_start_leaves_the_first_as_it_was():
    def moves(other_start):
        model = Model.from_ode(lambda x, u, d: u + d - x**3, state, dt=0.5, nx=1, nu=1, nd=1)
        first = controller_of(model, 0.5)
        second = controller_of(model, other_start)
        return simulate(EXACT_LAG, first, x0=0.5, steps=3, setpoint=0.6).u, second

    u, second = moves(other_start=4)
    assert_array_equal(u, moves(other_start=0.5)[0])
    assert second.model.step(4, 0, 0) == pytest.approx(4 / np.sqrt(17), abs=0.03)


def robertson(x, u, *others):
    """Robertson's kinetics, which become stiff only once x has moved from (1, 0, 0)."""
    slow, fast = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return [-slow, slow - fast, fast]


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: Plant.from_ode(slow_lag, state, dt=1e6).step([0], [1], []),
        lambda: EKF(Model.from_ode(slow_lag, state, dt=1e6, nx=1, nu=1), x0=0),
        pytest.param(
            lambda: Plant.from_ode(robertson, state, dt=10).step([1, 0, 0], 0, []), marks=slow
        ),
        pytest.param(
            lambda: Plant.from_ode(lambda x, u, w: [x[1], -x[0]], state, dt=900).step(
                [1, 0], 0, []
            ),
            marks=slow,
        ),
    ],
)
def test_an_ode_that_needs_too_many_substeps_is_refused_as_stiff(attempt):
    with pytest.raises(ValueError, match="too stiff.*1024 substeps"):
        attempt()


@slow
def test_dry_friction_and_a_runaway_are_not_taken_for_stiffness():
    block = Plant.from_ode(lambda x, u, w: [x[1], u[0] - 2 * np.sign(x[1])], state, dt=1)
    assert_allclose(block.step([0, 0.3], [1], []), [0.3**2 / 2, 0], atol=1e-3)
    assert Plant.from_ode(lambda x, u, w: x**2, state, dt=1).step([1e5], 0, []) == INF


def test_a_plant_that_comes_to_rest_does_not_take_rounding_for_an_integration_error():
    calls = []

    def F(x, u, w):
        calls.append(x)
        return [x[1], 3 * (u[0] - x[0]) - x[1]]

    plant = Plant.from_ode(F, state, dt=0.3)
    for velocity in np.geomspace(1e-17, 1e-11, 13):
        plant.step([0.7, velocity], [0.7], [])
    assert len(calls) < 13 * 100


@slow
def test_the_analysis_of_odes_without_substeps_gives_the_radius_of_exact_sampling():
    """The user's observer calls `model.step`, which must be as smooth as the controller's model."""
    A, B = np.array([[-4, 0], [0.5, -0.5]]), np.array([4.0, 0])

    class Observer:
        def __init__(self, model):
            self.model, self.x, self.d = model, np.zeros(2), np.zeros(1)

        def update(self, u, y):
            self.x, self.d = self.model.step(self.x, u, self.d), self.d + 0.2 * (y - self.x[1])

    def radius(bare, plant):
        model = bare.with_disturbances(inputs=[0])
        controller = OffsetFreeMPC(model, Observer(model), horizon=5, Q=1, R=1)
        return spectral_radius(plant, controller, 1, [0.1])

    def F(x, u, w):
        return A @ x + B * (u[0] + sum(w))

    exact = Model.from_matrices(A, B, [0, 1], continuous=True, dt=1)
    by_rk4 = radius(
        Model.from_ode(F, last_state, dt=1, nx=2, nu=1), Plant.from_ode(F, last_state, dt=1)
    )
    assert by_rk4 == pytest.approx(radius(exact, loaded(exact)), abs=2e-3)


def linearised(model, x, u, d=()):
    x, u, d = (np.array(v, float) for v in (x, u, d))
    return plants.Linearisation(model, x, u, d, plants.model_ranges(model, x, u, d))


def test_jacobians_equal_the_pendulums_derivatives():
    linear = linearised(pendulum()[0], [0.7, -0.2], [0.1], [0.3])
    assert_allclose(linear.A, [[1, 0.1], [0.1 * np.cos(0.7), 1]], 1e-8)
    assert_allclose(np.hstack([linear.B, linear.B_d]), [[0, 0], [0.5, 0.1]], 1e-8)
    assert_allclose(np.hstack([linear.C, linear.D, linear.C_d]), [[1, 0, 0, 0]], 1e-8)


def test_reactor_linearisation_equals_the_textbooks():
    linear = linearised(examples.reactor_controller().model, X_S, U_S, [0, 0, 0])
    A = [[0.2681, -0.00338, -0.00728], [9.703, 0.3279, -25.44], [0, 0, 1]]
    assert_allclose(linear.A, A, 2e-3)
    assert_allclose(linear.B, [[-0.00537, 0.1655], [1.297, 97.91], [0, -6.637]], 2e-3)


def test_disturbances_are_added_to_the_named_outputs_then_inputs():
    bare = linear_model(0.5 * np.eye(2), np.eye(2), np.eye(2), names={"u": ["a", "b"]})
    model = bare.with_disturbances(outputs=[0], inputs=["b"])
    at = np.zeros(2), np.zeros(2), np.array([3.0, 7])
    assert_array_equal([model.output(*at), model.step(*at)], [[3, 0], [0, 7]])
    assert model.names["d"] == ["d on y1", "d on b"]


def test_chosen_disturbances_make_m2_invertible_on_the_reactor():
    bare = Model.from_ode(examples.reactor_equations, state, dt=1, substeps=4, nx=3, nu=2)
    model = bare.with_disturbances(at=(X_S, U_S))
    assert "d on u2" in model.names["d"]  # no other disturbance can explain a ramp in the level
    assert np.linalg.matrix_rank(linearised(model, X_S, U_S, [0, 0, 0]).M2) == 6


def test_linear_models_equal_scipys_sampling():
    A, B, C, D = [[0, 1], [-2, -0.3]], [[0, 1], [1, 0]], [[1, 0]], [[0, 0.5]]
    continuous = systems.StateSpace(A, B, C, D)
    discrete, x, u = continuous.to_discrete(0.5), np.array([1.0, -1]), np.array([2.0, 3])
    like_python_control = types.SimpleNamespace(A=A, B=B, C=C, D=D, dt=0)
    for model in [
        Model.from_matrices(A, B, C, D, continuous=True, dt=0.5),
        Model.from_matrices(discrete.A, discrete.B, C, D, dt=0.5),
        Model.from_state_space(continuous, dt=0.5),
        Model.from_state_space(discrete),
        Model.from_state_space(like_python_control, dt=0.5),
    ]:
        assert_allclose(model.step(x, u, x[:0]), discrete.A @ x + discrete.B @ u)
        assert model.output(x, u, x[:0]) == 2.5 and model.dt == 0.5 and model.vectorized
    measured = Model.from_state_space(discrete, p0=0)
    assert_allclose(measured.step(x, u[:1], u[1:]), discrete.A @ x + discrete.B @ u)
    with pytest.raises(ValueError, match="dt must be given for a continuous system"):
        Model.from_state_space(continuous)
    with pytest.raises(ValueError, match=r"C must be finite, of shape \(1, 2\)"):
        Model.from_matrices(A, B, [1, 0, 0])
    with pytest.raises(TypeError, match="Convert a transfer function"):
        Model.from_state_space(systems.TransferFunction([1], [1, 1]))


def test_dead_time_delays_each_input_and_the_loop_is_offset_free():
    bare = Model.from_matrices(0.8 * np.eye(2), np.eye(2), np.eye(2)).with_delay([3, 0])
    x, responses = np.zeros(5), []
    for k in range(6):
        x = bare.step(x, np.ones(2) * (k == 0), np.zeros(0))
        responses.append(x[:2])
    assert_allclose(responses, np.c_[[0, 0, 0, 1, 0.8, 0.64], 0.8 ** np.arange(6)])
    plant = Plant(lambda x, u, w: 0.8 * x + 1.1 * u + 0.2, state).with_delay([3, 0])
    controller = controller_of(bare.with_disturbances(inputs=[0, 1]), Q=[1, 1, 0, 0, 0], S=10)
    run = simulate(plant, controller, x0=np.zeros(5), steps=130, setpoint=[1, 2])
    assert run.ok.all() and run.y[-1] == pytest.approx([1, 2], abs=1e-5)
    with pytest.raises(ValueError, match=r"samples must be one integer, or 2"):
        bare.with_delay([1, 2, 3])


def test_the_papers_plants_obey_their_printed_equations():
    def swing(t, x):  # w = (2, 1, 0.5), u = 0.3
        return [x[1], np.sin(x[0]) - 2**2 * x[1] + (5 + 1) * 0.3 + 0.5]

    def react(t, x):  # w = (0.04, 0.03, 0.02), u = 0.3
        rate = 300 * np.exp((0.03 - 5) / x[1]) * x[0]
        cooling = 0.117 * 0.3 * (x[1] - 0.3816 - 0.02)
        return [(1.04 - x[0]) / 20 - rate, (0.3947 - x[1]) / 20 + rate - cooling]

    x, u = np.array([0.5, 0.6]), np.array([0.3])
    for system, F, w, y in [
        (pendulum, swing, [2, 1, 0.5], 0.5),
        (cstr, react, [0.04, 0.03, 0.02], 0.6),
    ]:
        plant, w = system()[1], np.r_[w, 0.01]
        exact = solve_ivp(F, (0, plant.dt), x, rtol=1e-10, atol=1e-12).y[:, -1]
        assert_allclose(plant._f(x, u, w), exact, 1e-6)
        assert plant._h(x, u, w) == pytest.approx(y + 0.01)


def test_a_plant_steps_from_lists_as_it_does_in_a_simulation():
    plant = Plant.from_ode(lambda x, u, w: u + w - x, lambda x, u, w: 2 * x[0], dt=0.1).with_delay(
        1
    )
    controller = controller_of(lag_model())
    run = simulate(plant, controller, x0=[1, 0], steps=4, setpoint=1, disturbance=0.5)
    x = [1, 0]
    for u, y in zip(run.u.tolist(), run.y, strict=True):
        assert_array_equal(plant.output(x, u, [0.5]), y, strict=True)
        x = plant.step(x, u, 0.5).tolist()
    assert plant.step([1, 3], [7], [0]) == pytest.approx([3 - 2 * np.exp(-0.1), 7])

    with pytest.raises(ValueError, match="u must be real numbers"):
        plant.step(x, None, [0.5])


def test_an_input_disturbance_feeds_through_as_the_input_does():
    model = Model.from_matrices(0.5, 1, 1, 2).with_disturbances(inputs=[0])
    assert model.output(np.array([1.0]), np.array([3.0]), np.array([4.0])) == 1 + 2 * (3 + 4)


@paper
def test_m1_and_m2_are_the_matrices_of_lemmas_1_and_2():
    model = Model(
        lambda x, u, d: 0.5 * x + 2 * u + 3 * d,
        lambda x, u, d: 5 * x + 7 * u + 11 * d,
        g=lambda u, y: 13 * u + 17 * y,
        nx=1,
        nu=1,
        nd=1,
    )
    linear = linearised(model, [1], [1], [1])
    assert_allclose(linear.M1, [[-0.5, 2], [17 * 5, 17 * 7 + 13]])
    assert_allclose(linear.M2, [[-0.5, 3], [5, 11]])


def test_a_delayed_plant_may_return_a_list_of_scalars_and_arrays():
    plant = Plant(lambda x, u, w: [x[1], u - x[0]], state).with_delay(1)
    assert_array_equal(plant._f(np.array([1.0, 2, 5]), np.array([7.0]), np.zeros(0)), [2, 4, 7])


@may_flag
def test_delay_states_stay_within_the_input_bounds():
    table, evaluated = interp1d([0, 1], [0, 0.1]), []

    def f(x, u, d):
        evaluated.extend(u.ravel())
        return 0.9 * x + table(u)

    model = (
        Model(f, state, nx=1, nu=1, u_bounds=(0, 1)).with_delay(3).with_disturbances(outputs=[0])
    )
    controller = controller_of(model, 0, functools.partial(MHE, horizon=8), Q=[1, 0, 0, 0], R=0.01)
    plant = Plant(lambda x, u, w: 0.9 * x + 1.05 * table(u), state).with_delay(3)
    evaluated.clear()
    run = simulate(plant, controller, x0=[0] * 4, steps=40, setpoint=0.95)
    assert 0 <= min(evaluated) and max(evaluated) == 1 and "not converged" not in str(run.status)


def test_the_bounds_of_delay_states_widen_with_the_input_bounds():
    model = (
        Model.from_matrices(0.5, 0.5, 1, u_bounds=(0, 1))
        .with_delay(2)
        .with_disturbances(outputs=[0])
    )
    controller = controller_of(model, 0, MHE_PRIOR, terminal_level=None).retuned(u_bounds=(0, 3))
    plant = Plant(lambda x, u, w: 0.5 * (x + u), state).with_delay(2)
    run = simulate(plant, controller, x0=[0] * 3, steps=30, setpoint=2)
    assert_allclose(run.x_hat[-1], [2, 2, 2], 1e-5)


# _tuning =========================================================================================


SPEC = {"x0": 0, "u0": 0, "tolerance": 0.05, "noise": 0.01}  # the arguments that `tuned` needs


def two_lags(x, u, w=()):
    """dx/dt of two lags in series. The plant's w is (input gain, load at the input)."""
    gain, load = w if len(w) else (1, 0)
    return [(gain * u[0] + load - x[0]) / 4, (x[0] - x[1]) / 10]


def last_state(x, *others):
    return x[-1:]


TWO_LAGS = Plant.from_ode(two_lags, last_state, dt=1)


def two_lags_model(**options):
    return Model.from_ode(
        two_lags,
        last_state,
        dt=1,
        nx=2,
        nu=1,
        **{"u_bounds": (-3, 3), "vectorized": True} | options,
    )


def tuned_two_lags(**options):
    return OffsetFreeMPC.tuned(two_lags_model(), **SPEC | options)


def two_lags_run(controller, steps=120, **scenario):
    scenario = {"x0": [0, 0], "setpoint": 1, "disturbance": [1.15, 0.2]} | scenario
    return simulate(TWO_LAGS, controller, steps=steps, **scenario)


@may_flag  # a step in the aircraft's wind may raise an alert; `holds` tests the end of the run
@pytest.mark.parametrize("name", ["wood_berry", "aircraft", "ph", "glucose", "four_tanks"])
@slow
def test_tuned_controls_a_noisy_published_plant_without_adjustment(name):
    trial = getattr(first_try, name)()
    result = first_try.attempt(trial, trial.tuned(), noisy=True)
    assert result.holds(noisy=True), result


def test_the_printed_tuning_pasted_into_the_constructors_is_the_same_controller():
    controller = tuned_two_lags(du_max=0.4, periods=[30])
    names = {"model": two_lags_model(), "EKF": EKF, "OffsetFreeMPC": OffsetFreeMPC}
    exec(str(controller), names)
    ours, pasted = (two_lags_run(c, 20, noise=0.01).u for c in (controller, names["controller"]))
    assert_array_equal(ours, pasted)
    assert np.abs(np.diff(ours, axis=0)).max() == pytest.approx(0.4)


def test_a_new_covariance_or_estimator_removes_the_printed_margins():
    controller = OffsetFreeMPC.tuned(lag_model(), x0=0, u0=0, tolerance=0.1, noise=0.01)
    assert "peak sensitivity" not in str(controller.retuned(Qd=1))
    assert "peak sensitivity" in str(controller)

    controller.estimator = EKF(controller.model, x0=0, Qw=1, Qd=1, Rv=1)
    assert "peak sensitivity" not in str(controller)


@slow
def test_the_printed_margins_are_those_of_the_simulated_loop():
    controller = tuned_two_lags()
    header = " ".join(str(controller).splitlines()[:2])
    Ms, low_gain, high_gain, move_percent = map(float, re.findall(r"\d+\.\d+", header))

    # The printed range of stable plant gains lies within the one that `mismatch_margin` finds.
    margin = mismatch_margin(TWO_LAGS, controller, 0, [1, 0], [1, 0])
    assert margin.low <= low_gain - 1 < -0.3 and 1 < high_gain - 1 <= margin.high

    # After a small load pulse, u + load is the impulse response of the input sensitivity S.
    load = 1e-3 * (np.arange(200) == 60)  # by sample 60 the Kalman gain has converged
    w = np.c_[np.ones(200), load]
    run = two_lags_run(controller.retuned(), 200, setpoint=0, disturbance=w)
    S = np.fft.rfft((run.u[:, 0] + load)[60:], 1024) / 1e-3
    assert np.abs([S, 1 - S]).max() == pytest.approx(Ms, abs=0.01) and Ms < 1.6

    # The RMS move under noise is printed as a percentage of the input's range, which is 6.
    run = two_lags_run(controller, 300, setpoint=0, disturbance=[1, 0], noise=0.01)
    rms_move = np.diff(run.u[:, 0]).std()
    assert 100 * rms_move / 6 == pytest.approx(move_percent, 0.15) and move_percent < 1


@slow
def test_a_higher_speed_gives_smaller_errors_and_larger_moves():
    scenario = {"setpoint": 0, "disturbance": [1, 1], "noise": 0.01}
    runs = [two_lags_run(tuned_two_lags(speed=speed), **scenario) for speed in (0.5, 1, 2)]
    errors = np.array([np.abs(run.r_clean).max() for run in runs])
    moves = np.array([np.diff(run.u[60:, 0]).std() for run in runs])
    assert np.all(errors[1:] < 0.9 * errors[:-1]) and np.all(moves[1:] > 1.3 * moves[:-1])


def test_tuned_keeps_the_weights_and_limits_that_it_is_given():
    soft = SoftConstraint(lambda u, y: y - 0.8, weight=1e5, backoff=0.1)
    controller = tuned_two_lags(R=7.123456, horizon=12, Qd=0.00123456, soft=soft)
    assert all(text in str(controller) for text in ["R=7.123456,", "Qd=0.00123456,"])
    moves = drive(
        controller,
        lambda k, x, u: two_lags_model().step(x, u, u[:0]),
        [0, 0],
        60,
        1,
        lambda k, x: x[1],
    )[2]
    assert len(moves[-1].plan.u) == 12 and moves[-1].x_hat[1] == pytest.approx(0.7, 1e-3)


@slow
def test_tuned_chooses_substeps_for_a_stiff_model_unless_they_were_given():
    def stiff(**options):
        options |= {"dt": 1, "nx": 2, "nu": 1}
        return Model.from_ode(lambda x, u, d: two_lags(x, u) * np.r_[200, 1], last_state, **options)

    model = OffsetFreeMPC.tuned(stiff(), **SPEC).model
    exact = expm(np.array([[-50, 0, 50], [0.1, -0.1, 0], [0, 0, 0]]))[:2, 2]
    assert_allclose(model.step(np.zeros(2), np.ones(1), np.zeros(1)), exact, 1e-2)
    with pytest.raises(ValueError, match="substeps"):
        OffsetFreeMPC.tuned(stiff(substeps=2), **SPEC)


def test_tuned_rejects_an_isolated_outlier_but_follows_a_real_step():
    def loop(sensor_error):
        controller = OffsetFreeMPC.tuned(lag_model(u_bounds=(-3, 3)), **SPEC)

        def read(k, x):
            return x + sensor_error(k)

        return drive(controller, lambda k, x, u: lag(x, u, 0), 0, 60, 0, read)

    x, u, moves = loop(lambda k: 0.5 * (k == 10))
    assert np.abs(u).max() < 1e-9
    alerted = [k for k, move in enumerate(moves) if "wild" in str(move.alerts)]
    assert alerted == [12]  # only y(11) shows that y(10) was an outlier

    x, u, moves = loop(lambda k: 0.5 * (k >= 10))
    assert abs(u[11]) < 1e-9 < 0.1 < abs(u[12]) and x[-1] == pytest.approx(-0.5, 1e-3)


@may_flag
@slow
def test_tuned_alerts_when_a_reference_stays_outside_its_tolerance():
    def alerts(deviation):  # under a white-noise load
        load = deviation * np.random.default_rng(0).normal(size=150)
        return two_lags_run(tuned_two_lags(), 150, disturbance=np.c_[1 + 0 * load, load]).alerts

    assert "outside its tolerance" in str(alerts(2)[-1]) and not any(alerts(0.05)[60:])


def with_redundant_input(x, u, w):
    """`two_lags` with a second, redundant input."""
    return two_lags(x, [u[0] - 3 * u[1]], w)


def with_measured_load(x, u, d, p):
    """`two_lags` with a measured disturbance p at its input."""
    return two_lags(x, u + p)


def feedthrough(x, u, w):
    """A measurement with direct feedthrough from u."""
    return x[1:] + 0.3 * u


SPECIAL_CASES = {  # the model, the plant, and further arguments of `tuned` and of `simulate`
    "unbounded": (two_lags_model(u_bounds=None), TWO_LAGS, {}, {}),
    "perfect sensor": (two_lags_model(), TWO_LAGS, {"noise": 0}, {}),
    "not at steady state": (two_lags_model(), TWO_LAGS, {"x0": [2, -1], "u0": -3}, {"x0": [2, -1]}),
    "dead time": (two_lags_model().with_delay(4), TWO_LAGS.with_delay(4), {}, {"x0": [0] * 6}),
    "ramp": (
        two_lags_model(),
        TWO_LAGS,
        {"ramp": True},
        {"disturbance": lambda k: [1.15, 0.01 * k]},
    ),
    "periods": (
        two_lags_model(),
        TWO_LAGS,
        {"periods": [25]},
        {"disturbance": lambda k: [1.15, 0.3 * np.sin(2 * PI * k / 25)]},
    ),
    "measured": (
        Model.from_ode(
            with_measured_load, lambda x, u, d, p: x[1:], dt=1, nx=2, nu=1, p0=0, vectorized=True
        ),
        TWO_LAGS,
        {},
        {"measured": 0.2},
    ),
    "feedthrough": (
        Model.from_ode(two_lags, feedthrough, dt=1, nx=2, nu=1, vectorized=True),
        Plant.from_ode(two_lags, feedthrough, dt=1),
        {},
        {},
    ),
    "redundant input": (
        Model.from_ode(
            with_redundant_input, last_state, dt=1, nx=2, nu=2, u_bounds=(-2, 2), vectorized=True
        ),
        Plant.from_ode(with_redundant_input, last_state, dt=1),
        {},
        {},
    ),
    "input with equal bounds": (
        Model.from_ode(
            with_redundant_input,
            last_state,
            dt=1,
            nx=2,
            nu=2,
            u_bounds=([-2, 0], [2, 0]),
            vectorized=True,
        ),
        Plant.from_ode(with_redundant_input, last_state, dt=1),
        {},
        {},
    ),
}


@pytest.mark.parametrize("case", SPECIAL_CASES)
@slow
def test_tuned_is_offset_free_in_each_special_case(case):
    model, plant, spec, scenario = SPECIAL_CASES[case]
    scenario = {"x0": [0, 0], "setpoint": 1, "disturbance": [1.15, 0.2]} | scenario
    run = simulate(plant, OffsetFreeMPC.tuned(model, **SPEC | spec), steps=150, **scenario)
    assert run.ok.all() and np.abs(run.r[-20:] - 1).max() < 0.05 * SPEC["tolerance"]


def test_tuned_zone_control_keeps_the_output_in_its_zone():
    model = two_lags_model(g=lambda u, y: [])
    soft = SoftConstraint.on_outputs(model, (-1, 1), weight=1e4, backoff=0.1)
    controller = OffsetFreeMPC.tuned(model, **SPEC, soft=soft)
    run = simulate(TWO_LAGS, controller, x0=[0, 0], steps=80, disturbance=[1.15, 2])
    assert run.y[-1] == pytest.approx(0.9, 1e-3)  # without control, y would go to 2


@pytest.mark.parametrize(
    "A, B, C, spec, reason",
    [
        ([1.1, 0.5], [0, 1], [1, 1], {}, "no input reaches an unstable or integrating state"),
        ([1.0, 0.5], [1, 1], [0, 1], {}, "integrating state has no steady state"),
        ([0.5, 0.75], [2, -1], [1, 1], {}, "steady inputs cannot move the references"),
        ([0.5, 0.6], [1, 1], [1, 1], {"tolerance": 0}, "tolerance must be positive.*got"),
        ([0.5, 0.6], [1, 1], [1, 1], {"noise": [1, 1]}, "noise must.*got"),
        ([0.5, 0.6], [1, 1], [1, 1], {"speed": -1}, "speed must be.*got -1"),
    ],
)
def test_where_tuned_cannot_tune_it_says_why(A, B, C, spec, reason):
    with pytest.raises(ValueError, match=reason):
        OffsetFreeMPC.tuned(linear_model(np.diag(A), np.c_[B], C), **SPEC | spec)


def radius_of_mass(estimator_options=None, **options):
    """The spectral radius of a fast-sampled double integrator under a 15% gain error.

    Every weight and covariance that is not given takes its default.
    """

    def F(x, u, w):
        return [x[1], 1e3 * (w[0] if len(w) else 1) * u[0] - 0.1 * len(w)]

    bare = Model.from_ode(F, lambda x, u, d: x[:1], dt=1e-3, nx=2, nu=1, u_bounds=(-1, 1))
    model = bare.with_disturbances(at=([0, 0], 0))
    estimator = EKF(model, x0=0, **estimator_options or {})
    controller = OffsetFreeMPC(model, estimator, horizon=15, **options)
    return spectral_radius(Plant.from_ode(F, lambda x, u, w: x[:1], dt=1e-3), controller, 0, [1.15])


def test_defaults_tolerate_a_gain_error_and_do_not_compensate_for_given_weights():
    assert radius_of_mass() < 0.95 < radius_of_mass(R=1e4) < 1
    assert 0.95 < radius_of_mass({"Qd": 1e-10}) < 1


def test_with_a_scalar_x0_the_delay_states_start_at_u0():
    controller = OffsetFreeMPC.tuned(two_lags_model().with_delay(3), **SPEC | {"x0": 2, "u0": 1})
    assert_array_equal(controller.estimator.x, [2, 2, 1, 1, 1])


@may_flag
def test_a_retuned_controller_prints_code_that_rebuilds_it():
    class Series:  # like a pandas Series: array-like, but neither a list nor an array
        def __array__(self, dtype=None, copy=None):
            return np.array([3.0, 4])

    controller = tuned_two_lags(u0=0.5).retuned(u_bounds=(-0.2, 0.2), Q=Series())
    names = {"model": two_lags_model(), "EKF": EKF, "OffsetFreeMPC": OffsetFreeMPC}
    exec(str(controller), names)
    for each in (controller, names["controller"]):
        each.observe(0, 0)
    ours, pasted = (two_lags_run(c, 9, setpoint=1).u for c in (controller, names["controller"]))
    assert_allclose(ours, pasted, atol=1e-7)
    assert ours.max() == pytest.approx(0.2)


def on_its_own_model(controller, x0, setpoint, steps):
    """The nominal closed loop: the plant is the controller's model with d = 0."""
    model, d = controller.model, np.zeros(controller.model.nd)
    plant = Plant(lambda x, u, w: model.step(x, u, d), lambda x, u, w: model.output(x, u, d))
    return simulate(plant, controller, x0=x0, steps=steps, setpoint=setpoint)


def random_slow_plant(seed):
    """A model of 2 to 4 lags in series, with a setpoint and a tolerance for it.

    The time constants span 1 to 4 decades, and some stages have a stable zero. Half of the largest
    input reaches the setpoint within 50 samples.
    """
    rng = np.random.default_rng(seed)
    nx = rng.integers(2, 5)
    decades = rng.uniform(1, 4)
    fastest = rng.uniform(0.5, 3)
    exponents = np.r_[0, np.sort(rng.uniform(0, decades, nx - 2)), decades]
    time_constants = fastest * 10**exponents

    # Stage i is (lead s + 1) / (tau s + 1). Each signal is a row of coefficients on (x, u).
    *states, signal = np.eye(nx + 1)  # the signal into the first stage is u
    A, B = np.zeros((nx, nx)), np.zeros((nx, 1))
    for i, tau in enumerate(time_constants):
        derivative = (signal - states[i]) / tau
        A[i], B[i] = derivative[:nx], derivative[nx]
        has_zero = i > 0 and (tau > 50 or rng.random() < 0.5)
        lead = tau * 10 ** rng.uniform(-1.5, 0.3) if has_zero else 0
        signal = states[i] + lead * derivative
    C = signal[None, :nx]
    model = Model.from_matrices(A, B, C, continuous=True, dt=1, u_bounds=(-1, 1))

    step_response_at_50 = (C @ np.linalg.solve(A, expm(50 * A) - np.eye(nx)) @ B).item()
    setpoint = 0.5 * min(step_response_at_50, 1)
    tolerance = setpoint / rng.uniform(10, 50)
    return model, setpoint, tolerance


@pytest.mark.parametrize("seed", sweep(range(6)))
def test_tuned_reaches_its_setpoint_whatever_the_spread_of_time_constants(seed):
    model, setpoint, tolerance = random_slow_plant(seed)
    controller = OffsetFreeMPC.tuned(model, x0=0, u0=0, tolerance=tolerance, noise=tolerance / 8)
    run = on_its_own_model(controller, np.zeros(model.nx), setpoint, 150)
    assert run.r.max() < 1.25 * setpoint
    assert np.abs(run.r[-30:] - setpoint).max() < tolerance


def test_a_room_is_not_overheated_in_order_to_warm_its_slab():
    A = [[-1 / 5 - 1 / 20, 1 / 5], [1 / 5000, -1 / 5000]]
    room = Model.from_matrices(A, [[1], [0]], [[1, 0]], continuous=True, dt=1, u_bounds=(0, 10))
    controller = OffsetFreeMPC.tuned(room, x0=0, u0=0, tolerance=0.5, noise=0.05)
    run = on_its_own_model(controller, [0, 0], 10, 60)
    assert run.x[-1, 1] < 0.2  # the slab is still cold, and will be for thousands of samples
    assert run.r.max() < 10.5 and run.r[-20:].min() > 9.5


def test_curvature_counts_a_disturbance_whose_effect_varies_with_the_state():
    """At u = d = 0, df/dx is constant, and df/dd = 1 + 5 x changes by the fraction 5 x."""
    model = lag_model(f=lambda x, u, d: 0.9 * x + (1 + 5 * x) * (u + d), u_bounds=(-1, 1))
    spec = _tuning.Specification.checked(
        model, 0, 0, 0.1, 0.01, speed=1, setpoints=None, options={}
    )
    scaled = _tuning._Scaled(spec, _tuning._operating_point(spec))
    assert scaled.curvature(np.array([0.01, 0.1])) == pytest.approx(5 * 0.01, 1e-3)


def test_tuned_refuses_setpoints_for_zone_control():
    zone = two_lags_model(g=lambda u, y: [])
    with pytest.raises(ValueError, match="setpoints.*got"):
        OffsetFreeMPC.tuned(zone, **SPEC, setpoints=[1])


def saturating_cart(**options):
    """A unit mass with |u| <= 1, which must brake for 50 samples in a setpoint step of 25."""
    A, B, C = [[0, 1], [0, 0]], [[0], [1]], [[1, 0]]
    model = Model.from_matrices(A, B, C, continuous=True, dt=0.1, u_bounds=(-1, 1))
    return OffsetFreeMPC.tuned(model, x0=0, u0=0, tolerance=0.02, noise=0.001, **options)


@may_flag
@slow
def test_giving_tuned_the_setpoints_damps_the_overshoot_that_saturation_causes():
    assert on_its_own_model(saturating_cart(), [0, 0], 25, 120).r.max() > 1.2 * 25
    run = on_its_own_model(saturating_cart(setpoints=[25]), [0, 0], 25, 250)
    assert run.r.max() <= 1.1 * 25 and abs(run.r[-1, 0] - 25) < 0.02


def test_tuned_warns_if_its_nominal_simulation_overshoots_or_cannot_reach_a_setpoint():
    with pytest.warns(UserWarning, match=r"simulation.*r_sp = \[5.\] is unreachable") as caught:
        tuned_two_lags(setpoints=[1, 5])
    assert len(caught) == 1 and caught[0].filename == __file__

    # With the weights and the horizon given, `tuned` has no parameter left to damp the overshoot.
    fixed = {"Q": [1e4, 0], "R": 1, "S": 1, "horizon": 5, "Qw": 1e-6, "Qd": 1e-4}
    with pytest.warns(UserWarning) as caught:
        saturating_cart(setpoints=[1], **fixed)
    overshoot, sensitivity = [str(warning.message) for warning in caught]
    assert re.search(r"the move to r_sp = \[1.\] overshoots by \d+%", overshoot)
    assert "peak sensitivity of 3.3" in sensitivity


def test_tuned_says_that_it_gave_up_a_simulation_that_took_too_many_iterations(monkeypatch):
    monkeypatch.setattr(_tuning, "MAX_SIMULATION_ITERATIONS", 2, raising=False)
    monkeypatch.setattr(_tuning, "DAMPING_SCHEDULE", [])
    with pytest.warns(UserWarning, match=r"in [1-3] samples, where the simulation gave up"):
        tuned_two_lags(setpoints=[1])


def battery(x, u, w):
    """dx/dt of (charge, polarisation voltage, temperature). The heat is quadratic in u."""
    _, v, T = x
    heat = 0.01 * u[0] ** 2 + u[0] * v
    return [u[0] / 8280, (0.015 * u[0] - v) / 35, (heat - (T - 25) / 12) / 67]


def charge_and_temperature(x, u, w):
    return x[[0, 2]]


def tuned_battery(**options):
    model = Model.from_ode(
        battery,
        charge_and_temperature,
        g=lambda u, y: y[:1],
        dt=10,
        nx=3,
        nu=1,
        u_bounds=(0, 10),
        vectorized=True,
    )
    soft = SoftConstraint.on_outputs(model, (-INF, [INF, 35]), backoff=0.5)
    spec = {"x0": [0.2, 0, 25], "u0": 0, "tolerance": 0.01, "noise": [0.002, 0.1]}
    return OffsetFreeMPC.tuned(model, soft=soft, **spec | options)


def test_tuned_charges_a_battery_at_full_current_although_the_linearisation_has_no_heat():
    assert tuned_battery().control(0.8).u == pytest.approx(10)


@slow
def test_tuned_simulates_the_batterys_charge_to_its_end_and_rides_the_temperature_limit():
    plant = Plant.from_ode(battery, charge_and_temperature, dt=10)
    run = simulate(plant, tuned_battery(setpoints=[0.8]), x0=[0.2, 0, 25], steps=70, setpoint=0.8)
    assert run.x[:, 2].max() == pytest.approx(35, abs=1e-3) and abs(run.r[-1] - 0.8) < 0.01


@slow
@pytest.mark.parametrize("substeps", [4, 1])
def test_a_tuned_battery_charges_on_its_exact_model_without_a_flag(substeps):
    """At the end, the steady current rests on its bound of 0."""
    plant = Plant.from_ode(battery, charge_and_temperature, dt=10, substeps=substeps)
    run = simulate(plant, tuned_battery(), x0=[0.2, 0, 25], steps=90, setpoint=0.8)
    assert run.ok.all() and np.abs(run.r[62:] - 0.8).max() < 0.01
    assert run.x[:, 2].max() < 35.01 and run.u[75:].max() < 0.1


def test_the_default_weights_and_covariances_are_pinned():
    """Users' loops depend on these numbers. For x+ = x + u / 8 with |u| <= 1, the input's range of
    2 moves x by 3.75 in 15 samples, and by 5 in 20. An input disturbance has the input's scale."""
    model = linear_model(1, 1 / 8, 1, u_bounds=(-1, 1)).with_disturbances(inputs=[0])

    def weights(**given):
        cost = ofmpc.describe(OffsetFreeMPC(model, EKF(model, x0=7), **given)).design.stage_cost
        return [cost.Q.item(), cost.R.item(), cost.S.item()]

    def deviations(kind=EKF, **given):
        noisy = kind(model, x0=7, **given)._noisy
        return np.sqrt(np.r_[noisy.Q.diagonal(), noisy.Rv.item()])

    for horizon in (2, 40):
        assert_allclose(weights(horizon=horizon), [3.75**-2, 2**-2, 0], 1e-6)
        assert_allclose(weights(horizon=horizon, R=3), [3.75**-2, 3, 0], 1e-6)
    assert_allclose(deviations(), [5e-3, 2 * 2e-3, 5e-3], 1e-6)
    assert_allclose(deviations(MHE_3), [5e-3, 6 * 2e-3, 5e-3], 1e-6)
    assert_allclose(deviations(Qw=1), [1, 2e-3, 5e-3], 1e-6)


def test_the_default_weight_of_a_state_without_a_sensor_is_25_times_lower():
    """The two states are the same integrator as above, but only the first is measured."""
    model = linear_model(np.eye(2), [[1 / 8], [1 / 8]], [[1, 0]], u_bounds=(-1, 1))
    settings = _design.Settings(R=3)
    Q = _design.default_Q(model, np.full(2, 7.0), np.zeros(1), np.zeros(0), settings)
    assert_allclose(Q, [3.75**-2, 3.75**-2 / 25], 1e-6)


def test_the_ekfs_default_covariances_keep_a_fast_lag_with_twice_the_gain_stable():
    model = linear_model(0.5, 0.5, 1, u_bounds=(-3, 3)).with_disturbances(inputs=[0])
    controller = OffsetFreeMPC(model, EKF(model, x0=0), horizon=10, Q=1, R=0.1)
    assert spectral_radius(Plant(lambda x, u, w: 0.5 * x + u, state), controller, 0, []) < 1


def chain_of_lags(n, pole, samples=1):
    """n lags of unit gain in series, with an input that is held for this many of their samples."""
    AB = np.vstack([np.eye(1, n + 1), pole * np.eye(n, n + 1, 1) + (1 - pole) * np.eye(n, n + 1)])
    B, A = np.hsplit(np.linalg.matrix_power(AB, samples)[1:], [1])
    return Model.from_matrices(A, B, np.eye(n)[-1], u_bounds=(-1.5, 1.5))


@slow
def test_tuned_warns_of_a_plant_that_is_sampled_too_often_and_its_remedy_works():
    spec = {"x0": 0, "u0": 0, "tolerance": 0.02, "noise": 0.002}
    with pytest.warns(UserWarning, match="Sample less often") as caught:
        OffsetFreeMPC.tuned(chain_of_lags(10, 0.98), **spec)

    factor = int(re.search(r"(\d+) times as long", str(caught[0].message))[1])
    model = chain_of_lags(10, 0.98, samples=factor)
    plant = Plant(lambda x, u, w: model.step(x, 1.1 * u, []), last_state)
    run = simulate(plant, OffsetFreeMPC.tuned(model, **spec), x0=[0] * 10, steps=200, setpoint=1)
    assert np.abs(run.y[-50:] - 1).max() < 0.02


@slow
def test_tuned_picks_a_horizon_that_the_constructor_accepts():
    model = chain_of_lags(40, 0.5).with_disturbances(inputs=[0])
    soft = SoftConstraint.on_states(model, (-9, 9), backoff=0.1)
    move = OffsetFreeMPC.tuned(model, soft=soft, **SPEC).control(1)
    assert move.ok and len(move.plan.u) == 2000 // (1 + 80)


def test_default_weights_keep_a_pendulum_with_a_short_horizon_stable():
    model, plant = pendulum()
    estimator = EKF(model, x0=0, Qw=[1e-3, 1e-6], Qd=1, Rv=1e-2)
    controller = OffsetFreeMPC(model, estimator, horizon=5, S=1)
    assert spectral_radius(plant, controller, 0.3, [0, 2.5, 1, 0]) < 0.99


@pytest.mark.parametrize("horizon", [5, 15])
def test_default_covariances_keep_a_reactor_with_half_as_much_gain_again_stable(horizon):
    def F(x, u):
        return [u[0] * (10 - x[0]) - 0.8 * x[0], 0.8 * x[0] - (u[0] + 0.1) * x[1]]

    sampling = {"dt": 0.1, "substeps": 2}
    model = Model.from_ode(
        lambda x, u, d: F(x, u + d), last_state, nx=2, nu=1, nd=1, u_bounds=(0.4, 3), **sampling
    )
    plant = Plant.from_ode(lambda x, u, w: F(x, 1.2 + 1.5 * (u - 1.2)), last_state, **sampling)
    estimator = MHE(model, x0=[6, 4.8 / 1.3], horizon=8)
    design = {"Q": [0, 1], "R": 10 / 2.6**2, "u0": 1.2, "terminal_level": None}
    controller = OffsetFreeMPC(model, estimator, horizon=horizon, **design)
    assert spectral_radius(plant, controller, 4.8 / 1.3, []) < 0.99


def bioreactor(x, u, errors=()):
    """dx/dt of (biomass, substrate). `errors` multiply the growth rate, Monod's constant and the
    substrate's use."""
    rate, monod, use = errors if len(errors) else (1, 1, 1)
    biomass, substrate = x
    mu = 0.4 * rate * substrate / (0.5 * monod + substrate)
    return [(mu - u[0]) * biomass, u[0] * (10 - substrate) - 2 * use * mu * biomass]


@slow
@pytest.mark.parametrize(
    ("seed", "fault", "onset"),
    [(5, "outlier", 8), (135, "outlier", 18), (103, "outlier", 19), (3, "held input", 40)],
)
def test_a_bioreactor_with_default_weights_settles_after_a_fault(seed, fault, onset):
    """These draws wash out if the unmeasured biomass has the same default weight as the substrate,
    or if the whole loop is detuned instead."""
    x, u = np.array([4.75, 0.5]), np.array([0.2])
    bounds = {"u_bounds": (0.01, 0.38), "x_bounds": (0, 20)}
    bare = Model.from_ode(
        bioreactor, last_state, dt=0.2, substeps=2, nx=2, nu=1, vectorized=True, **bounds
    )
    model = bare.with_disturbances(at=(x, u))
    controller = OffsetFreeMPC(model, MHE(model, x0=x, horizon=8), horizon=15, u0=u)
    errors = np.random.default_rng(seed).uniform(0.9, 1.1, 3)

    substrate = []
    for k in range(160):
        move = controller.control(0.8)
        if not (fault == "held input" and onset <= k < onset + 3):
            u = move.u
        controller.observe(u, x[1] + 0.15 * (fault == "outlier" and k == onset))
        x = plants.rk4(lambda *args: np.array(bioreactor(*args)), 0.2, 2, x, u, errors)
        substrate.append(x[1])
    assert_allclose(substrate[-20:], 0.8, atol=0.01)


@pytest.mark.parametrize("setpoints", [[[1, 2]], [NAN], "high"])
def test_bad_setpoints_are_refused_by_name(setpoints):
    with pytest.raises((ValueError, TypeError), match="setpoints.*got"):
        tuned_two_lags(setpoints=setpoints)


@may_flag
@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_the_default_weight_of_a_soft_limit_gives_it_priority_over_the_setpoint(unit):
    def fastest(**weight):
        """A cart with a speed limit of 0.3, in any unit, and a heavy weight on its position."""
        A, B, C = [[1, 0.1], [0, 1]], [[0.005], [0.1]], np.diag([1, unit])
        bare = Model.from_matrices(A, B, C, g=lambda u, y: y[:1], u_bounds=(-1, 1))
        model = bare.with_disturbances(outputs=[1], inputs=[0])
        bounds = (-INF, [INF, 0.3 * unit])
        soft = SoftConstraint.on_outputs(model, bounds, backoff=0.01 * unit, **weight)
        controller = controller_of(model, Q=[1e6, 0], soft=soft, terminal_level=None)
        return on_its_own_model(controller, [0, 0], 3, 15).x[:, 1].max()

    assert fastest() == pytest.approx(0.3, abs=1e-4)
    assert fastest(weight=1e3 / unit) > 1


@slow
def test_repeated_entries_are_printed_compactly_as_code_that_rebuilds_the_controller():
    delayed = two_lags_model().with_delay(12)
    controller = OffsetFreeMPC.tuned(delayed, **SPEC)
    assert "0.0, 0.0, 0.0, 0.0" not in str(controller)
    names = {"model": delayed, "EKF": EKF, "OffsetFreeMPC": OffsetFreeMPC}
    exec(str(controller), names)
    assert_array_equal(names["controller"].control(1).u, controller.control(1).u)


def motor(x, u, load):
    """dx/dt of a speed, and of the temperature of a winding that has no sensor."""
    return [u[0] - 0.05 * x[0] - sum(load), (2 * u[0] ** 2 - x[1]) / 30]


@slow
@may_flag
def test_tuned_keeps_its_disturbance_off_an_input_that_drives_an_unseen_limit():
    def speed(x, *others):
        return x[:1]

    def hottest(model):
        soft = SoftConstraint.on_states(model, (None, [None, 50]), backoff=1)
        spec = {"x0": [60, 18], "u0": 3, "tolerance": 1, "noise": 0.1}
        controller = OffsetFreeMPC.tuned(model, soft=soft, **spec)
        plant = Plant.from_ode(motor, speed, dt=1)
        run = simulate(plant, controller, x0=[60, 18], steps=100, setpoint=60, disturbance=4)
        return run.x[:, 1].max()

    options = {"dt": 1, "nx": 2, "nu": 1, "u_bounds": (0, 10), "vectorized": True}
    bare = Model.from_ode(motor, speed, **options)
    assert hottest(bare) < 50.01
    assert hottest(bare.with_disturbances(inputs=[0])) > 90
    assert hottest(Model.from_ode(motor, speed, nd=1, **options)) < 50.01


@slow
def test_tuned_warns_of_an_unseen_limit_only_if_no_output_can_take_the_disturbance():
    def tuned(pole):
        model = Model.from_matrices([[pole, 0], [0, 0.5]], [0.1, 0.5], [1, 0], u_bounds=(-3, 3))
        soft = SoftConstraint.on_states(model, (None, [None, 2]), backoff=0.1)
        return OffsetFreeMPC.tuned(model, soft=soft, **SPEC)

    assert tuned(pole=0.9).model.names["d"] == ["d on y1"]
    with pytest.warns(UserWarning, match="on u1, which drives x2"):
        assert tuned(pole=1).model.names["d"] == ["d on u1"]


VALVES = {
    "table": lambda u: np.interp(u, [0, 20, 40, 60, 80, 100], [0, 0.1, 0.3, 0.6, 0.85, 1]),
    "table with ends": interp1d([0, 50, 100], [0, 0.45, 1]),
    "root": lambda u: np.sqrt(np.maximum(u, 0) / 100),
    "square": lambda u: (u / 100) ** 2,
    "tanh": lambda u: np.tanh(u / 50),
    "sine": lambda u: np.sin(PI * u / 200),
    "exponential": lambda u: 1 - np.exp(-u / 30),
    "dead band": lambda u: np.maximum(u - 20, 0) / 80,
}


@may_flag
@pytest.mark.parametrize("valve", sweep(VALVES, quick=0))
def test_tuned_reaches_a_setpoint_beyond_what_its_model_of_a_curved_valve_can_give(valve):
    def F(x, u, w):
        return (50 * (1 + sum(w)) * VALVES[valve](u) - x) / 10

    model = Model.from_ode(F, state, dt=1, nx=1, nu=1, u_bounds=(0, 100), vectorized=True)
    x0 = 50 * VALVES[valve](40)
    controller = OffsetFreeMPC.tuned(model, x0=x0, u0=40, tolerance=0.5, noise=0.05)
    plant = Plant.from_ode(F, state, dt=1)
    run = simulate(plant, controller, x0=x0, steps=100, setpoint=52, disturbance=0.25)
    assert run.ok[-1] and run.y[-1] == pytest.approx(52, abs=0.01)


@pytest.mark.parametrize(
    "F, delay, where",
    [
        (lambda x, u, d: np.sqrt(np.maximum(u, 0)) - x, 0, "y1"),
        (lambda x, u, d: np.sqrt(np.maximum(u, 0)) - x, 2, "y1"),
        (lambda x, u, d: u + 0.1 * u**2 - x, 0, "u1"),
        (lambda x, u, d: u * (2 - x) - x**2, 0, "u1"),
        (lambda x, u, d: x - np.sqrt(np.maximum(u, 0)), 0, "u1"),
        (lambda x, u, d: (np.sqrt(np.maximum(u, 0)) - 0.5) / np.sqrt(x * (2 - x)), 0, "u1"),
    ],
    ids=["curved", "delayed", "nearly straight", "bilinear", "unstable", "a filling drum"],
)
def test_d_goes_on_the_output_only_for_a_curved_input_of_a_self_regulating_model(F, delay, where):
    model = Model.from_ode(F, state, dt=0.1, nx=1, nu=1, u_bounds=(0, 1)).with_delay(delay)
    model = model.with_disturbances(at=([0.4] + [0.9] * delay, 0.9))
    assert model.names["d"] == [f"d on {where}"]


@slow
@pytest.mark.filterwarnings("ignore:The tuned loop has a peak sensitivity")
def test_two_rotors_hold_their_height_under_a_load_on_both_and_so_does_the_printed_code():
    A = block_diag(np.diag([1, 9.8, 1], k=1), np.eye(2, k=1))  # position and tilt, then height
    B = np.outer([0, 0, 0, 20, 0, 0], [1, -1]) + np.outer([0, 0, 0, 0, 0, 2], [1, 1])
    model = Model.from_matrices(A, B, np.eye(6)[[0, 4]], continuous=True, dt=0.1, u_bounds=(-1, 1))
    controller = OffsetFreeMPC.tuned(model, x0=0, u0=0, tolerance=0.05, noise=0.005)
    names = {"model": model, "EKF": EKF, "OffsetFreeMPC": OffsetFreeMPC}
    exec(str(controller), names)

    scenario = {"x0": np.zeros(6), "steps": 150, "setpoint": [0, 0], "disturbance": [-0.03, -0.03]}
    run = simulate(loaded(model), controller, noise=0.005, **scenario)
    assert np.abs(run.y_clean[:, 1]).max() < 0.2 and np.abs(run.y_clean[-20:]).max() < 0.05
    assert_array_equal(
        simulate(loaded(model), names["controller"], noise=0.005, **scenario).u, run.u
    )


@slow
@pytest.mark.filterwarnings("ignore:The tuned loop has a peak sensitivity")
def test_a_walking_robot_keeps_a_previewed_limit_on_its_centre_of_pressure():
    def support(k):
        """The limits: both feet at first and in every eighth sample, and otherwise one foot."""
        foot = 0.09 * (-1) ** (k // 8)
        return [-0.1225, 0.1225] if k < 16 or k % 8 == 0 else [foot - 0.0325, foot + 0.0325]

    matrices = np.eye(3, k=1), np.eye(3, k=-2), [1, 0, -0.0856]
    options = {"continuous": True, "dt": 0.1, "u_bounds": (-100, 100), "p0": support(0)}
    model = Model.from_matrices(*matrices, **options)
    soft = SoftConstraint(lambda u, y, p: [p[0] - y[0], y[0] - p[1]], backoff=0.002)
    controller = OffsetFreeMPC.tuned(model, x0=0, u0=0, tolerance=0.01, noise=0.001, soft=soft)

    plant = Plant(lambda x, u, w: model.step(x, u, 0), lambda x, u, w: model.output(x, u, 0))
    signals = {"setpoint": lambda k: np.mean(support(k)), "measured": support, "preview": True}
    run = simulate(plant, controller, x0=np.zeros(3), steps=60, **signals)
    assert np.all((run.p[:, :1] - 1e-6 < run.y) & (run.y < run.p[:, 1:] + 1e-6))


def test_tuned_is_silent_on_a_limited_state_that_has_a_sensor_or_that_no_input_drives():
    model = Model.from_matrices([[0.9, 0.1], [0, 0.5]], [0.1, 0], [1, 0], u_bounds=(-3, 3))
    soft = SoftConstraint.on_states(model, (-2, 2), backoff=0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "inputs=[0]" in str(OffsetFreeMPC.tuned(model, soft=soft, **SPEC))


def tuned_column(G, u_unit=1, y_unit=1, **options):
    """G / (75 s + 1), in any units."""
    u_unit, y_unit = np.ones(2) * u_unit, np.ones(2) * y_unit
    A, B = -np.eye(2) / 75, np.array(G) / 75 / u_unit
    bounds = (-3 * u_unit, 3 * u_unit)
    model = Model.from_matrices(A, B, np.diag(y_unit), continuous=True, dt=2, u_bounds=bounds)
    spec = {"x0": 0, "u0": 0, "tolerance": 0.05 * y_unit, "noise": 0.005 * y_unit}
    return OffsetFreeMPC.tuned(model, **spec, **options)


SKOGESTADS_GAIN = [[87.8, -86.4], [108.2, -109.6]]  # its relative gain is 35.07


def test_the_warning_of_a_large_relative_gain_depends_on_no_unit_and_spares_wood_and_berry():
    units = {"u_unit": [1e-3, 1e4], "y_unit": [1e5, 1e-2]}
    with pytest.warns(UserWarning, match="relative gain array has an entry of 35,"):
        assert "huge overshoot" in str(tuned_column(SKOGESTADS_GAIN, **units))
    assert "overshoot" not in str(tuned_column([[12.8, -18.9], [6.6, -19.4]], **units))


def tuned_with_warnings(model, **spec):
    """The controller, and the text of all its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        controller = OffsetFreeMPC.tuned(model, x0=0, u0=0, **spec)
    return controller, " ".join(str(warning.message) for warning in caught)


def small_step_response(controller, model, samples, gains=1):
    """y after a step in the first setpoint that meets no bound, as a fraction of that step."""
    step = 1e-4

    def f(k, x, u):
        return model.step(x, gains * u, [])

    def read(k, x):
        return model.output(x, np.zeros(model.nu), [])

    r_sp = step * np.eye(model.nr)[0]
    states, _, _ = drive(controller.retuned(), f, np.zeros(model.nx), samples, r_sp, read)
    return read(None, states) / step


def coupled_plant(seed):
    """Two inputs and two outputs, with a relative gain of 5 or more at steady state."""
    rng = np.random.default_rng(seed)
    relative_gain, rate = 10 ** rng.uniform(0.7, 2.3), 10 ** -rng.uniform(1, 2.3)
    fast, leak = rate * 10 ** rng.uniform(0.3, 1.2), rng.choice([0, 0.01])
    c, one = np.sqrt(1 - 1 / relative_gain), np.eye(2)
    G, mix, weak = np.array([[1, c], [c, 1]]), np.array([[1, 1], [1, -1]]), 0.25 / relative_gain
    plants = {
        "joined tanks": (rate * (one[::-1] - one - leak * one), 0.1 * one, one),
        "one lag": (-rate * one, rate * G, one),
        "integrators": (0 * one, rate * G, one),
        "slow and fast": (
            -np.diag([rate, fast]),
            mix * [[rate], [fast]],
            mix * [1, weak],
        ),
        "inverse responses": (
            -rate * np.diag([1, 1, 4, 4]),
            rate * np.r_[G, 4 * G],
            np.c_[2 * one, -rng.uniform(0.6, 1.2) * one],
        ),
    }
    A, B, C = list(plants.values())[seed % 5]
    return Model.from_matrices(A, B, C, continuous=True, dt=1, u_bounds=(-3, 3))


@draws(30, quick=2)
def test_interaction_is_warned_of_only_where_wrong_gains_cause_half_the_harm_that_it_predicts(seed):
    model = coupled_plant(seed)
    controller, said = tuned_with_warnings(model, tolerance=0.05, noise=0.005)
    errors = ([1.2, 0.8], [0.8, 1.2])
    y = np.vstack([small_step_response(controller, model, 120, np.array(e)) for e in errors])
    harm = max(y[:, 0].max() - 1, np.abs(y[:, 1]).max())
    assert harm > 0.5 if "relative gain array" in said else harm < 2


def test_two_joined_tanks_draw_no_warning_and_barely_overshoot():
    A = [[-0.02, 0.02], [0.02, -0.02]]
    model = Model.from_matrices(A, 0.1 * np.eye(2), np.eye(2), continuous=True, dt=1)
    controller = OffsetFreeMPC.tuned(model, x0=0, u0=0, tolerance=0.05, noise=0.005)
    assert small_step_response(controller, model, 40, np.array([1.2, 0.8])).max() < 1.1


def inverse_response(slow_lag, fast_lag, undershoot):
    """3 / (slow_lag s + 1) - undershoot / (fast_lag s + 1)."""
    rates = 1 / np.array([slow_lag, fast_lag])
    options = {"continuous": True, "dt": 1, "u_bounds": (-1, 1)}
    return Model.from_matrices(-np.diag(rates), rates, [3, -undershoot], **options)


def test_an_inverse_response_is_not_taken_for_a_plant_that_is_sampled_too_often():
    model = inverse_response(20, 5, 2.7)
    controller = OffsetFreeMPC.tuned(model, x0=0, u0=0, tolerance=0.02, noise=0.002)
    y = small_step_response(controller, model, 180)
    assert y.min() < -2 and np.abs(y[150:] - 1).max() < 0.02


@draws(18, quick=0)
def test_oversampling_is_warned_of_only_where_the_loop_is_at_least_half_as_slow_as_it_says(seed):
    rng = np.random.default_rng(seed)
    lag = 10 ** rng.uniform(1.2, 2.2)
    model = [
        inverse_response(lag, lag / rng.uniform(2, 6), rng.uniform(2, 2.8)),
        chain_of_lags(rng.integers(3, 9), 1 - 1 / lag),
        Model.from_matrices(  # an integrator with an inverse response, as a boiler's level has
            np.diag([1, 1 - 1 / lag]), [1 / lag] * 2, [1, -rng.uniform(1.5, 4)], u_bounds=(-1, 1)
        ),
    ][seed % 3]
    controller, said = tuned_with_warnings(model, tolerance=0.02, noise=0.002)
    claim = re.search(r"needs some (\d+) samples", said)
    samples = int(claim[1]) // 2 if claim else 2 * 180
    error = np.abs(small_step_response(controller, model, samples)[-1, 0] - 1)
    assert error > 0.5 if claim else error < 0.5


def lying_drum(outflow=lambda level: 0.5, g=lambda u, y: y[:0]):
    """A level in a drum of diameter 2, whose area is greatest at a level of 1."""

    def F(x, u, d):
        return (u - outflow(x)) / (20 * np.sqrt(np.maximum(x * (2 - x), 0.01)))

    model = Model.from_ode(F, state, g=g, dt=1, nx=1, nu=1, u_bounds=(0, 1), vectorized=True)
    band = SoftConstraint.on_outputs(model, (0.5, 1.5), backoff=0.05)
    return model, {"x0": 0.9, "tolerance": 0.05, "noise": 0.005, "soft": band}


@pytest.mark.parametrize(
    "given, level", [({"u0": 0.3}, 0.9), pytest.param({"u0": 0.5, "y_sp": 1}, 1, marks=slow)]
)
def test_a_level_with_only_limits_has_a_target_that_stays_at_its_start_or_at_y_sp(given, level):
    model, spec = lying_drum()
    controller = OffsetFreeMPC.tuned(model, **spec, **given)
    assert f"y_sp={given.get('y_sp', [level])}" in str(controller)
    rng = np.random.default_rng(0)

    def f(k, x, u):
        return model.step(x, u, [])

    _, _, moves = drive(controller, f, 0.9, 30, [], lambda k, x: x + rng.normal(0, 0.005))
    assert_allclose([move.target.x for move in moves], level, atol=1e-3)


@slow
def test_the_y_sp_that_tuned_chooses_does_not_pull_a_spare_input_from_u_sp():
    """One input feeds an integrating level, and the other a lag that starts off its target."""
    zone = {"g": lambda u, y: y[:0], "u_bounds": (-1, 1)}
    model = Model.from_matrices(np.diag([1, 0.9]), 0.1 * np.eye(2), np.eye(2), **zone)
    soft = SoftConstraint.on_outputs(model, (-2, 2), backoff=0.1)
    controller = OffsetFreeMPC.tuned(model, soft=soft, u_sp=[0, 0.5], **SPEC | {"x0": [0.3, -1]})
    assert_allclose(controller.solve_target().y, [0.3, 0.5], atol=1e-6)


@slow
def test_tuned_warns_of_a_free_target_that_no_output_shows():
    model = Model.from_matrices(0.9, [[0.1, 0.1]], 1, u_bounds=(-1, 1))
    with pytest.warns(UserWarning, match="target is not unique.*Rs"):
        assert OffsetFreeMPC.tuned(model, Rs=0, **SPEC).y_sp is None


@pytest.mark.parametrize(
    "healthy",
    [
        {"g": lambda u, y: y},
        {"outflow": lambda level: 0.5 * np.sqrt(np.maximum(level, 0))},
        {"outflow": lambda level: 0.5 + 1e-3 * level},
    ],
    ids=["a setpoint", "a free outflow", "a slight leak"],
)
def test_a_drum_whose_target_is_unique_draws_no_warning(healthy):
    model, spec = lying_drum(**healthy)
    controller = OffsetFreeMPC.tuned(model, u0=0.5, **spec)
    assert controller.solve_target([1] * model.nr).reachable and controller.y_sp is None


@slow
@may_flag
@pytest.mark.filterwarnings("ignore:.*relative gain array")
def test_a_ramp_or_a_larger_move_penalty_tames_skogestads_column():
    def peak(controller, ramp=1):
        model = controller.model
        plant = Plant(lambda x, u, w: model.step(x, [1.2, 0.8] * u, 0), state)
        setpoint = np.outer(np.minimum(np.arange(1, 81) / ramp, 1), [1, 0])
        return simulate(plant, controller.retuned(), x0=[0, 0], steps=80, setpoint=setpoint).y.max()

    controller = tuned_column(SKOGESTADS_GAIN)
    assert peak(controller) > 8 and peak(controller, ramp=30) < 1.2
    assert peak(tuned_column(SKOGESTADS_GAIN, S=1e4)) < 1.4


def test_two_integrators_that_show_only_as_a_sum_are_called_not_minimal():
    A, B = np.diag([0, 0, -1 / 5, -1 / 8]), [[0.2, 0], [0, -0.15], [1 / 5, 0], [0, 0.1]]
    model = Model.from_matrices(A, B, [[1, 1, 0, 0], [0, 0, 1, 1]], continuous=True, dt=1)
    with pytest.raises(ValueError, match="may not be minimal"):
        OffsetFreeMPC.tuned(model, **SPEC)


# _running: memory ================================================================================


@may_flag
@slow
def test_memory_does_not_grow_with_the_run():
    controller, sizes = pendulum_design(), []
    for _ in range(2):
        simulate(pendulum()[1], controller, x0=[PI, 0], steps=250, setpoint=3, disturbance=[0] * 4)
        sizes.append(len(pickle.dumps(controller)))
    assert sizes[1] <= sizes[0] + 1  # the pickled sample counter gains a byte after 255


def test_the_transfer_from_manual_operation_is_bumpless():
    controller, x = controller_of(lag_model(), S=100), 0.0
    controller.control(5)
    for _ in range(250):
        controller.observe(0.7, x)
        x = wrong_lag(x, 0.7, 0)
    assert controller.control(x).u == pytest.approx(0.7, abs=1e-7)


# _running: alerts ================================================================================


def test_a_disturbance_on_its_bound_raises_an_alert_that_names_it():
    controller = controller_of(lag_model(d_bounds=(-0.1, 0.1), names={"d": "load"}))
    x, _, moves = drive(controller, lambda k, x, u: lag(x, u, 1), 0, 100, 1)
    assert x[-1] > 1.3 and moves[-1].ok and not moves[5].alerts
    assert any(a.startswith("load:") and "d_bounds" in a for a in moves[-1].alerts)


class Fault(NamedTuple):
    """A fault that raises this alert in a loop on `lag`, whose input lies within +-5."""

    alert: str
    force: Callable = lambda k, inputs: inputs[-1]  # what acts on the plant, from the past inputs
    read: Callable = lambda k, x: x
    model: dict = {}
    design: dict = {}


FAULTS = [
    Fault(
        _running.INPUT_SWING_ALERT,
        force=lambda k, inputs: 8 * inputs[-1],
        design={"R": 1e-2, "horizon": 10},
    ),
    Fault(_running.MISSING_ALERT, read=lambda k, x: NAN),
    Fault(_running.FROZEN_ALERT, read=lambda k, x: 0.1),
    Fault("a wild reading", read=lambda k, x: x + 50 * (k % 20 == 10)),
    Fault(
        _running.D_ON_BOUND_ALERT,
        force=lambda k, inputs: inputs[-1] + 2,
        model={"d_bounds": (-0.5, 0.5)},
    ),
    Fault(_running.DIVERGENCE_ALERT, force=lambda k, inputs: 5 + np.exp(k / 20)),
    Fault(_running.OFFSET_ALERT, force=lambda k, inputs: inputs[-1] + 9),
    Fault(_running.OSCILLATION_ALERT, force=lambda k, inputs: inputs[-1] + np.sin(k / 2)),
    Fault(
        _running.TOLERANCE_ALERT,
        force=lambda k, inputs: inputs[-1] + np.sin(k / 2),
        design={"tolerance": 0.02},
    ),
]


@draws(2 * len(FAULTS), quick=1)
def test_every_alert_clears_once_its_cause_is_gone(seed):
    """After the fault, the loop goes to another setpoint, for which u may lie near a bound."""
    fault = FAULTS[seed % len(FAULTS)]
    rng = np.random.default_rng(seed)
    model = lag_model(u_bounds=(-5, 5), **fault.model)
    estimator = EKF(model, x0=0, Qw=1e-2, Qd=1, Rv=1e-2, wild=0.01)
    design = {"horizon": 3, "Q": 1, "R": 1, "terminal_level": None} | fault.design
    controller = OffsetFreeMPC(model, estimator, **design)

    inputs = [np.zeros(1)] * 3

    def faulty(k, x, u):
        inputs.append(u)
        return lag(x, fault.force(k, inputs), 0)

    x, _, moves = drive(controller, faulty, 0, 120, rng.uniform(0.5, 1), fault.read)
    assert any(fault.alert in alert for alert in alerts_of(moves))

    r_sp = rng.choice([-1, 1]) * rng.uniform(3.5, 4.5)
    _, _, moves = drive(controller, lambda k, x, u: lag(x, u, 0), x[-1], 160, r_sp)
    assert not alerts_of(moves[-20:])


def test_the_faults_above_cover_every_kind_of_alert():
    kinds = {text for name, text in vars(_running).items() if name.endswith("_ALERT")}
    assert kinds <= {fault.alert for fault in FAULTS}


def test_an_alert_clears_once_a_new_tolerance_covers_the_error():
    controller = controller_of(lag_model(d_bounds=(-0.01, 0.01)), tolerance=0.01, horizon=3)
    x, _, before = drive(controller, lambda k, x, u: lag(x, u, 1), 0, 90, 0)
    wider = controller.retuned(tolerance=1.2 * abs(x[-1]))
    _, _, after = drive(wider, lambda k, x, u: lag(x, u, 1), x[-1], 6, 0)
    assert before[-1].alerts and not after[-1].alerts


def test_the_remedy_names_x_bounds_while_the_estimate_is_stuck_on_one():
    """A level's operating range is given as its bounds, and a load empties the tank."""
    bare = Model.from_matrices(1, 0.1, 1, u_bounds=(0, 1), x_bounds=(4, 6), names={"x": "level"})
    controller = controller_of(bare.with_disturbances(inputs=[0]), 5, horizon=3)
    _, _, moves = drive(controller, lambda k, x, u: x + 0.1 * (u - 1.3), 5, 130, 5)
    (alert,) = moves[-1].alerts
    assert "estimate of level is stuck on its x_bounds" in alert and "sign" not in alert


def test_a_gain_of_the_wrong_sign_raises_an_alert_that_the_error_grows():
    _, _, moves = drive(controller_of(lag_model()), lambda k, x, u: lag(x, -u, 0), 0, 100, 1)
    assert all("y1: the error grows" in move.alerts[0] for move in moves[65:])


@ESTIMATORS
@pytest.mark.parametrize("noise", sweep([0.01, 0]))
def test_the_remedy_does_not_name_the_bound_on_which_an_empty_tank_only_rests(kind, noise):
    """The first tank's pump is too weak for a load. The second tank is spare, and empty."""
    options = {"g": lambda u, y: y[:1], "u_bounds": (0, 1), "x_bounds": ([-INF, 0], INF)}
    bare = linear_model(np.diag([1, 0.9]), [[0.1], [0]], np.eye(2), **options)
    model = bare.with_disturbances(inputs=[0], outputs=[1])
    controller = controller_of(model, [5, 0], kind, horizon=3)
    rng = np.random.default_rng(0)

    def f(k, x, u):
        return [x[0] + 0.1 * (u[0] - 1.3), 0]

    _, _, moves = drive(controller, f, [5, 0], 100, 5, lambda k, x: x + rng.normal(0, noise, 2))
    assert moves[-1].alerts and not any("x_bounds" in alert for alert in alerts_of(moves))


@ESTIMATORS
@pytest.mark.parametrize("load", sweep([5, 0]))
def test_a_disturbance_that_the_data_do_not_push_is_not_stuck_however_near_its_bound(kind, load):
    """Zone control, in which 5 is a two-thousandth of the input's range."""
    model = lag_model(g=lambda u, y: y[:0], u_bounds=(-5e3, 5e3), d_bounds=(0, INF))
    band = SoftConstraint.on_outputs(model, (-50, 50), backoff=1)
    controller = controller_of(model, load, kind, soft=band)
    _, _, moves = drive(controller, lambda k, x, u: lag(x, u, load), load, 30, [])
    assert not alerts_of(moves)


@pytest.mark.parametrize("estimator", sweep(["ramp", "mhe", "mhe with a prior", "slow sensor"], 2))
def test_a_disturbance_that_the_data_push_against_its_bound_is_stuck(estimator):
    model = lag_model(d_bounds=(-0.5, 0.5), u_bounds=(-3, 3))
    spec = {"x0": 0, "u0": 0, "tolerance": 0.02, "noise": 0.002}
    controller = OffsetFreeMPC.tuned(model, ramp=estimator == "ramp", **spec)
    if "mhe" in estimator:
        P0 = 1 if "prior" in estimator else None
        controller.estimator = MHE(model, x0=0, horizon=5, Qw=1e-4, Qd=1e-2, Rv=1e-4, P0=P0)

    def read(k, x):
        return [NAN] if estimator == "slow sensor" and k % 3 else x

    _, _, moves = drive(controller, lambda k, x, u: lag(x, u, 1), 0, 70, 1, read)
    assert any("stuck on its bound" in alert for alert in moves[-1].alerts)


def test_a_long_sensor_outage_raises_an_alert_that_names_it_until_it_ends():
    controller = controller_of(lag_model(2, names={"y": ["level", "flow"]}))
    _, _, moves = drive(
        controller,
        lambda k, x, u: lag(x, u, 0),
        [0, 0],
        45,
        [1, 1],
        lambda k, x: [x[0], NAN if k < 40 else x[1]],
    )
    assert [alert.split(":")[0] for alert in moves[39].alerts] == ["flow"]
    assert not moves[5].alerts and not moves[-1].alerts


@pytest.mark.parametrize("limit", [1, 1e3], ids=["between its bounds", "unbounded"])
def test_a_loop_that_does_not_settle_raises_an_alert(limit):
    """The plant's input acts two samples later than the model's."""
    model = lag_model(u_bounds=(-limit, limit))
    estimator = EKF(model, x0=0, Qw=1e-6, Qd=1, Rv=1e-6)
    controller = OffsetFreeMPC(model, estimator, horizon=10, Q=1, R=1e-3)
    _, u, moves = drive(
        controller,
        lambda k, x, u: [lag(x[0], x[1], 0), x[2], u[0]],
        [0, 0, 0],
        130,
        0.2,
        lambda k, x: x[0],
    )
    assert np.ptp(u[-20:]) == pytest.approx(2 * limit)
    assert all(any("does not settle" in a for a in move.alerts) for move in moves[100:])


def test_wood_and_berrys_column_raises_an_alert_when_its_inputs_flip_between_their_bounds():
    """Wood and Berry (1973), in minutes. High gains make the mismatched loop oscillate."""

    def column(gains, time_constants):
        """f and h of four first-order paths with dead time: y1 and y2, each from u1 and u2."""
        poles = np.exp(-1 / time_constants)
        A = np.diag(poles)
        B = np.diag(gains * (1 - poles))
        C = [[1, 1, 0, 0], [0, 0, 1, 1]]
        paths = Model.from_matrices(A, B, C).with_delay([1, 3, 7, 3])
        input_of_path = [0, 1, 0, 1]

        # f and h take a batch in columns, but `step` and `output` take it in rows.
        def f(x, u, d):
            return paths.step(x.T, u[input_of_path].T, d[:0].T).T

        def h(x, u, d):
            return paths.output(x.T, u[input_of_path].T, d[:0].T).T

        return f, h

    gains = np.array([12.8, -18.9, 6.6, -19.4])
    time_constants = np.array([16.7, 21, 10.9, 14.4])
    f, h = column(gains, time_constants)
    bare = Model(f, h, nx=18, nu=2, u_bounds=(-0.5, 0.5), vectorized=True)
    model = bare.with_disturbances(inputs=[0, 1])
    estimator = EKF(model, x0=0, Qw=1e-10, Qd=1, Rv=1e-8)
    Q = [25] * 4 + [0] * 14  # the four paths, then the 14 delay states
    controller = OffsetFreeMPC(model, estimator, horizon=10, Q=Q, R=1, terminal_level=None)

    plant = Plant(*column(gains * [1.15, 1.1, 0.9, 1.1], 0.9 * time_constants))
    with pytest.warns(UserWarning, match="have alerts"):
        run = simulate(plant, controller, x0=np.zeros(18), steps=70, setpoint=[0.75, 0])
    assert np.all(np.ptp(run.u[-20:], axis=0) > 0.9)
    assert "does not settle" in " ".join(run.alerts[-1])


def test_an_error_that_wanders_outside_its_tolerance_raises_an_alert_and_white_noise_does_not():
    def alerts(load, noise):
        rng, controller = np.random.default_rng(0), controller_of(lag_model(), tolerance=0.1, S=10)
        _, _, moves = drive(
            controller,
            lambda k, x, u: lag(x, u, load * np.sin(k**1.3 / 12)),
            0,
            90,
            0,
            lambda k, x: x + rng.normal(0, noise),
        )
        return [alert for move in moves for alert in move.alerts]

    assert "y1: it stays outside its tolerance" in alerts(3, 0)[-1] and not alerts(0, 0.15)


@pytest.mark.parametrize("noise", [0, 0.01, 0.3])
@slow
def test_a_healthy_loop_raises_no_alert(noise):
    """The run has steps in the setpoint and in the load, and the plant is mismatched."""
    rng, controller, x = np.random.default_rng(0), controller_of(lag_model(), S=3), 0
    for r_sp, load in [(1, 0), (1, 2), (-3, 2)]:
        states, _, moves = drive(
            controller,
            lambda k, x, u, load=load: wrong_lag(x, u + load, 0),
            x,
            110,
            r_sp,
            lambda k, x: x + rng.normal(0, noise),
        )
        x = states[-1]
        assert not any(move.alerts for move in moves)


def test_two_successive_decaying_errors_are_not_a_persistent_offset():
    decaying = np.exp(-np.arange(45) / 12)
    assert not _running._persists(np.r_[decaying, decaying[:15]], band=1e-4)
    assert _running._persists(np.ones(60), band=1e-4)


def test_an_error_that_only_returns_to_its_usual_magnitude_is_not_diverging():
    rising = np.geomspace(0.02, 0.08, 60)
    assert not _running._diverges(rising, earlier=np.full(100, 0.05), band=0.01)
    assert _running._diverges(rising, earlier=np.full(100, 0.01), band=0.01)


def test_an_estimator_on_another_model_causes_a_warning():
    def model(**where):
        return linear_model(0.9, 0.1, 1).with_disturbances(**where)

    OffsetFreeMPC(model(inputs=[0]), EKF(lag_model(), x0=0), horizon=5)  # an equivalent model
    with pytest.warns(UserWarning, match="estimator's model differs from the controller's"):
        OffsetFreeMPC(model(inputs=[0]), EKF(model(outputs=[0]), x0=0), horizon=5)


def tuned_lag(bound=1, **options):
    return OffsetFreeMPC.tuned(lag_model(u_bounds=(-bound, bound)), **SPEC | options)


def hotend(x, u, d=None):
    """dx/dt of a 3D printer's hot end: the heater block's temperature, and its sensor's."""
    return np.array([(40 * u[0] - 0.068 * (x[0] - 22)) / 16.7, 0.22 * (x[0] - x[1])])


def hotend_loop(start, steps, r_sp, read):
    model = Model.from_ode(hotend, last_state, dt=0.5, nx=2, nu=1, u_bounds=(0, 1), vectorized=True)
    u0 = 0.068 * (start - 22) / 40
    controller = OffsetFreeMPC.tuned(model, x0=start, u0=u0, tolerance=1, noise=0.1)
    return drive(
        controller, lambda k, x, u: plants.rk4(hotend, 0.5, 1, x, u), [start] * 2, steps, r_sp, read
    )


def alerts_of(moves):
    return [alert for move in moves for alert in move.alerts]


@slow
def test_a_frozen_sensor_is_named_long_before_the_heater_runs_away():
    x, _, moves = hotend_loop(200, 300, 200, lambda k, x: 199.95 if k > 20 else x[1])
    first_alert = [bool(move.alerts) for move in moves].index(True)
    assert x[first_alert, 0] < 210
    for move in moves[first_alert:]:
        assert move.alerts[0].startswith("y1: the reading is frozen")


@pytest.mark.parametrize("r_sp", [200, 200.3])
@slow
def test_a_quantised_sensor_at_steady_state_is_not_reported_as_frozen(r_sp):
    assert not alerts_of(hotend_loop(200, 250, r_sp, lambda k, x: round(x[1]))[2])


@slow
def test_a_warm_up_at_full_power_raises_no_alert():
    x, u, moves = hotend_loop(22, 300, 235, lambda k, x: x[1])
    assert np.all(u[5:150] > 0.999) and abs(x[-1, 1] - 235) < 1 and not alerts_of(moves)


def test_an_error_of_alternating_sign_raises_an_alert_although_p_is_noisy():
    model = Model(
        lambda x, u, d, p: 0.2 * x + 0.8 * (u + d) + 0.1 * p, state, nx=1, nu=1, nd=1, p0=0
    )
    controller = controller_of(
        model, R=0.01, du_max=0.5, current_measurement=True, tolerance=0.05, terminal_level=None
    )
    p = np.random.default_rng(0).normal(0, 1e-6, 120)
    with pytest.warns(UserWarning, match="have alerts"):
        run = lag_run(
            controller, Plant(lambda x, u, w: 0.2 * x + 3.2 * u, state), steps=120, measured=p
        )
    assert np.abs(run.y[-20:] - 1).min() > 0.3 and all(run.alerts[80:])


@pytest.mark.parametrize("how", ["assigned", "retuned"])
@slow
def test_bounds_that_change_do_not_hide_a_limit_cycle(how):
    controller, x, moves = controller_of(lag_model(u_bounds=(-1, 1)), R=0.01, tolerance=0.05), 0, []
    for change in 1e-4 * np.arange(3):
        if how == "assigned":
            controller.model.u_bounds = (-1, 1 + change)
        else:
            controller = controller.retuned(u_bounds=(-1, 1 + change))
        states, _, more = drive(controller, lambda k, x, u: lag(x, 8 * u, 0), x, 50, 0.3)
        x, moves = states[-1], moves + more
    assert np.ptp(states) > 1 and all(move.alerts for move in moves[80:])


@may_flag
@pytest.mark.parametrize("seed", [0, 5])  # with seed 5, the noise is small for a while
@slow
def test_noise_raises_no_alert_at_a_setpoint_that_is_known_to_be_unreachable(seed):
    controller = controller_of(lag_model(u_bounds=(-1, 1)))
    run = simulate(EXACT_LAG, controller, x0=0, steps=400, setpoint=1.2, noise=0.01, seed=seed)
    assert "unreachable" in run.status[-1] and not any(run.alerts)


@slow
def test_noise_beyond_the_tolerance_raises_no_alert():
    run = lag_run(tuned_lag(noise=0.15), steps=400, setpoint=0.3, noise=0.15)
    assert not any(run.alerts) and np.abs(run.y - 0.3).mean() > 0.1


@slow
def test_the_alerts_take_the_noise_that_tuned_was_given_whatever_the_outlier_threshold():
    """The offset is far beyond the noise, although it is within a third of `wild`."""
    model = lag_model(u_bounds=(-3, 3), d_bounds=(-0.1, 0.1))
    controller = OffsetFreeMPC.tuned(model, wild=30, **SPEC)
    x, _, moves = drive(controller, lambda k, x, u: lag(x, u, 1), 0, 100, 0)
    assert x[-1] > 0.1 and moves[-1].alerts


@slow
def test_an_input_that_swings_to_cancel_a_periodic_load_raises_no_alert():
    load = 0.85 * np.sin(2 * PI * np.arange(300) / 12)
    _, u, moves = drive(tuned_lag(periods=[12]), lambda k, x, u: lag(x, u, load[k]), 0, 300, 0)
    assert np.ptp(u[-12:]) > 1.6 and not alerts_of(moves)


@slow
def test_a_load_step_on_a_slow_loop_raises_no_alert():
    model = Model.from_matrices([[1, 0.02], [0, 1]], [0, 0.02], [1, 0], u_bounds=(-5, 5))
    controller = OffsetFreeMPC.tuned(model, x0=0, u0=0, tolerance=0.02, noise=0.004, speed=0.3)
    plant = Plant(
        lambda x, u, w: [x[0] + 0.02 * x[1], x[1] + 0.02 * (u[0] + w[0])], lambda x, u, w: x[:1]
    )
    run = lag_run(
        controller,
        plant,
        x0=[0, 0],
        steps=300,
        setpoint=0,
        noise=0.004,
        disturbance=lambda k: 1 * (k > 60),
    )
    assert np.sum(np.abs(run.y) > 0.02) > 60 and not any(run.alerts)


def test_a_diverging_error_raises_an_alert_even_if_the_plan_predicts_it():
    model = linear_model(1.05, 1, 1, u_bounds=(-0.01, 0.01)).with_disturbances(inputs=[0])
    _, _, moves = drive(
        controller_of(model, 1, terminal_level=None), lambda k, x, u: 1.05 * x + u, 1, 70, 0
    )
    assert moves[-1].ok and moves[-1].alerts[0].startswith("y1: the error grows")


@may_flag
@pytest.mark.parametrize("pole", [1.3, 14, -3, 1.05 * np.exp(2j)])
@slow
def test_an_exponentially_growing_error_is_not_mistaken_for_noise(pole):
    A = np.array([[pole.real, pole.imag], [-pole.imag, pole.real]])
    plant = Plant(lambda x, u, w: A @ x, lambda x, u, w: x[:1])
    run = simulate(plant, controller_of(lag_model()), x0=[0.01, 0.01], steps=61, setpoint=0)
    assert "the error grows" in run.alerts[-1][0]


@may_flag
@pytest.mark.parametrize("period", [2, 2.35, 3, 4])
def test_a_cycle_of_a_few_samples_is_mistaken_neither_for_quantisation_nor_for_noise(period):
    """The measurement makes large changes from the first sample on, as a coarse sensor would."""
    cycle = np.sin(2 * PI * np.arange(61) / period + 0.3)
    plant = Plant(lambda x, u, w: lag(x, u, 0), lambda x, u, w: x + w)
    controller = controller_of(lag_model(), tolerance=0.01)
    run = simulate(plant, controller, x0=0, steps=61, setpoint=0, disturbance=cycle)
    assert "outside its tolerance" in run.alerts[-1][0]


@pytest.mark.parametrize(
    "kind",
    [
        *("large moves", "ramp", "changing bounds", "measured load"),
        *("wrong sign", "fast cycle, changing bounds", "slow cycle", "offset, noisy p"),
    ],
)
@slow
def test_faulty_random_loops_raise_an_alert_and_healthy_ones_do_not(kind):
    """The other kinds of loop in benchmarks/alerts.py each have a test of their own."""
    result = alert_trials.first_that_counts(kind, seed=0)
    assert result.counts and bool(result.first_alert) == (kind in alert_trials.SICK)


@slow
@pytest.mark.parametrize("every", [2, 5])
def test_the_innovation_gate_of_a_slow_sensor_rejects_an_outlier_and_passes_a_step(every):
    def read(k, x):
        return NAN if k % every else x + 3 * (k == 20)

    x, u, moves = drive(tuned_lag(5), lambda k, x, u: lag(x, u, k >= 50), 0, 200, 0, read)
    assert np.abs(u[:50]).max() < 1e-9 and abs(x[-1]) < 0.05
    assert len(alerts_of(moves)) == 1 and "wild" in alerts_of(moves)[0]


def test_a_sensor_with_irregular_gaps_is_not_missing_until_a_gap_is_much_longer():
    gaps = np.r_[30, np.random.default_rng(0).integers(5, 31, 30)]
    readings = np.full(gaps.sum() + 70, NAN)
    readings[np.cumsum(gaps)] = 0

    controller = OffsetFreeMPC(lag_model(), FixedEstimator(0, 0), horizon=1, terminal_level=None)
    _, _, moves = drive(
        controller, lambda k, x, u: x, 0, len(readings), 0, lambda k, x: readings[k]
    )
    assert not alerts_of(moves[31 : gaps.sum()])
    assert "long been missing" in moves[-1].alerts[0]


@slow
def test_an_error_that_grows_steadily_while_each_plan_predicts_a_recovery_raises_an_alert():
    """A drone's motor sticks at k = 110, a little below hover, and the setpoint then rises."""
    model = Model.from_ode(
        lambda x, u, d: drone(x, u),
        lambda x, u, d: x[:1],
        dt=0.05,
        nx=3,
        nu=1,
        u_bounds=(200, 1000),
        vectorized=True,
    )
    x0 = [2, 0, 11.77]
    controller = OffsetFreeMPC.tuned(model, x0=x0, u0=626, tolerance=0.05, noise=0.005)

    def f(x, u, stuck):
        return plants.rk4(drone, 0.05, 1, x, [623.5] if stuck else u)

    k = np.arange(240)
    signals = {"setpoint": np.where(k < 120, 2.5, 3), "disturbance": 1 * (k >= 110)}
    with pytest.warns(UserWarning, match="have alerts"):
        run = simulate(
            Plant(f, lambda x, u, w: x[:1]), controller, x0=x0, steps=240, noise=0.005, **signals
        )
    assert not any(run.alerts[:120]) and all(run.alerts[230:])


# estimators ======================================================================================


def estimates(estimator, measurements):
    """The estimate of the first state after each of the `measurements`, with u = 0."""
    found = []
    for y in measurements:
        estimator.update(0, y)
        found.append(estimator.x[0])
    return found


KALMAN_LIKE = [EKF, *[functools.partial(MHE, horizon=T) for T in (1, 2, 10)]]


@pytest.mark.parametrize("kind", KALMAN_LIKE)
@pytest.mark.parametrize(
    "y, expected",
    [([1, 2, 3, 4], [0.5, 1.4, 2.384615, 3.382353]), ([1, 2, NAN, 3], [0.5, 1.4, 1.4, 2.555556])],
)
def test_estimates_of_a_random_walk_equal_a_calculation_by_hand(kind, y, expected):
    estimator = kind(linear_model(1, 0, 1), x0=0, Qw=1, Rv=1, P0=1)
    assert_allclose(estimates(estimator, y), expected, atol=1e-6)


def test_zero_covariance_gives_the_mean_in_the_ekf_and_is_refused_by_the_mhe():
    model = linear_model(1, 0, 1)
    assert_allclose(estimates(EKF(model, x0=0, Qw=0, Rv=1, P0=1), [1, 2, 3, 4]), [0.5, 1, 1.5, 2])
    with pytest.raises(ValueError, match="Qw must be positive definite"):
        MHE(model, x0=0, horizon=2, Qw=0)


@pytest.mark.parametrize("kind", KALMAN_LIKE)
@pytest.mark.parametrize("seed", range(2))
@paper
def test_mhe_equals_kalman_filter_on_linear_model(kind, seed):
    """The model has feedthrough and full covariances, and each measurement may be missing."""
    rng = np.random.default_rng(seed)
    nx, nu, nd, ny = 3, 1, 2, 2

    def random_covariance(n):
        root = rng.normal(size=(n, n))
        return root @ root.T + np.eye(n)

    # On the joint state s = (x, d): x+ = F s + B u, d+ = d, and y = C s + D u.
    F = rng.normal(size=(nx, nx + nd)) / 2
    B = rng.normal(size=(nx, nu))
    C = rng.normal(size=(ny, nx + nd))
    D = rng.normal(size=(ny, nu))
    Qw, Qd, Rv, P0 = map(random_covariance, (nx, nd, ny, nx + nd))

    def f(x, u, d):
        return F @ np.r_[x, d] + B @ u

    def h(x, u, d):
        return C @ np.r_[x, d] + D @ u

    estimator = kind(Model(f, h, nx=nx, nu=nu, nd=nd), x0=0, Qw=Qw, Qd=Qd, Rv=Rv, P0=P0)

    A = np.vstack([F, np.eye(nd, nx + nd, nx)])
    s, P = np.zeros(nx + nd), P0
    for _ in range(15):
        u = rng.normal(size=nu)
        y = rng.normal(size=ny)
        seen = rng.random(ny) < 0.7
        estimator.update(u, np.where(seen, y, NAN))

        # The Kalman filter's correction, from the measurements that are present.
        innovation = (y - C @ s - D @ u)[seen]
        innovation_covariance = (C @ P @ C.T + Rv)[np.ix_(seen, seen)]
        L = P @ C[seen].T @ np.linalg.inv(innovation_covariance)
        s = s + L @ innovation
        P = P - L @ C[seen] @ P

        # The Kalman filter's prediction.
        s = A @ s + np.r_[B @ u, np.zeros(nd)]
        P = A @ P @ A.T + block_diag(Qw, Qd)
        assert_allclose(np.r_[estimator.x, estimator.d], s, atol=1e-7)


@pytest.mark.parametrize("d_max", [10, 0.5], ids=["free", "at a bound"])
@paper
def test_mhe_equals_least_squares_on_the_pendulum(d_max):
    """After 12 noisy samples, SciPy's `least_squares` solves the last window of 8 again."""
    base, plant = pendulum()
    model = Model(base._f, base._h, nx=2, nu=1, nd=1, d_bounds=(-d_max, d_max))
    T, Qw, Qd, Rv = 8, [1e-3, 1e-4], 1, 1e-2
    estimator = MHE(model, x0=[1, 0], horizon=T, Qw=Qw, Qd=Qd, Rv=Rv)

    rng = np.random.default_rng(0)
    x = np.array([1.0, 0])
    damping_and_torque = np.array([1.0, 0, 2, 0])  # the plant's w
    inputs, measurements = [], []
    for _ in range(12):
        inputs.append(rng.uniform(-1, 1, 1))
        measurements.append(x[:1] + rng.normal(0, 0.01))
        estimator.update(inputs[-1], measurements[-1])
        x = plant._f(x, inputs[-1], damping_and_torque)
    u = np.array(inputs[-T:])
    y = np.array(measurements[-T:])

    def residuals(unknowns):  # the unknowns are T + 1 rows of (x1, x2, d)
        x, d = np.split(unknowns.reshape(T + 1, 3), [2], axis=1)
        w = (x[1:] - model.step(x[:-1], u, d[:-1])) / np.sqrt(Qw)
        w_d = (d[1:] - d[:-1]) / np.sqrt(Qd)
        v = (y - x[:-1, :1]) / np.sqrt(Rv)
        return np.r_[w.ravel(), w_d.ravel(), v.ravel()]

    guess = np.tile([1, 1, 0.1], T + 1)
    high = np.tile([INF, INF, d_max], T + 1)
    tolerances = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    solution = least_squares(residuals, guess, "3-point", (-high, high), **tolerances)
    best = solution.x.reshape(T + 1, 3)
    assert_allclose(np.r_[estimator.x, estimator.d], best[-1], atol=1e-5)
    bound_is_active = np.abs(best[:, 2]).max() > d_max - 1e-6
    assert bound_is_active == (d_max == 0.5)


def test_state_only_mhe_holds_the_disturbance():
    estimator = MHE(lag_model(), x0=0, d0=0.25, horizon=3, state_only=True)
    assert estimates(estimator, [1, 1, 1, 1])[-1] > 0.5 and estimator.d == 0.25


@ESTIMATORS
def test_estimates_stay_within_their_bounds(kind):
    estimator = kind(lag_model(x_bounds=(0, 1), d_bounds=(-0.1, 0.1)), x0=0.5, Qw=1, Qd=1, Rv=1)
    assert max(estimates(estimator, [5] * 6)) <= 1 and abs(estimator.d) <= 0.1


@ESTIMATORS
@pytest.mark.parametrize(
    "u, y, message",
    [(NAN, 1, "u must be finite"), (0, INF, "y must be finite or nan"), (0, [1, 2], "y must be a")],
)
def test_bad_data_leave_the_estimator_as_it_was(kind, u, y, message):
    after_error, healthy = kind(lag_model(), x0=0), kind(lag_model(), x0=0)
    with pytest.raises(ValueError, match=message):
        after_error.update(u, y)
    assert estimates(after_error, [1, 2, 3]) == estimates(healthy, [1, 2, 3])


@pytest.mark.parametrize("angle", [1e-4, 1e-3, 1e-2])
def test_two_angles_give_a_velocity_and_leave_the_torque_as_it_was(angle):
    """Two measured angles do not determine the torque d, and rounding errors must not set it."""
    estimator = MHE(pendulum()[0], x0=[0, 0], horizon=5, Qw=[1e-3, 1e-6], Qd=1, Rv=1)
    estimator.update(0, angle)
    estimator.update(0, 0)
    assert estimator.x[1] == pytest.approx(-angle / 0.1, 0.05) and abs(estimator.d) < 0.5 * angle


# estimators: recovery ============================================================================


def tank(x, u, outlet=1.0, loss=0.0):
    """dx/dt of a heated tank: x is (level, temperature), and u is (inflow, heating power)."""
    (level, T), (inflow, power) = x, u
    gain = power + 4.2e6 * inflow * (288 - T) - loss * (T - 293)
    return [(inflow - 1e-3 * outlet * np.sqrt(level)) / 0.2, gain / (4.2e6 * 0.2 * level)]


@slow
@pytest.mark.parametrize("P0", [None, [1e-4, 1e-2, 1e-10, 1e4]], ids=["mhe", "prior"])
def test_the_loop_recovers_from_one_false_reading_of_an_empty_tank(P0):
    x0, u0 = [1, 300], [1e-3, 5e4]
    bounds = {"u_bounds": ([0, 0], [3e-3, 2e5]), "x_bounds": ([0.05, 273], [3, 373])}
    bare = Model.from_ode(
        lambda x, u, d: tank(x, u), state, dt=20, nx=2, nu=2, vectorized=True, **bounds
    )
    model = bare.with_disturbances(at=(x0, u0))
    estimator = MHE(model, x0=x0, horizon=5, P0=P0)
    controller = OffsetFreeMPC(model, estimator, horizon=10, Q=[0.1**-2, 2**-2], u0=u0)
    x, _, moves = drive(
        controller,
        lambda k, x, u: plants.rk4(lambda x, u: np.array(tank(x, u, loss=200)), 20, 1, x, u),
        x0,
        120,
        [1.2, 310],
        lambda k, x: x * [k != 20, 1],
    )
    assert moves[-1].ok and x[-1] == pytest.approx([1.2, 310], 1e-4)


def drone(x, u, mass=1.2):
    """dx/dt of (height, vertical speed, thrust). The thrust is quadratic in the rotor speed u."""
    return np.array([x[1], x[2] / mass - 9.81 - 0.1 * x[1], (3e-5 * u[0] ** 2 - x[2]) / 0.1])


@slow
def test_a_drone_holds_its_height_after_a_false_reading():
    """The thrust is quadratic in u + d, so the MHE's cost has a symmetric local minimum in d.

    An outlier of -10 m sends an MHE without a prior to the minimum with u + d < 0, where the input
    acts in reverse. Unless the MHE retries from its initial d, the drone falls.
    """
    x0 = [2, 0, 1.2 * 9.81]
    u0 = np.sqrt(1.2 * 9.81 / 3e-5)  # the model hovers at (x0, u0)
    options = {"dt": 0.05, "nx": 3, "nu": 1, "u_bounds": (200, 1000), "vectorized": True}
    bare = Model.from_ode(lambda x, u, d: drone(x, u), lambda x, u, d: x[:1], **options)
    model = bare.with_disturbances(inputs=[0])
    estimator = MHE(model, x0=x0, horizon=8)  # with a horizon of 5, it recovers without the retry
    controller = OffsetFreeMPC(model, estimator, horizon=15, u0=u0)

    def heavier_drone(k, x, u):
        return plants.rk4(functools.partial(drone, mass=1.26), 0.05, 1, x, u)

    def read(k, x):
        return x[0] - 10 * (k == 10)

    x, _, moves = drive(controller, heavier_drone, x0, 40, 2, read)
    assert np.abs(x[:, 0] - 2).max() < 0.5
    assert moves[-1].ok and moves[-1].u + moves[-1].d_hat > 0


@slow
@pytest.mark.parametrize("reading", [65535, 500, -1e300])
def test_d_recovers_after_an_outlier_that_drives_x_to_its_bound(reading):
    def f(x, u, d):
        return x + u + d - 0.05 * (x - 5) - 2e-10 * ((x + 273) ** 4 - 278**4)

    model, u0 = lag_model(1, f, x_bounds=(-20, 60), u_bounds=(0, 4)), 21 - f(21, 0, 0)
    estimator = EKF(model, x0=21, Qw=1e-4, Qd=1e-3, Rv=1e-2)
    controller = OffsetFreeMPC(model, estimator, horizon=10, Q=1, R=1, u0=u0)
    x, _, moves = drive(
        controller, lambda k, x, u: f(x, u, 0), 21, 60, 21, lambda k, x: reading if k == 10 else x
    )
    assert moves[-1].ok and abs(x[-1] - 21) < 0.01 and abs(moves[-1].d_hat) < 0.01


@pytest.mark.parametrize("kind", [EKF, MHE_3], ids=["ekf", "mhe"])
def test_an_upright_pendulum_whose_sensor_returns_gets_the_load_of_a_plain_kalman_filter(kind):
    bare = Model.from_matrices(
        [[0, 1], [30, 0]], [0, 1], [1, 0], continuous=True, dt=0.02, u_bounds=(-10, 10)
    )
    covariances = {"Qw": [1e-8, 1e-5], "Qd": 1e-3, "Rv": 1e-6, "P0": [1e-6, 1e-3, 0.02]}
    estimator = kind(bare.with_disturbances(inputs=[0]), x0=0, d0=0.3, **covariances)
    for u, y in [(0, NAN)] * 100 + [(-0.3, 0)] * 10:
        estimator.update(u, y)
    assert estimator.status == "ok" and estimator.d == pytest.approx(0.125, abs=1e-3)


@slow
@ESTIMATORS
def test_an_unstable_model_is_estimated_again_after_a_long_outage(kind):
    model = pendulum()[0]
    estimator = kind(model, x0=[0, 0], Qw=1e-3, Qd=1, Rv=1)
    for y in [0] * 5 + [NAN] * 250 + [0.3] * 120:
        estimator.update(0, y)
    assert estimator.status == "ok"
    assert_allclose(np.r_[estimator.x, estimator.d], [0.3, 0, -np.sin(0.3)], atol=1e-4)


@pytest.mark.parametrize("C", sweep([[[1, 0]], [[1, 0], [1, 0]], [[1, 0.3], [2, 0]]], quick=2))
@pytest.mark.parametrize("kind", [EKF, functools.partial(MHE, horizon=5)], ids=["ekf", "mhe"])
def test_a_huge_p0_gives_the_speed_of_a_line_through_the_readings(kind, C):
    model = Model.from_matrices([[0, 1], [0, 0]], [0, 1], C, continuous=True, dt=0.02)
    estimator = kind(model, x0=0, Qw=[1e-8, 1e-4], Rv=1e-6, P0=1e15)
    for k in range(14):
        estimator.update(0, np.dot(C, [30 + 0.1 * k, 5]))
        assert estimator.status == "ok" and (k < 2 or estimator.x[1] == pytest.approx(5, 1e-4))


def test_a_failed_update_is_flagged_although_the_current_measurement_is_used():
    f = Faulty()
    controller = controller_of(lag_model(1, f), current_measurement=True)
    f.fault = "nan"
    controller.observe(0, 0)
    f.fault = None
    assert controller.control(1, y=0).status.startswith("estimator: model not finite")
    with pytest.raises(ValueError, match="h must not depend on u"):
        model = Model(lag, lambda x, u, d: x * (1 + u), nx=1, nu=1, nd=1)
        controller_of(model, current_measurement=True)


@pytest.mark.parametrize("kind", [EKF, functools.partial(MHE, horizon=1)], ids=["ekf", "mhe"])
def test_a_state_on_its_bound_is_not_extrapolated_with_the_slope_of_a_square_root(kind):
    """The upper tank is empty, and the estimator starts by believing that it is not."""

    def F(x, u, d):
        upper, lower = 0.15 * np.sqrt(np.maximum(x, 0))
        return [0.1 * u[0] - upper, upper - 0.1 * lower]

    model = Model.from_ode(F, last_state, dt=2, nx=2, nu=1, x_bounds=(0, 30))
    estimator = kind(model, x0=[1, 20], Qw=[1e-2, 1e-5], Rv=1e-3, P0=[1, 1e-3])
    levels = (np.sqrt(20) - 0.015 * np.arange(30)) ** 2
    errors = []
    for now, after in itertools.pairwise(levels):
        estimator.update(0, now)
        errors.append(estimator.x[1] - after)
    assert np.abs(errors).max() < 0.3 and np.abs(errors[3:]).max() < 0.02
    assert np.abs(errors[1:3]) == pytest.approx([0.083, 0.060], abs=2e-3)  # estimate projection's


def test_the_batch_reactor_is_estimated_with_bounds_and_not_by_an_ekf_without_them():
    """Haseltine and Rawlings (2005): the unbounded EKF settles on negative concentrations."""
    design = {"x0": [1, 0, 4], "Qw": 1e-6, "Rv": 0.0625, "P0": 0.25}
    start, no_noise = [0.5, 0.05, 0], np.zeros(120)
    for kind in (EKF, functools.partial(MHE, horizon=10)):
        states, found = reactor_estimates(kind(batch_reactor(), **design), start, no_noise)
        assert_allclose(
            states[[19, -1]], [[0.0545, 0.3395, 0.5235], [0.0124, 0.1859, 0.6635]], 0, 1e-4
        )
        assert_allclose(found[19], states[19], atol=0.1)
        assert_allclose(found[-1], states[-1], atol=0.01)

    _, found = reactor_estimates(EKF(batch_reactor(x_bounds=None), **design), start, no_noise)
    assert found[-1].min() < 0 and np.abs(found[-1] - states[-1]).max() > 0.3


def test_projection_takes_a_singular_covariance_and_equal_bounds():
    """The first two states are perfectly correlated, and the third is known exactly."""
    P = block_diag([[1, 2], [2, 4 - 1e-8]], 0, 1)  # rounding has left it a little indefinite
    low, high = np.array([[-INF, -INF, 0, 5], [1, INF, 1, 5]])
    ranges = _numerics.Ranges(np.ones(4), np.zeros(4), low, high)
    beyond = estimators.Prior(np.array([3.0, 0, 2, 0]), P)
    assert_allclose(estimators.projected(beyond, ranges).s, [1, -4, 1, 5], 1e-6)


@slow
@pytest.mark.parametrize("seed", range(2))
def test_an_mhe_restarts_the_pump_after_the_tanks_were_drained_by_hand(seed):
    guide = guides_first_loop()
    model = guide["bare"].with_disturbances(outputs=[0], inputs=[0])
    estimator = MHE(model, x0=[9, 9], horizon=8, Qw=0.02**2, Qd=0.05**2, Rv=0.05**2, P0=0.1**2)
    controller = OffsetFreeMPC(model, estimator, horizon=15, Q=[0, 1], R=0.1, S=0.1, u0=4.5)

    rng, x = np.random.default_rng(seed), np.array([9.0, 9])
    for k in range(160):
        y = x + rng.normal(0, 0.03, 2)
        u = [0] if 20 <= k < 100 else controller.control(9).u
        controller.observe(u, np.where(y > 0.5, y, NAN))
        x = guide["plant"].step(x, u, [1.1, 0])
    assert x[1] == pytest.approx(9, abs=0.3)


# ofmpc: the SSTP =================================================================================


def pendulum_design(**options):
    return examples.pendulum_controller(pendulum()[0], **options)


@functools.cache
def cstr_design():
    """The CSTR's controller. It is cached, so a test must not change its state."""
    model = cstr()[0]
    estimator = MHE(model, x0=examples.CSTR_START, horizon=150, Qw=1e-4, Qd=1e-2, Rv=1)
    tuning = {"horizon": 150, "Q": [1e-3, 1], "R": 1e-3, "S": 1, "u0": 0.8305}
    return OffsetFreeMPC(model, estimator, terminal_level=3e-4, **tuning)


@pytest.mark.parametrize("r, d", [(0, 0), (PI / 2, 3), (PI, -2), (1e-7, 0)])
def test_pendulum_target_equals_the_closed_form(r, d):
    target = pendulum_design().solve_target(r, d)
    assert_allclose(np.r_[target.x, target.u], [r, 0, -(np.sin(r) + d) / 5], atol=1e-11)
    assert target.reachable


@pytest.mark.parametrize("r, d", [(0.6, -0.1), (0.65, 0), (0.7, 0.1)])
@paper
def test_cstr_target_equals_the_closed_form(r, d):
    x1 = 1 / (1 + 20 * 300 * np.exp(-5 / r))
    u = (0.3947 - r + 1 - x1) / (20 * 0.117 * (r - 0.3816 - d))
    target = cstr_design().solve_target(r, d)
    assert_allclose(np.r_[target.x, target.u], [x1, r, u], 1e-9)


def two_inputs(**options):
    """A model with a redundant input: at steady state, y = u1 + 2 u2 + d."""
    return linear_model(0.9, [[0.1, 0.2]], 1, **options).with_disturbances(outputs=[0])


def test_redundant_inputs_go_nearest_to_their_setpoints():
    """The least |u - u_sp|^2_Rs with a'u = r is u_sp + Rs^-1 a (r - a'u_sp) / (a'Rs^-1 a)."""
    controller = controller_of(two_inputs(), u_sp=[1, 0], Rs=[1, 2])
    assert_allclose(controller.solve_target(4).u, [2, 1], 1e-6)
    assert_allclose(controller.control(4, u_sp=[0, 2]).target.u, [0, 2], atol=1e-6)
    bounded = controller_of(two_inputs(u_bounds=(-5, [1.5, 5])), u_sp=[1, 0], Rs=[1, 2])
    assert_allclose(bounded.solve_target(4).u, [1.5, 1.25], 1e-6)


def test_output_setpoints_choose_among_steady_states():
    model = lag_model(2, g=lambda u, y: y[0] + y[1])
    controller = controller_of(model, y_sp=[3, 0], Qs=1, Rs=0)
    assert_allclose(controller.solve_target(1).y, [2, -1], 1e-6)


def test_feedthrough_and_a_nonlinear_reference_are_offset_free():
    model = Model(lag, lambda x, u, d: x + 0.5 * u, nx=1, nu=1, nd=1, g=lambda u, y: u * y)
    plant, controller = Plant(wrong_lag, lambda x, u, w: x + 0.4 * u), controller_of(model, 1, u0=1)
    run = simulate(plant, controller, x0=1, steps=200, setpoint=6)
    assert run.ok.all() and run.u[-1] * run.y[-1] == pytest.approx(6, abs=1e-6)


def test_an_unreachable_setpoint_gives_the_target_of_least_weighted_setpoint_error():
    """With x1 + x2 <= 2, the least |x - (2, 2)|^2_Q for Q = (3, 1) is at (1.5, 0.5)."""
    soft = SoftConstraint(lambda u, y: y[0] + y[1] - 3, weight=10, backoff=1)
    target = controller_of(lag_model(2), Q=[3, 1], soft=soft).solve_target([2, 2])
    assert not target.reachable
    assert_allclose(target.r, [1.5, 0.5], 1e-5)


def test_the_target_for_an_unreachable_setpoint_is_not_a_distant_local_minimum():
    """Against a torque of 5, the motor can hold only angles whose sine is not positive."""
    controller = pendulum_design()
    controller.control(1.5)
    assert min(abs(controller.solve_target(1.5, 5).r - [0, PI])) < 1e-5


@pytest.mark.parametrize("seed", range(3))
def test_a_state_that_rests_on_its_bound_at_every_steady_state_does_not_block_the_target(seed):
    """An integrator is steady only if u + d = 0, and the heat (u + d)^2 is then on its bound."""
    controller, rng = RandomLoop(3).controller(), np.random.default_rng(seed)
    for x in rng.uniform(0, 0.3, (5, 5)):
        controller.resume(x=x, d=rng.uniform(-0.1, 0.1), u=rng.uniform(-0.3, 0.3))
        assert controller.solve_target(0.3).reachable


@paper
def test_target_weighs_outputs_by_qs_against_inputs_by_rs():
    """At steady state y = u. The reference fixes u1, and u2 = (Qs y_sp + Rs u_sp) / (Qs + Rs)."""
    model = lag_model(2, g=lambda u, y: y[0])
    controller = controller_of(model, y_sp=[0, 3], Qs=4, u_sp=[0, -1], Rs=9)
    assert_allclose(controller.solve_target(1).u, [1, (4 * 3 - 9) / 13], 1e-6)


@pytest.mark.parametrize("d", [1e-10, 3e-7, 1e-6, 1e-5, 1e-2])
def test_a_charger_runs_at_full_current_however_small_the_drift_that_it_cannot_cancel(d):
    model = Model(lambda x, u, d: x + 0.01 * (u + d), state, nx=1, nu=1, nd=1, u_bounds=(0, 10))
    estimator = FixedEstimator(0.2, d)
    move = OffsetFreeMPC(model, estimator, horizon=5, Q=1e4, R=1e-2).control(0.8)
    assert move.target.x == pytest.approx(0.8) and move.u == pytest.approx(10)
    assert "not converged" not in move.status


def test_a_stable_plant_that_is_overloaded_is_never_said_to_have_no_steady_state():
    A = np.diag([0.8, 0.85])
    B, B_plant = (np.eye(2) - A) @ np.array([[[1, 0.6], [0.4, 1]], [[1.1, 0.45], [0.5, 0.9]]])
    model = linear_model(A, B, np.eye(2), u_bounds=(-1, 1))
    controller = OffsetFreeMPC.tuned(model, x0=0, u0=0, tolerance=0.02, noise=0.002)
    _, _, moves = drive(controller, lambda k, x, u: A @ x + B_plant @ u, [0, 0], 80, [1.5, 0])
    assert {move.status for move in moves} == {"target: setpoint unreachable"}


@draws(3, quick=1)
def test_an_unreachable_target_on_a_curve_follows_a_drifting_disturbance_along_its_bound(seed):
    """Each small step along the curve leaves SLSQP just off it. The target is x2 = 3 + d."""

    def F(x, u, d):
        return [0.4 * (u[0] + d[0] - x[0] ** 2), 0.4 * (x[0] ** 2 - x[1])]

    bounds = {"u_bounds": (0, 3), "x_bounds": (0, INF)}
    model = Model.from_ode(F, last_state, dt=1, nx=2, nu=1, nd=1, vectorized=True, **bounds)
    options = {"horizon": 12, "u0": 1, "Q": [1e-3, 1], "R": 0.05, "terminal_level": None}
    controller = OffsetFreeMPC(model, FixedEstimator([1, 1], 0), **options)
    for change in np.random.default_rng(seed).normal(0, 4e-3, 40):
        controller.estimator.d += change
        move = controller.control(20)
        assert move.status == "target: setpoint unreachable"
        assert move.target.y == pytest.approx(3 + controller.estimator.d)


@pytest.mark.parametrize("hottest", [150, 75])
def test_a_model_may_raise_at_a_point_that_only_our_own_searches_visit(hottest):
    """Two heaters, of which the second is locked. The plant stays near 60 degrees."""

    def F(x, u, d):
        if x.max() > hottest:
            raise ValueError("The table of properties ends here.")
        return (20 - x + 2 * u + 0.3 * (x[::-1] - x)) / 50

    model = Model.from_ode(F, state, dt=2, nx=2, nu=2, u_bounds=([0, 20], [100, 20]))
    controller = controller_of(model.with_disturbances(outputs=[0, 1]), 60, horizon=8, u0=20)
    assert controller.control([62, 65]).status.startswith("target: setpoint unreachable")

    controller.resume(x=[200, 60], d=[0, 0], u=[20, 20])  # the plant itself has left the table
    with pytest.raises(ValueError, match="table of properties"):
        controller.control([62, 65])


# ofmpc: the terminal ingredients =================================================================


def test_terminal_cost_is_twice_the_riccati_solution_with_the_move_penalty():
    """With a move penalty S, the state is z = (x, u_prev), and the cost has a cross term."""
    controller = pendulum_design()
    terminal = controller.terminal_ingredients(controller.solve_target(0, 0))

    S = 100.0
    A = block_diag([[1, 0.1], [0.1, 1]], 0)
    B = np.array([[0], [0.5], [1]])
    Q = np.diag([1, 1, S])
    R = 0.01 + S
    cross = np.array([[0], [0], [-S]])
    P = Q
    for _ in range(2000):  # the Riccati iteration converges to the solution of the DARE
        K = (B.T @ P @ A + cross.T) / (R + B.T @ P @ B)
        P = Q + A.T @ P @ A - (A.T @ P @ B + cross) @ K
    assert_allclose(terminal.P_f, 2 * P, 1e-7)
    assert_allclose(terminal.K, K, 1e-7)


def test_input_bound_caps_the_pendulums_terminal_level():
    controller = pendulum_design()
    law = controller.terminal_ingredients(controller.solve_target(PI / 2, 3))
    cap = 0.2**2 / (law.K @ np.linalg.inv(law.P_f) @ law.K.T).item()  # u_s = -0.8
    assert sampled_level(controller, [PI / 2], [3]) == pytest.approx(cap, 1e-6)
    assert cap == pytest.approx(1.7, abs=0.1)


@paper
def test_cstr_level_is_where_assumption_4_first_fails_on_fresh_points():
    """Assumption 4 asks that V_f(dz+) - V_f(dz) + stage cost <= 0 under the terminal law.

    It is tested here on new random points, just inside and just outside the sampled level.
    """
    controller = cstr_design()
    level = sampled_level(controller, [0.6, 0.65, 0.7], [-0.1, 0, 0.1])
    assert level == pytest.approx(4.5e-4, rel=0.1)

    rng = np.random.default_rng(1)
    Q, R, S = [1e-3, 1], 1e-3, 1

    def worst_violation(level, r, d):
        target = controller.solve_target(r, d)
        law = controller.terminal_ingredients(target)

        # Map points of the unit sphere to points dz = (dx, du_prev) with V_f(dz) = level.
        directions = rng.normal(size=(20000, 3))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        dz = np.sqrt(level) * (directions @ np.linalg.inv(np.linalg.cholesky(law.P_f)))
        dx, du_prev = dz[:, :2], dz[:, 2:]

        du = -dz @ law.K.T
        x_next = controller.model.step(target.x + dx, target.u + du, target.d)
        dz_next = np.hstack([x_next - target.x, du])
        V_f_next = np.sum(dz_next @ law.P_f * dz_next, axis=1)
        stage_cost = np.sum(np.hstack([Q * dx**2, R * du**2, S * (du - du_prev) ** 2]), axis=1)
        return np.max(V_f_next - level + stage_cost)

    corners = [(r, d) for r in (0.6, 0.7) for d in (-0.1, 0.1)]
    assert max(worst_violation(0.9 * level, r, d) for r, d in corners) < 0
    assert max(worst_violation(1.2 * level, r, d) for r, d in corners) > 0


def test_automatic_terminal_level_is_at_most_the_sampled_one():
    controller = controller_of(cstr()[0], examples.CSTR_START, Q=[1e-3, 1], R=1e-3, S=1, u0=0.8)
    for r in (0.6, 0.65, 0.7):
        auto = controller.terminal_ingredients(controller.solve_target(r, 0)).c_f
        assert 0.3 < auto / sampled_level(controller, [r], [0]) <= 1


def test_a_soft_limit_on_input_and_output_caps_the_terminal_level():
    """Under the law u = -K x, the limit y + 2 u <= 1 is met at x = 1 / (1 - 2 K)."""
    model, P = linear_model(1, 1, 1).with_disturbances(inputs=[0]), (1 + np.sqrt(5)) / 2
    soft = SoftConstraint(lambda u, y: y + 2 * u - 1, weight=1, backoff=0.1)
    level = sampled_level(controller_of(model, soft=soft), [0])
    assert level == pytest.approx(2 * P / (1 - 2 * P / (1 + P)) ** 2, 1e-6)


# ofmpc: the regulator ============================================================================


@pytest.mark.parametrize("N", [1, 2, 3, 20])
def test_first_move_is_the_finite_horizon_riccati_gain(N):
    P = 1 + np.sqrt(5)  # P_f: twice the solution of the DARE, which is the golden ratio
    for _ in range(N):
        K, P = P / (1 + P), 1 + P / (1 + P)
    model = linear_model(1, 1, 1).with_disturbances(inputs=[0])
    u = controller_of(model, 1, horizon=N, terminal_level=None).control(0).u
    assert u == pytest.approx(-K, abs=1e-8)
    assert N < 20 or u == pytest.approx(-0.618034, abs=1e-6)


@few_disturbances
@pytest.mark.parametrize("seed", range(5))
@paper
def test_regulator_equals_finite_horizon_lqr(seed):
    rng = np.random.default_rng(seed)
    A, B, C, x = (rng.normal(size=shape) for shape in [(4, 4), (4, 2), (2, 4), 4])
    Q, R = C.T @ C, np.diag(rng.uniform(0.1, 2, 2))  # a semidefinite Q
    controller = OffsetFreeMPC(linear_model(A, B, C), FixedEstimator(x, []), horizon=6, Q=Q, R=R)
    P = 2 * solve_discrete_are(A, B, Q, R)
    for _ in range(6):
        K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        P = Q + A.T @ P @ (A - B @ K)
    move = controller.control([0, 0])
    assert move.ok and move.plan.cost == pytest.approx(x @ P @ x, 1e-8)
    assert_allclose(move.u, -K @ x, 1e-5)


@pytest.mark.parametrize(
    "design, x, u_prev, r, d, cost, u",
    [  # IPOPT
        (pendulum_design, [PI, 0], 0, 0, 0, 206.6715, -0.422213),
        (pendulum_design, [2, 0.5], -0.2, PI / 2, 3, 39.80043, -0.630358),
        (cstr_design, [0.9831, 0.3918], 0.8305, 0.65, 0, 4.923125, 0.58889),
        (cstr_design, [0.35, 0.62], 0.75, 0.6, 0, 0.004996729, 0.776220),
    ],
)
@paper
def test_regulator_equals_the_reference_solves(design, x, u_prev, r, d, cost, u):
    controller = design()
    plan = controller.solve_regulator(x, u_prev, controller.solve_target(r, d))
    assert plan.status == "ok"
    assert plan.cost == pytest.approx(cost, 1e-5) and plan.u[0] == pytest.approx(u, abs=1e-4)


@pytest.mark.parametrize("x", [examples.CSTR_START, (0.8, 0.5)])
def test_the_papers_terminal_level_at_machine_precision_is_met(x):
    controller = examples.cstr_controller(cstr()[0], printed_level=True)
    target = controller.solve_target(0.65, 0)
    plan, law = controller.solve_regulator(x, 0.8, target), controller.terminal_ingredients(target)
    dz = np.r_[plan.x[-1] - target.x, plan.u[-1] - target.u]
    assert plan.status == "ok" and dz @ law.P_f @ dz < 1.05 * 6.5154e-16
    assert plan.cost == pytest.approx(cstr_design().solve_regulator(x, 0.8, target).cost, 1e-5)


def random_soft_limited_problem(seed, weight):
    """A stable x+ = A x + B u with |u| <= 1 and the soft limits |x| <= 0.3, and a start x0.

    Returns A, B, x0, the model and the soft constraint.
    """
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(2, 2))
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    B = rng.normal(size=(2, 2))
    x0 = rng.normal(0, 2, 2)
    model = linear_model(A, B, np.eye(2), u_bounds=(-1, 1)).with_disturbances(inputs=[0, 1])
    soft = SoftConstraint.on_outputs(model, (-0.3, 0.3), weight=weight, backoff=0.1)
    return A, B, x0, model, soft


@pytest.mark.parametrize("on_states", [False, True])
@pytest.mark.parametrize("seed", range(8))
@paper
def test_constrained_regulator_equals_a_direct_quadratic_program(seed, on_states):
    """SLSQP solves the same problem in the inputs and the slacks, with bounds and rate limits.

    The plant is stable, so plain single shooting is well conditioned.
    """
    N, S, du_max = 6, 0.5, 0.6
    weight = 10.0 ** (seed % 4 - 1)
    A, B, x0, model, soft = random_soft_limited_problem(seed, weight)
    if on_states:  # the same limits, with outputs that are no longer the states
        C = [[2, 1], [0, -1]]
        model = linear_model(A, B, C, u_bounds=(-1, 1)).with_disturbances(inputs=[0, 1])
        soft = SoftConstraint.on_states(model, (-0.3, 0.3), weight=weight, backoff=0.1)
    options = {"horizon": N, "S": S, "du_max": du_max, "soft": soft, "terminal_level": None}
    controller = controller_of(model, x0, **options)
    move = controller.control([0, 0])
    P_f = controller.terminal_ingredients(move.target).P_f

    def trajectory(unknowns):
        u, slack = unknowns.reshape(2, N, 2)
        x = [x0]
        for u_k in u:
            x.append(A @ x[-1] + B @ u_k)
        du = np.diff(u, axis=0, prepend=0)
        return np.array(x), u, du, slack

    def cost(unknowns):
        x, u, du, slack = trajectory(unknowns)
        stage_costs = x[:-1] ** 2 + u**2 + S * du**2 + weight * slack
        z_N = np.r_[x[-1], u[-1]]
        return stage_costs.sum() + z_N @ P_f @ z_N

    def inequalities(unknowns):  # each must be at least 0
        x, u, du, slack = trajectory(unknowns)
        input_bounds = [1 - u, 1 + u]
        rate_limits = [du_max - du, du_max + du]
        soft_limits = [slack, slack + 0.3 - x[:-1], slack + 0.3 + x[:-1]]
        return np.ravel(input_bounds + rate_limits + soft_limits)

    guess = np.r_[np.zeros(2 * N), np.full(2 * N, 9.0)]  # no input, and ample slack
    best = minimize(
        lambda unknowns: cost(unknowns) / cost(guess),
        guess,
        constraints={"type": "ineq", "fun": inequalities},
        options={"ftol": 1e-14, "maxiter": 500},
    ).x
    _, best_u, _, _ = trajectory(best)
    assert move.ok and move.plan.cost == pytest.approx(cost(best), 1e-6)
    assert_allclose(move.plan.u, best_u, atol=1e-3)


def test_v_n_is_the_sum_of_the_stage_costs_and_v_f():
    controller = controller_of(lag_model(), horizon=1, Q=2, R=3, S=5)
    terminal = ofmpc.Terminal(np.diag([7, 11]), np.zeros((1, 2)), INF)
    problem = regulator_of(controller, terminal, [0, 0], [0.0], [1, -1])
    path = problem.rollout(problem.steady._replace(u=np.array([[2.0]])), clip=False)  # to x = 1.1
    assert problem.V_N(path) == pytest.approx(2 + 3 * 2**2 + 5 * 3**2 + 7 * 1.1**2 + 11 * 2**2)


@slow
@pytest.mark.parametrize("weight", [1e2, 1e5, 1e8])
@pytest.mark.parametrize("seed", range(3, 8))
def test_no_linear_program_improves_on_a_plan_far_outside_heavy_soft_limits(seed, weight):
    """The plan minimises cost(u) + weight * violation(u), where the cost is quadratic.

    Two linear programs in the inputs and the slacks test the two terms, whatever the weight.
    """
    N = 10
    n = 2 * N  # the number of inputs in the plan, and also of slacks
    A, B, x0, model, soft = random_soft_limited_problem(seed, weight)
    controller = controller_of(model, x0, horizon=N, soft=soft, terminal_level=None)
    move = controller.control([0, 0])
    u_plan = move.plan.u.ravel()

    # The condensed prediction: x(k) = free[k] + forced[k] u, where u holds all N inputs.
    free, forced = [x0], [np.zeros((2, n))]
    for k in range(N):
        free.append(A @ free[-1])
        forced.append(A @ forced[-1] + B @ np.eye(2, n, 2 * k))
    x_free = np.ravel(free[:N])
    G = np.vstack(forced[:N])
    P_f = 2 * solve_discrete_are(A, B, np.eye(2), np.eye(2))

    def cost_and_gradient(u):
        x = x_free + G @ u
        x_N = free[N] + forced[N] @ u
        cost = x @ x + u @ u + x_N @ P_f @ x_N
        gradient = 2 * (x @ G + u + x_N @ P_f @ forced[N])
        return cost, gradient

    cost, gradient = cost_and_gradient(u_plan)
    violation = np.maximum(abs(x_free + G @ u_plan) - 0.3, 0).sum()

    # The constraints on (u, slack) are |x| <= 0.3 + slack, |u| <= 1 and slack >= 0.
    A_ub = np.block([[G, -np.eye(n)], [-G, -np.eye(n)]])
    b_ub = np.r_[0.3 - x_free, 0.3 + x_free]
    bounds = [(-1, 1)] * n + [(0, None)] * n
    sum_of_slacks = np.r_[np.zeros(n), np.ones(n)]

    # The inputs of least violation do no better in cost / weight + violation.
    least_violation = linprog(sum_of_slacks, A_ub, b_ub, bounds=bounds)
    its_cost, _ = cost_and_gradient(least_violation.x[:n])
    assert violation <= least_violation.fun + (its_cost - cost) / weight + 1e-5

    # The cost is convex, so its tangent bounds what any plan with no more violation could save.
    A_ub = np.vstack([A_ub, sum_of_slacks])
    b_ub = np.r_[b_ub, violation + 1e-9]
    least_tangent = linprog(np.r_[gradient, np.zeros(n)], A_ub, b_ub, bounds=bounds)
    assert gradient @ u_plan - least_tangent.fun < 5e-3 * cost

    plant = Plant(lambda x, u, w: A @ x + B @ u, state)
    assert simulate(plant, controller, x0=x0, steps=5, setpoint=[0, 0]).ok.all()


def test_unreachable_terminal_set_gives_the_move_without_it_and_says_so():
    def move(level):
        model = lag_model(u_bounds=(-1, 1))
        return controller_of(model, 50, horizon=3, R=1e3, terminal_level=level).control(0)

    assert move(1e-3).status == "regulator: terminal set not reached"
    assert move(None).ok and move(1e-3).u == pytest.approx(move(None).u, abs=1e-8)


def test_a_soft_limit_outranks_an_automatic_terminal_set_but_not_a_given_level():
    matrices = [[0, 1], [0, 0]], [0, 1], [1, 0]
    model = Model.from_matrices(*matrices, continuous=True, dt=0.1, u_bounds=(-20, 20))
    model = model.with_disturbances(inputs=[0])
    soft = SoftConstraint.on_states(model, (None, [None, 1]), backoff=0.05)
    controller = controller_of(model, R=0.1, soft=soft)

    move = controller.retuned().control(5)
    assert move.plan.x[:-1, 1].max() == pytest.approx(1) and "set not reached" in move.status

    level = controller.terminal_ingredients(move.target).c_f
    move = controller.retuned(terminal_level=level).control(5)
    assert move.plan.x[:-1, 1].max() > 4 and move.ok


def test_target_on_a_bound_has_no_terminal_set_and_says_so():
    move = controller_of(lag_model(u_bounds=(0, 1))).control(1)
    assert move.target.reachable and move.u == pytest.approx(1)
    assert move.status == "regulator: no terminal set at this target"


# ofmpc: the controller, on cases from practice ===================================================


@slow
@ESTIMATORS
def test_input_penalty_leaves_no_offset_and_there_is_no_dead_band(kind):
    controller = controller_of(lag_model(), estimator=kind, R=10)
    run = simulate(WRONG_LAG, controller, x0=0, steps=250, setpoint=1)
    assert_allclose([run.y[-1], run.u[-1], run.d_hat[-1]], [[1], [5 / 12], [7 / 12]], 0, 1e-8)
    more = simulate(WRONG_LAG, controller, x0=run.x[-1], steps=80, setpoint=1 + 1e-6)
    assert run.ok.all() and more.ok.all() and more.y[-1] == pytest.approx(1 + 1e-6, abs=1e-8)


def test_more_disturbances_than_measurements_are_refused():
    model = Model(lag, lambda x, u, d: x[:1], nx=2, nu=2, nd=2)
    with pytest.raises(ValueError, match="undetectable.*nd = 2, ny = 1"):
        controller_of(model)


def test_integrating_plant_refuses_an_output_disturbance_and_works_with_an_input_one():
    bare, plant = linear_model(1, 0.1, 1), Plant(lambda x, u, w: x + 0.1 * (u - 0.3), state)
    with pytest.raises(ValueError, match="undetectable.*use an input disturbance"):
        controller_of(bare.with_disturbances(outputs=[0])).control(1)
    controller = controller_of(bare.with_disturbances(at=(0, 0)))
    run = simulate(plant, controller, x0=0, steps=250, setpoint=1)
    assert_allclose([run.u[-1], run.y[-1]], [[0.3], [1]], atol=1e-7)


def test_unobservable_or_unweighted_unstable_state_is_refused():
    def first_move(C, Q):
        model = linear_model(np.diag([0.5, 1.1]), [[1], [1]], C).with_disturbances(outputs=[0])
        return controller_of(model, Q=Q).control(1)

    with pytest.raises(ValueError, match="does not show in y"):
        first_move([[1, 0]], 1)
    with pytest.raises(ValueError, match=r"\(A, Q\) is undetectable"):
        first_move([[1, 1]], [1, 0])


def test_setpoint_near_a_bound_is_reached():
    controller = controller_of(lag_model(u_bounds=(0, 1)))
    run = simulate(EXACT_LAG, controller, x0=0, steps=150, setpoint=0.01)
    assert run.ok.all() and run.y[-1] == pytest.approx(0.01, abs=1e-9)


def test_unreachable_setpoint_is_flagged_and_leaves_no_windup():
    controller = controller_of(lag_model(u_bounds=(0, 1)))
    with pytest.warns(UserWarning, match="200 of 200 samples are flagged.*unreachable"):
        run = simulate(EXACT_LAG, controller, x0=0, steps=200, setpoint=2)
    assert run.y[-1] == pytest.approx(1, abs=1e-8) and not controller.solve_target(2).reachable
    move = controller.control(0.5)
    assert move.ok and move.target.reachable and move.u < 0.5


@may_flag
def test_after_a_setpoint_beyond_a_peak_the_loop_returns_to_its_own_branch():
    """Van de Vusse's reactor: the yield peaks near u = 78, so lower yields have two inputs."""

    def F(x, u, d):
        return [(10 - x[0]) * u[0] - 50 * x[0] - 10 * x[0] ** 2, 50 * x[0] - (100 + u[0]) * x[1]]

    def h(x, u, d):
        return x[1:]

    bare = Model.from_ode(F, h, dt=0.004, nx=2, nu=1, u_bounds=(0, 200), vectorized=True)
    model = bare.with_disturbances(outputs=[0])
    controller = OffsetFreeMPC(model, EKF(model, x0=[2.5, 1]), horizon=10, u0=25)
    plant, r_sp = Plant.from_ode(F, h, dt=0.004), np.repeat([1.5, 1], [15, 35])
    run = simulate(plant, controller, x0=[2.5, 1], steps=50, setpoint=r_sp)
    assert run.u[14] == pytest.approx(77.5, abs=1) and not run.ok[:15].any()
    assert run.u[-1] == pytest.approx(25, abs=1e-3) and run.ok[20:].all()


def soft_lag(x0, **options):
    model = lag_model(**options)
    soft = SoftConstraint.on_outputs(model, (-INF, 1), weight=1e4, backoff=0.1)
    return controller_of(model, x0, soft=soft)


def test_start_outside_a_soft_limit_returns_at_full_effort():
    run = simulate(EXACT_LAG, soft_lag(2, u_bounds=(-1, 1)), x0=2, steps=8, setpoint=0)
    assert run.ok.all() and run.u[0] == pytest.approx(-1) and run.x[1] == pytest.approx(1.7)
    assert run.y[3] > 1 and np.all(run.y[4:] <= 1 + 1e-8)


@may_flag
@paper
def test_setpoint_beyond_a_soft_limit_settles_at_the_back_off():
    run = simulate(WRONG_LAG, soft_lag(0), x0=0, steps=200, setpoint=2)
    assert run.y[-1] == pytest.approx(0.9, abs=1e-7) and "unreachable" in run.status[-1]


def test_soft_limit_is_an_exact_penalty_where_the_unconstrained_loop_would_overshoot():
    A, B = np.array([[1, 0.3], [-0.3, 0.85]]), np.array([[0], [0.3]])
    model = linear_model(A, B, [[1, 0]]).with_disturbances(inputs=[0])
    plant = Plant(lambda x, u, w: A @ x + B @ u, lambda x, u, w: x[:1])
    soft = SoftConstraint(lambda u, y: y - 1.05, weight=1e3, backoff=0.02)

    def peak(soft):
        controller = controller_of(model, horizon=25, R=30, soft=soft, terminal_level=None)
        return simulate(plant, controller, x0=[0, 0], steps=30, setpoint=1).y.max()

    assert peak([]) > 1.3 and peak(soft) == pytest.approx(1.05, abs=1e-6)


def test_rate_limits_count_from_the_input_really_applied():
    controller = controller_of(lag_model(2), R=1e-4, du_max=[0.1, 0.5], terminal_level=None)
    first = controller.control([5, 5])
    controller.observe(first.u, [0, 0])
    second = controller.control([5, 5])
    controller.observe([-1, 0], [0.01, 0.05])
    third = controller.control([5, 5])
    assert_allclose([first.u, second.u, third.u], [[0.1, 0.5], [0.2, 1], [-0.9, 0.5]], atol=1e-8)
    assert first.ok and second.ok and third.ok


def test_bounds_have_priority_over_the_rate_limit_and_the_status_says_so():
    controller = controller_of(lag_model(u_bounds=(0, 1)), du_max=0.1, terminal_level=None)
    controller.observe(3, 0)
    move = controller.control(0.5)
    assert move.u == 1 and "rate limit broken" in move.status


@ESTIMATORS
def test_measured_disturbance_is_rejected_in_the_same_sample(kind):
    model = Model(lambda x, u, d, p: lag(x, u, d + p), state, nx=1, nu=1, nd=1, p0=0)
    p = 0.5 * (np.arange(12) >= 4)
    controller, signals = controller_of(model, 1, kind, u0=1), {"disturbance": p, "measured": p}
    run = simulate(Plant(lag, state), controller, x0=1, steps=12, setpoint=1, **signals)
    assert_allclose(np.hstack([run.u, run.y, run.d_hat]), np.c_[1 - p, 1 + 0 * p, 0 * p], atol=1e-8)
    with pytest.raises(ValueError, match="p must give the 1 measured"):
        controller.control(1)


@slow
@may_flag
@pytest.mark.parametrize("sqrt", [np.sqrt, math.sqrt])
@ESTIMATORS
def test_model_undefined_below_zero_is_controlled_from_just_above_zero(kind, sqrt):
    def F(x, u, d):
        return [u[0] + d[0] - 0.5 * sqrt(x[0])]

    model = Model.from_ode(F, state, dt=1, nx=1, nu=1, nd=1)
    controller = controller_of(model, 0.01, kind, horizon=5)  # u0 = 0 would empty the tank
    plant = Plant.from_ode(F, state, dt=1)
    run = simulate(plant, controller, x0=0.01, steps=40, setpoint=1, disturbance=0)
    assert_allclose([run.y[-1], run.u[-1]], [[1], [0.5]], atol=1e-5)
    with pytest.raises(ValueError, match=r"f must be finite at x = \[-1.\], u = \[0.\]"):
        controller_of(model, -1, kind)


@ESTIMATORS
@slow
@paper
def test_current_measurement_acts_one_sample_sooner(kind):
    def first_reaction(current):
        controller = controller_of(lag_model(), 0, kind, current_measurement=current)
        w = np.arange(200) >= 5
        run = simulate(
            Plant(lag, state), controller, x0=0, steps=200, setpoint=0, disturbance=1 * w
        )
        assert run.ok.all() and abs(run.y[-1]) < 1e-6
        return np.argmax(np.abs(run.u) > 1e-6)

    assert (first_reaction(True), first_reaction(False)) == (6, 7)


def random_well_posed_system(rng, nx, nu, slowest_pole):
    """A, B, C and Lemma 1's M1 of a square system, redrawn until it is well conditioned.

    It has no zero near 1, and its slowest mode is clearly controllable and observable.
    """
    while True:
        poles = np.r_[slowest_pole, rng.uniform(-0.5, 0.8, nx - 1)]
        V = np.linalg.qr(rng.normal(size=(nx, nx)))[0]
        A = V * poles @ V.T
        B = rng.normal(size=(nx, nu))
        C = rng.normal(size=(nu, nx))
        M1 = np.block([[A - np.eye(nx), B], [C, np.zeros((nu, nu))]])
        slowest_mode = V[:, 0]
        controllable = np.abs(slowest_mode @ B).max() > 0.3
        observable = np.abs(C @ slowest_mode).max() > 0.3
        if np.linalg.cond(M1) < 30 and controllable and observable:
            return A, B, C, M1


def random_linear_loop(seed):
    """A badly scaled stable, integrating or unstable plant, with a gain error and a load step.

    Returns the largest final offset relative to the output's scale, whether the inputs stayed
    within their bounds, and the run.
    """
    rng = np.random.default_rng(seed)
    nu = ny = rng.integers(1, 4)
    nx = rng.integers(nu, 7)
    A, B, C, M1 = random_well_posed_system(rng, nx, nu, slowest_pole=[0.9, 1, 1.05][seed % 3])
    x_scale = 10 ** rng.uniform(-5, 5, nx)
    u_scale = 10 ** rng.uniform(-5, 5, nu)
    y_scale = 10 ** rng.uniform(-5, 5, ny)
    r_sp = rng.normal(size=ny)
    load = rng.normal(0, 0.2, nu)
    gain = 1 + rng.uniform(-0.03, 0.03, nu)

    # The bounds are wide enough to hold the setpoint against the load.
    u_s = np.linalg.solve(M1, np.r_[np.zeros(nx), r_sp])[nx:]
    u_max = u_scale * (1.5 * np.abs(u_s) + 2 * np.abs(load) + 0.3)

    A = x_scale[:, None] * A / x_scale
    B = x_scale[:, None] * B / u_scale
    C = y_scale[:, None] * C / x_scale
    model = linear_model(A, B, C, u_bounds=(-u_max, u_max)).with_disturbances(inputs=range(nu))

    # Any 12 consecutive seeds give every combination of slowest pole, estimator and Q.
    kind = [EKF, functools.partial(MHE, horizon=nx + nu + 4)][seed // 3 % 2]
    estimator = kind(model, x0=0, Qw=x_scale**2, Qd=u_scale**2, Rv=y_scale**2)
    Q_on_states = np.diag(x_scale**-2)
    Q_on_outputs = C.T / y_scale**2 @ C
    Q = [Q_on_states, Q_on_outputs][seed // 6 % 2]
    controller = OffsetFreeMPC(model, estimator, horizon=8, Q=Q, R=u_scale**-2)

    plant = Plant(lambda x, u, w: A @ x + B @ (gain * u + w), lambda x, u, w: C @ x)
    signals = {"setpoint": r_sp * y_scale, "disturbance": lambda k: load * u_scale * (k >= 20)}
    run = simulate(plant, controller, x0=np.zeros(nx), steps=300, **signals)
    offset = np.abs(run.y[-1] / y_scale - r_sp).max()
    return offset, np.all(np.abs(run.u) <= u_max), run


@may_flag
@pytest.mark.parametrize("seed", sweep(range(int(os.getenv("OFMPC_RANDOM_PLANTS", 12))), 3))
@paper
def test_random_linear_plants_end_without_offset(seed):
    offset, within_bounds, run = random_linear_loop(seed)
    assert offset < 1e-6 and within_bounds and run.ok[-100:].all()


def test_impossible_structures_are_refused_and_doubtful_ones_warned_of():
    with pytest.raises(ValueError, match="no more references than inputs; got nr = 2, nu = 1"):
        controller_of(Model(lag, state, nx=2, nu=1, nd=2))
    with pytest.raises(ValueError, match="h must not depend on u"):
        controller_of(Model(lag, lag, nx=1, nu=1, nd=1), current_measurement=True)
    with pytest.raises(TypeError, match="estimator must have update, x and d"):
        OffsetFreeMPC(lag_model(), None, horizon=3)
    with pytest.raises(ValueError, match="estimator must be built on the controller's model"):
        OffsetFreeMPC(lag_model(), EKF(linear_model(0.9, 0.1, 1), x0=0), horizon=3)
    with pytest.warns(UserWarning, match=r"horizon \(1\) is too short.*Raise it to 2"):
        controller_of(lag_model(), 0, functools.partial(MHE, horizon=1)).control(1)
    with pytest.warns(UserWarning, match=r"fewer disturbances \(0\) than measurements \(1\)"):
        controller_of(linear_model(0.9, 0.1, 1))


# ofmpc: failures =================================================================================


class Faulty:
    """A nonlinear lag that fails in the way that its attribute `fault` names, if any."""

    FAULTS = {
        "nan": lambda x: x * NAN,
        "inf": lambda x: np.exp(1e4 + 0 * x),
        "overflow": lambda x: [math.exp(1e4)],
        "singular": lambda x: x,  # x+ = x, whatever the input
        "bug": lambda x: x[5],
    }
    fault = None

    def __call__(self, x, u, d):
        return self.FAULTS[self.fault](x) if self.fault else lag(x, u + 0.2 * np.sin(x), d)


def loop_with_a_fault(kind, inject, faulty=range(5, 9)):
    """The moves of a loop with a fault in the samples `faulty`, switched by `inject(f, on)`.

    It asserts that every input obeys its limits, and that the loop recovers afterwards.
    """
    f = Faulty()
    controller = controller_of(lag_model(1, f, u_bounds=(-1, 2)), 0, kind, horizon=6, du_max=0.3)
    x, u, moves = np.zeros(1), np.zeros(1), []
    for k in range(120):
        inject(f, k in faulty)
        move = controller.control(1)
        assert -1 <= move.u <= 2 and abs(move.u - u) <= 0.3 + 1e-12
        moves.append(move)
        u = move.u
        controller.observe(u, x)
        x = wrong_lag(x, u, 0)
    assert all(move.ok for move in moves[faulty.stop + 4 :]) and x == pytest.approx(1, abs=1e-3)
    return moves


def fault_within(monkeypatch, module, name, fault):
    """An `inject` for `loop_with_a_fault`: the model is faulty only while `module.name` runs."""
    solve = getattr(module, name)

    def inject(f, on):
        def with_fault(*args, **options):
            f.fault = fault
            try:
                return solve(*args, **options)
            finally:
                f.fault = None

        monkeypatch.setattr(module, name, with_fault if on else solve)

    return inject


@slow
@pytest.mark.parametrize("fault", ["nan", "inf", "overflow"])
@pytest.mark.parametrize(
    "part, name",
    [
        ("target", "solve_target"),
        ("terminal", "terminal_ingredients"),
        ("regulator", "solve_regulator"),
    ],
)
def test_a_failed_solve_follows_the_last_plan(monkeypatch, part, name, fault):
    moves = loop_with_a_fault(EKF, fault_within(monkeypatch, ofmpc, name, fault))
    assert {m.status for m in moves[5:9]} == {
        f"{part}: model not finite, so following the last plan"
    }
    assert_allclose([move.u for move in moves[5:9]], moves[4].plan.u[1:5])


@slow
@pytest.mark.parametrize("fault", ["nan", "overflow"])
@pytest.mark.parametrize("kind, name", [(EKF, "kalman_prediction"), (MHE_3, "gauss_newton")])
def test_a_failed_estimate_is_flagged(monkeypatch, kind, name, fault):
    moves = loop_with_a_fault(kind, fault_within(monkeypatch, estimators, name, fault))
    assert all("estimator: model not finite" in move.status for move in moves[6:10])


def test_without_a_stabilising_law_the_loop_goes_on_and_says_so(monkeypatch):
    moves = loop_with_a_fault(
        EKF, fault_within(monkeypatch, ofmpc, "terminal_ingredients", "singular")
    )
    assert {move.status for move in moves[5:9]} == {"terminal: no stabilising law at the target"}
    assert all(np.isfinite(move.plan.cost) for move in moves)


@slow
@pytest.mark.parametrize(
    "module, routine, part",
    [(_solvers.lapack, "dpbsv", "estimator"), (np.linalg, "cholesky", "regulator")],
)
def test_a_failed_factorisation_is_flagged(monkeypatch, module, routine, part):
    healthy = getattr(module, routine)

    def broken(matrix, *args, **options):
        return healthy(-matrix, *args, **options)  # -matrix is not positive definite

    moves = loop_with_a_fault(
        MHE_3, lambda f, on: monkeypatch.setattr(module, routine, broken if on else healthy)
    )
    assert all(f"{part}: singular linearisation" in move.status for move in moves[6:9])


@pytest.mark.parametrize(
    "module, limit, status",
    [
        (_solvers, "MAX_MHE_ITERATIONS", "estimator: not converged"),
        (_solvers, "MAX_SSTP_RUNS", "target: not converged"),
    ],
)
def test_an_iteration_limit_is_flagged(monkeypatch, module, limit, status):
    def inject(f, on):
        monkeypatch.undo()
        if on:
            monkeypatch.setattr(module, limit, 0)

    moves = loop_with_a_fault(MHE_PRIOR, inject)
    assert all(status in move.status for move in moves[6:9])


@ESTIMATORS
@pytest.mark.parametrize("faulty", [range(0, 4), range(5, 25)], ids=["at the start", "prolonged"])
@slow
def test_with_no_plan_left_the_input_is_held(kind, faulty):
    moves = loop_with_a_fault(kind, lambda f, on: setattr(f, "fault", on and "nan"), faulty)
    assert not any(moves[k].ok for k in faulty)
    last, before = moves[faulty[-1]], moves[faulty[-2]]
    assert last.status.endswith("so holding the last input") and last.u == before.u


@ESTIMATORS
@slow
def test_after_a_fault_the_moves_are_a_healthy_controllers(kind):
    moves = loop_with_a_fault(kind, lambda f, on: setattr(f, "fault", on and "nan"))
    assert not any(move.ok for move in moves[5:9])
    model = lag_model(1, Faulty(), u_bounds=(-1, 2))
    for before, move in zip(moves[8:12], moves[9:13], strict=True):
        estimator = FixedEstimator(move.x_hat, move.d_hat)
        healthy = OffsetFreeMPC(model, estimator, horizon=6, Q=1, R=1, du_max=0.3, u0=before.u)
        assert healthy.control(1).u == pytest.approx(move.u, abs=1e-6)


def test_a_users_estimator_that_fails_is_flagged():
    controller = OffsetFreeMPC(lag_model(), FixedEstimator(0, 0), horizon=3, u0=0.5)
    controller.estimator.x[0] = NAN
    move = controller.control(1)
    assert move.u == 0.5 and move.status.startswith("estimator: estimate not finite")


def test_a_bug_in_the_model_surfaces_with_its_own_traceback():
    f = Faulty()
    controller = controller_of(lag_model(1, f), 0, MHE_3)
    f.fault = "bug"
    for call in (lambda: controller.control(1), lambda: controller.observe(0, 0)):
        with pytest.raises(IndexError) as caught:
            call()
        assert caught.traceback[-1].name == "<lambda>"


@pytest.mark.parametrize("seed", range(6))
def test_readings_of_1e200_leave_a_finite_move_with_a_spare_input_and_a_soft_limit(seed):
    """The states must be coupled: with a diagonal A, these draws do not reach the overflow."""
    rng = np.random.default_rng(seed)
    A = np.diag(rng.uniform(0.5, 0.95, 2)) + [[0, 0], [0.1, 0]]
    B = rng.normal(size=(2, 3))
    C = rng.normal(size=(1, 2))
    model = Model.from_matrices(A, B, C, u_bounds=(-1, 1)).with_disturbances(inputs=[0])
    soft = SoftConstraint.on_outputs(model, (-1, 1), backoff=0.1)
    controller = OffsetFreeMPC(
        model, EKF(model, x0=0), soft=soft, current_measurement=True, horizon=3
    )

    moves = []
    for y in [0, 1e200, 1e200, 1e200, 0]:
        moves.append(controller.control(0.1, y=y))
        controller.observe(moves[-1].u, y)
    assert all(np.all(np.abs(move.u) <= 1) for move in moves) and not moves[3].ok


def test_an_error_of_the_linear_algebra_in_a_solve_is_a_status(monkeypatch):
    def fails(*arguments, **options):
        raise np.linalg.LinAlgError("SVD did not converge")

    controller = controller_of(lag_model(u_bounds=(-1, 1)), 50)
    monkeypatch.setattr(_solvers, "lsq_linear", fails)
    move = controller.control(5)
    assert abs(move.u) <= 1 and not move.ok


def test_a_setpoint_on_a_speed_alone_is_refused_with_the_advice_to_drop_the_position():
    A, B = [[1, 0.1], [0, 0.9]], [0, 0.1]
    model = Model.from_matrices(A, B, np.eye(2), g=lambda u, y: y[1:], u_bounds=(-5, 5))
    advice = "no steady state.*position.*Leave it out of the model"
    with pytest.raises(ValueError, match=advice):
        OffsetFreeMPC.tuned(model, **SPEC)

    by_hand = controller_of(model.with_disturbances(outputs=[1], inputs=[0]), Q=[0, 1])
    assert re.search(advice, check(by_hand, [1]).conditions["M1"].remedy)
    with pytest.raises(ValueError, match=advice):
        by_hand.control(1)


# ofmpc: where we depart from the paper ===========================================================


def room(x, u, d, p):
    """A room's next temperature, with heating u and outside temperature p."""
    return x + 0.1 * (p - x) + u + d


def room_controller(limits, backoff, g=None, **options):
    model = Model(room, state, nx=1, nu=1, nd=1, p0=5, u_bounds=(0, 4), g=g, vectorized=True)
    soft = SoftConstraint.on_outputs(model, limits, weight=1e4, backoff=backoff)
    return controller_of(model, 21, soft=soft, u0=1.6, **options)


def heat(controller, outside, **options):
    plant = Plant(lambda x, u, w: room(x, u, 0, w), state)
    signals = {"disturbance": outside, "measured": outside, "steps": len(outside)}
    return simulate(plant, controller, x0=21, **signals, **options)


@may_flag
def test_an_infeasible_soft_limit_is_relaxed_in_the_sstp_and_the_heater_goes_off():
    run = heat(room_controller((-INF, 24), 0.2), np.repeat([5, 25], [5, 95]), setpoint=21)
    assert run.ok[:5].all() and all("unreachable" in status for status in run.status[5:])
    assert_allclose(run.u[5:], 0, atol=1e-9)
    assert run.y[-1] == pytest.approx(25, abs=1e-3)


@may_flag
def test_limits_without_a_setpoint_are_zone_control():
    controller = room_controller((20, 24), 0.2, g=lambda u, y: [], u_sp=0)
    run = heat(controller, np.repeat([5, 22], 60), setpoint=())
    assert_allclose([run.y[59], run.u[59], run.u[-1]], [[20.2], [1.52], [0]], atol=1e-6)
    assert run.ok[:60].all() and run.y[-1] == pytest.approx(22, abs=1e-2)


@pytest.mark.parametrize("kind", [EKF, MHE_3])
def test_an_overloaded_integrator_gets_the_least_steady_state_residual_and_recovers(kind):
    model = Model(lambda x, u, d: x + 0.1 * (u - d), state, nx=1, nu=1, nd=1, u_bounds=(0, 1))
    estimator = kind(model, x0=1, d0=0.5, Qw=1e-6, Qd=1, Rv=1e-6)
    controller = OffsetFreeMPC(model, estimator, horizon=10, Q=1, R=0.1, u0=0.5)
    x, u, moves = drive(
        controller, lambda k, x, u: x + 0.1 * (u - (1.2 if 5 <= k < 30 else 0.5)), 1, 90, 1
    )
    assert_allclose(u[8:31], 1, atol=1e-9)
    assert all("least drift" in move.status for move in moves[8:31])
    assert moves[-1].ok and x[-1] == pytest.approx(1, abs=1e-5)


def test_an_input_with_equal_bounds_gives_the_moves_of_the_problem_without_it():
    def moves(model, u0):
        controller = controller_of(model, u0=u0, S=1)
        return drive(controller, lambda k, x, u: 0.9 * x + 0.1 * u[0] + 0.1, 0, 8, 1)[1:]

    alone = Model(lambda x, u, d: lag(x, u, 1), state, nx=1, nu=1, u_bounds=(-3, 3))
    u, fixed = moves(two_inputs(u_bounds=([-3, 0.5], [3, 0.5])), [0, 0.5])
    assert_allclose(u[:, :1], moves(alone.with_disturbances(outputs=[0]), 0)[0], atol=1e-7)
    assert np.all(u[:, 1] == 0.5) and all(move.ok for move in fixed)


# ofmpc: singular operating points and conserved quantities =======================================


def quaternion(restoring=0):
    """An attitude controller. With `restoring` = 0, the quaternion's norm is conserved."""

    def F(q, w, d):
        product = [-q[1:] @ w, *(q[0] * w + np.cross(q[1:], w))]
        return np.array(product) / 2 + restoring * (1 - q @ q) * q

    model = Model.from_ode(F, state, g=lambda u, y: y[1:], dt=0.1, nx=4, nu=3)
    return controller_of(model.with_disturbances(inputs=range(3)), [1, 0, 0, 0], Q=100)


@few_disturbances
@slow
def test_a_quaternions_norm_is_reported_as_a_conserved_quantity_at_any_setpoint():
    controller = quaternion()
    for r_sp in [(0, 0.2, 0.3), *np.random.default_rng(0).uniform(-0.5, 0.5, (8, 3))]:
        move = controller.retuned().control(r_sp)
        assert np.isfinite(move.u).all() and "conserved quantity" in move.status
    assert "terminal:" not in quaternion(restoring=1).control([0, 0.2, 0.3]).status


def test_a_conserved_quantity_is_named_and_the_guides_remedy_works():
    def model(restoring):
        def F(q, u, d):
            return u * np.array([-q[1], q[0]]) + restoring * (1 - q @ q) * q

        return Model.from_ode(F, last_state, dt=0.1, nx=2, nu=1, u_bounds=(-1, 1))

    spec = SPEC | {"x0": [1, 0]}
    with pytest.raises(ValueError, match="conserved quantity"):
        OffsetFreeMPC.tuned(model(0), **spec)
    by_hand = controller_of(model(0).with_disturbances(inputs=[0]), [1, 0])
    assert "conserved quantity" in by_hand.control(0.6).status + str(check(by_hand, [0.6]))
    assert "conserved quantity" in check(by_hand, [0.6]).conditions["terminal"].remedy

    circle = model(0)
    x, _, _ = drive(
        OffsetFreeMPC.tuned(model(1), **spec),
        lambda k, x, u: circle.step(x, u, u[:0]),
        [1, 0],
        60,
        0.6,
        lambda k, x: x[1],
    )
    assert_allclose(x[-1], [0.8, 0.6], atol=1e-3)


@may_flag
@pytest.mark.parametrize("where", [None, "outputs", "inputs"])
@slow
def test_a_loop_that_starts_in_a_dead_zone_reaches_its_setpoint(where):
    def f(x, u, d):
        return x + 0.02 * (5 - x) + 0.8 * np.maximum(u - 0.2, 0)

    model = Model(f, state, nx=1, nu=1, u_bounds=(0, 1), vectorized=True)
    model = model.with_disturbances(**{where: [0]}) if where else model
    tuned = OffsetFreeMPC.tuned(model, x0=18, u0=0, tolerance=0.5, noise=0.05)
    for controller in [tuned, controller_of(tuned.model, 18)]:
        run = simulate(
            Plant(f, state), controller, x0=18, steps=80, setpoint=lambda k: 4 if k < 3 else 21
        )
        assert run.u[-1] == pytest.approx(0.6, abs=1e-3)


@pytest.mark.parametrize(
    "curve", [lambda x, u: 20 * x * u, lambda x, u: 5 * x**2], ids=["bilinear", "quadratic"]
)
def test_a_model_whose_step_response_diverges_is_tuned_at_its_initial_point(curve):
    def f(x, u, d):
        return 0.9 * x + u + curve(x, u)

    model = Model(f, state, nx=1, nu=1, u_bounds=(-1, 1), vectorized=True)
    controller = OffsetFreeMPC.tuned(model, x0=0, u0=0, tolerance=0.01, noise=0.001)
    assert "no effect" not in str(controller)
    run = simulate(Plant(f, state), controller, x0=0, steps=60, setpoint=0.02)
    assert run.y[-1] == pytest.approx(0.02, abs=1e-5)


def test_a_loop_crosses_a_dead_band_to_a_setpoint_of_the_other_sign():
    def f(x, u, d):
        return 0.8 * x + 0.2 * (u - np.clip(u, -0.1, 0.1))

    model = Model(f, state, nx=1, nu=1, u_bounds=(-1, 1), vectorized=True)
    controller = OffsetFreeMPC.tuned(model, x0=0, u0=0, tolerance=0.01, noise=0.001)
    run = simulate(Plant(f, state), controller, x0=0, steps=60, setpoint=np.repeat([0.4, -0.1], 30))
    assert run.ok.all() and run.u[-1] == pytest.approx(-0.2, abs=1e-4)
    assert controller.solve_target(-5).u == pytest.approx(-1)


def test_a_gain_near_zero_at_the_start_is_not_mistaken_for_a_diverging_step_response():
    def f(x, u, d):
        return [0.9 * x[0] + 0.1 * u[0], 0.9 * x[1] + 0.1 * x[0] ** 2]

    def h(x, u, d):
        return x[1:]

    model, x0 = Model(f, h, nx=2, nu=1, u_bounds=(0, 1), vectorized=True), [3e-4, 9e-8]
    controller = OffsetFreeMPC.tuned(model, x0=x0, u0=3e-4, tolerance=0.01, noise=0.001)
    assert "no effect" in str(controller)
    run = simulate(Plant(f, h), controller, x0=x0, steps=60, setpoint=0.3)
    assert run.y[-1] == pytest.approx(0.3, abs=1e-3)


def propofol():
    """Schnider's compartment model, in minutes. The last state sets the depth of anaesthesia."""

    def F(x, u, d):
        exchange = 1.29 * (x[0] - x[1]), 0.836 * (x[0] - x[2])
        central = (u[0] - 1.89 * x[0] - sum(exchange)) / 4.27
        return [central, exchange[0] / 18.9, exchange[1] / 238, 0.456 * (x[0] - x[3])]

    def h(x, u, d):
        return 100 / (1 + (np.maximum(x[3:], 0) / 4.93) ** 2.4)

    return Model.from_ode(
        F, h, dt=1 / 12, nx=4, nu=1, u_bounds=(0, 200), x_bounds=(0, 50), vectorized=True
    )


def test_the_sstp_is_solved_from_a_start_where_the_outputs_gradient_is_zero():
    controller = OffsetFreeMPC.tuned(propofol(), x0=0, u0=0, tolerance=10, noise=3, Q=[0, 0, 0, 1])
    move = controller.control(50)
    assert move.target.reachable and move.target.x == pytest.approx([4.93] * 4) and move.u > 0


def test_a_parked_car_gets_a_flagged_move_and_steers_once_it_rolls():
    F, options = car()
    model = Model.from_ode(F, state, p0=5, **options)
    tuned = OffsetFreeMPC.tuned(model, x0=0, u0=0, tolerance=0.1, noise=0.02)
    for controller in [tuned, controller_of(tuned.model, terminal_level=None)]:
        parked = controller.control(1, p=0)
        assert not parked.ok and abs(parked.u) <= 0.6 and "conserved" not in parked.status
        controller.observe(parked.u, [0, 0])
        assert controller.control(1, p=5).ok and controller.control(1, p=5).u > 0


# ofmpc: a move with status "ok" obeys Theorem 4 ==================================================


def rate_limited():
    return linear_model(1, 1, 1), [5], {"du_max": 0.1}


def limit_on_an_unweighted_state():
    model = linear_model(np.diag([0.9, 0.95]), [[1], [1]], np.eye(2), g=lambda u, y: y[:1])
    soft = SoftConstraint.on_outputs(model, (-INF, [INF, 1]), weight=50, backoff=0.1)
    return model, [0.1, 4], {"Q": [1, 0], "soft": soft, "horizon": 3, "R": 30}


def nonlinear_limit():
    soft = SoftConstraint(lambda u, y: y**2 - 1, weight=10, backoff=0.1)
    return linear_model(0.98, 0.1, 1), [4], {"soft": soft, "horizon": 3, "R": 1e3, "Q": 1e-2}


@may_flag
@few_disturbances
@pytest.mark.parametrize("case", [rate_limited, limit_on_an_unweighted_state, nonlinear_limit])
@paper
def test_every_ok_sample_of_an_exact_loop_obeys_theorem_4(case):
    model, x0, options = case()
    controller, plant = controller_of(model, x0, **options), Plant(model._f, model._h)
    assert 0 < controller.terminal_ingredients(controller.solve_target(0)).c_f < INF
    run = simulate(plant, controller, x0=x0, steps=40, setpoint=0)
    (decrease, stage), ok = stability.cost_decrease(run), run.ok[:-1]
    assert ok[-15:].all() and np.all(decrease[ok] >= stage[ok] * (1 - 1e-6) - 1e-12)


# ofmpc: retuning a running controller ============================================================


@slow
@ESTIMATORS
def test_retuned_is_bumpless_and_leaves_the_old_controller_unchanged(kind):
    old = controller_of(lag_model(), estimator=kind, S=1)
    x, u, _ = drive(old, lambda k, x, u: wrong_lag(x, u, 0), 0, 200, 1)
    before = pickle.dumps(old)
    new = old.retuned(Q=100, S=2, horizon=4, du_max=0.05, u_bounds=(0, 0.5))
    _, same, _ = drive(new, lambda k, x, u: wrong_lag(x, u, 0), x[-1], 3, 1)
    assert_allclose(same, u[-3:], atol=1e-6)
    _, higher, _ = drive(new, lambda k, x, u: wrong_lag(x, u, 0), x[-1], 3, 5)
    assert_allclose(higher[:, 0], [5 / 12 + 0.05, 0.5, 0.5], atol=1e-6)
    assert pickle.dumps(old) == before


def test_retuned_equals_a_controller_built_that_way():
    model, options = lag_model(), {"R": 0.1, "S": 2, "horizon": 4}
    soft = SoftConstraint.on_outputs(model, (-INF, 1.5), weight=10, backoff=0.1)
    changed = controller_of(model, 2).retuned(soft=soft, **options)
    built = controller_of(model, 2, soft=soft, **options)
    assert_allclose(changed.control(1).plan.u, built.control(1).plan.u, 1e-9)
    with pytest.raises(TypeError, match="retuned takes any of .*; got N"):
        built.retuned(N=3)
    with pytest.raises(ValueError, match="R must be positive definite"):
        built.retuned(R=0)


def test_new_bounds_on_a_retuned_controller_leave_the_old_one_alone():
    old = controller_of(lag_model(u_bounds=(-3, 3)))
    old.retuned(R=5).model.u_bounds = (-0.01, 0.01)
    old.retuned(R=5).model.u_bounds[1][0] = 0.01
    assert old.control(1).u > 1


def test_assigning_a_new_estimator_is_bumpless():
    controller = controller_of(lag_model())
    x, u, _ = drive(controller, lambda k, x, u: wrong_lag(x, u, 0), 0, 100, 1)
    old = controller.estimator
    controller.estimator = EKF(controller.model, x0=old.x, d0=old.d, Qw=1, Qd=0, Rv=1)
    x, after, _ = drive(controller, lambda k, x, u: wrong_lag(x, u + (k > 2), 0), x[-1], 40, 1)
    assert after[0] == pytest.approx(u[-1]) and x[-1] > 1.1  # with Qd = 0, an offset remains


def test_input_bounds_take_effect_whether_assigned_or_edited_in_place():
    controller = controller_of(lag_model(u_bounds=(0, 5)))
    controller.control(1)
    controller.model.u_bounds = (0, 0.5)
    move = controller.control(1)
    assert move.target.u == pytest.approx(0.5) and move.plan.u.max() <= 0.5
    controller.model.u_bounds[1][0] = 0.25
    assert controller.control(1).plan.u.max() <= 0.25


NEW_VALUES = {"u_bounds": (0, 0.5), "x_bounds": (-9, 9), "d_bounds": (-9, 9), "horizon": 4}


@pytest.mark.parametrize("kind", [EKF, MHE_3], ids=["ekf", "mhe"])
def test_each_public_attribute_takes_a_new_value_or_refuses_it_and_stays_as_it_was(kind):
    model = lag_model(u_bounds=(-3, 3), dt=1)
    controller = controller_of(model, 0, kind)
    estimator, replacement = controller.estimator, EKF(model, x0=0.25)
    strays = ["u_bounds", "x_bounds", "Qd", "du_max", "speed", "weight"]
    values = NEW_VALUES | {"estimator": replacement, "status": "not converged"}

    accepted = set()
    soft = SoftConstraint.on_outputs(model, (0, 1), backoff=0)
    for owner in (model, estimator, controller, soft, pendulum()[1]):
        for name in {*dir(owner), *strays}:
            if name.startswith("_") or inspect.isroutine(getattr(owner, name, None)):
                continue
            before = pickle.dumps(owner)
            try:
                setattr(owner, name, values.get(name, getattr(owner, name, 1)))
                accepted.add(name)
            except AttributeError:
                assert pickle.dumps(owner) == before
    assert accepted - {"horizon"} == {"u_bounds", "status", "estimator"}

    move = controller.control(5)
    assert (move.u, move.x_hat) == pytest.approx((0.5, 0.25))
    assert ("horizon" in accepted) == (kind is MHE_3) == ("horizon=4" in str(estimator))
    assert "not converged" in OffsetFreeMPC(model, estimator, horizon=3).control(0.2).status


def test_a_refused_assignment_names_the_way_to_do_it():
    model = lag_model()
    model.x_bounds = (0, 5)  # no estimator relies on them yet
    controller = controller_of(model)
    assert controller.solve_target(9).x == pytest.approx(5)

    for owner, name in [(controller, "du_max"), (controller, "Qd"), (controller.estimator, "Qd")]:
        with pytest.raises(AttributeError, match=f"{name} cannot be assigned.*retuned"):
            setattr(owner, name, 0.1)
    with pytest.raises(AttributeError, match="x_bounds cannot be assigned. Build a new model"):
        model.x_bounds = (0, 9)
    with pytest.raises(ValueError, match="read-only"):
        model.x_bounds[1][0] = 9
    model.with_delay(1).x_bounds = (0, 9)  # that is a new model


def test_subclasses_of_the_controller_and_the_model_may_have_attributes_of_their_own():
    model = type("Mine", (Model,), {})(lag, state, nx=1, nu=1, nd=1)
    controller = type("Mine", (OffsetFreeMPC,), {})(model, EKF(model, x0=0), horizon=3)
    model.label, controller.N = "tank", 7
    assert (controller.retuned().model.label, controller.retuned().N) == ("tank", 7)
    with pytest.raises(AttributeError, match="R cannot be assigned"):
        controller.R = 1


def test_a_time_limit_gives_the_best_plan_so_far_and_says_so(monkeypatch):
    """The clock is replaced by a counter that advances one second each time that it is read."""
    ticks = iter(range(10**6))
    monkeypatch.setattr(_solvers.time, "perf_counter", lambda: next(ticks))
    base = controller_of(pendulum()[0], [PI, 0], horizon=20, R=1e-2, S=1e3, terminal_level=None)
    moves = [base.retuned(time_limit=limit).control(0) for limit in (0.5, 3.5, 1e4)]
    assert [move.status for move in moves] == ["regulator: out of time"] * 2 + ["ok"]
    assert moves[0].plan.cost > moves[1].plan.cost > moves[2].plan.cost
    assert all(np.abs(move.plan.u).max() <= 1 for move in moves)


def bare_lag():
    return Model.from_matrices(0.9, 0.1, 1, u_bounds=(0, 10))


@pytest.mark.parametrize(
    "build",
    sweep(
        [
            lambda model: OffsetFreeMPC.tuned(model, **SPEC).retuned(),
            lambda model: OffsetFreeMPC.tuned(model, **SPEC),
            lambda model: OffsetFreeMPC(model, EKF(model, x0=0), horizon=3).retuned().retuned(),
        ]
    ),
)
@few_disturbances
def test_input_bounds_follow_the_users_model_and_the_later_assignment_wins(build):
    model = bare_lag()
    controller = build(model)
    sibling, with_own = controller.retuned(), controller.retuned(u_bounds=(0, 7))
    own = controller.model

    def full_input(controller):
        return controller.control(100).target.u.round(6)

    model.u_bounds = (0, 2)
    assert "[2.0]" in str(controller) and controller.control(100).u == pytest.approx(2)
    own.u_bounds = (0, 3)
    assert (full_input(controller), full_input(sibling)) == (3, 2)
    model.u_bounds = (0, 2)  # the same value as before
    assert full_input(controller) == 2

    own.u_bounds = (0, 4)
    model.u_bounds = (0, 5)
    assert full_input(controller) == 5
    model.u_bounds = (0, 6)
    own.u_bounds = (0, 1)
    assert full_input(controller.retuned()) == full_input(controller) == 1
    model.u_bounds[1][0] = 8
    assert full_input(controller) == 8
    assert full_input(with_own) == full_input(with_own.retuned()) == 7


READINGS = {
    "str": str,
    "solve_target": lambda controller: controller.solve_target(1),
    "solve_regulator": lambda c: c.solve_regulator(0, 0, c.solve_target(0.3)),
    "check": lambda controller: check(controller, [0.3], plant=EXACT_LAG),
    "spectral_radius": lambda controller: spectral_radius(EXACT_LAG, controller, 0.3, []),
}


@pytest.mark.parametrize("read", READINGS.values(), ids=READINGS)
def test_reading_a_controller_sees_assigned_bounds_but_changes_nothing(read):
    controller = controller_of(lag_model(u_bounds=(-3, 3)))
    drive(controller, lambda k, x, u: lag(x, u, 0), 0, 3, 1)
    controller.model.u_bounds = (-0.5, 0.5)
    before = pickle.dumps(controller)

    read(controller)
    assert pickle.dumps(controller) == before
    assert controller.solve_target(1).u == pytest.approx(0.5)
    assert "spare input" not in str(READINGS["check"](controller))
    assert controller.control(1).u == pytest.approx(0.5)


# ofmpc: limits on states =========================================================================


def element_and_room(x, u, coupling):
    """An element x1 heats a room x2. With a coupling of 1, a steady state has x1 = 2 x2 = u."""
    return [0.7 * x[0] + 0.3 * u[0], 0.05 * coupling[0] * x[0] + 0.9 * x[1]]


def room_sensor(x, *others):
    return x[1:2]


def heated_room(delay=0, **options):
    """Returns a tuned controller that keeps the unmeasured element below 3, and the plant."""
    model = Model(
        lambda x, u, d: element_and_room(x, u, [1]), room_sensor, nx=2, nu=1, u_bounds=(0, 10)
    )
    model = model.with_delay(delay).with_disturbances(inputs=[0])
    soft = SoftConstraint.on_states(model, (None, [3, None]), backoff=0.2)
    spec = {"x0": [0, 0], "u0": 0, "tolerance": 0.01, "noise": 0.001, "soft": soft}
    controller = OffsetFreeMPC.tuned(model, **spec | options)
    return controller, Plant(element_and_room, room_sensor).with_delay(delay)


def room_run(controller, plant, setpoint, coupling=1, steps=70):
    x0 = np.zeros(controller.model.nx)
    return simulate(plant, controller, x0=x0, steps=steps, setpoint=setpoint, disturbance=coupling)


@may_flag
@pytest.mark.parametrize("delay", [0, 3])
def test_an_unmeasured_state_keeps_its_limit_which_outranks_the_setpoint(delay):
    controller, plant = heated_room(delay, setpoints=[1.2])
    unlimited = room_run(controller.retuned(soft=()), plant, 1.2, steps=15)
    assert unlimited.x[:, 0].max() > 3.2

    run = room_run(controller, plant, lambda k: 1.2 if k < 40 else 2, steps=110)
    assert run.x[:, 0].max() == pytest.approx(3, abs=1e-6)
    assert run.r[39] == pytest.approx(1.2, abs=1e-3) and set(run.status[:40]) == {"ok"}
    assert run.x[-1, :2] == pytest.approx([2.8, 1.4], abs=0.01) and "unreachable" in run.status[-1]


def test_a_wrong_model_breaks_a_state_limit_and_the_summary_and_the_plot_show_that():
    controller, plant = heated_room()
    run = room_run(controller.retuned(), plant, 1.2, coupling=0.7, steps=20)
    by_plant = run.x[:, 0].max() - 3
    by_estimate = round(max(run.x_hat[:, 0].max() - 3, 0), 9)
    assert by_plant > 0.3 > by_estimate
    expected = f"{by_plant:.3g} by the plant's state, and {by_estimate:.3g} by its estimate"
    assert f"upper limit on x1: worst violation {expected}" in str(run)

    element, room = run.plot(panels=["x"]).axes
    assert [line.get_ydata()[0] for line in element.lines][2:] == [pytest.approx(3)]
    assert len(room.lines) == 2

    slower = plant.with_delay(1)
    run = simulate(slower, controller, x0=[0, 0, 0], steps=3, setpoint=1, disturbance=1)
    assert "unknown by the plant's state" in str(run)


def test_a_setpoint_beyond_a_curved_limit_is_unreachable_in_every_sample():
    """SLSQP can stall just outside such a limit, which must not count as "not converged"."""

    def motor(x, u, d):  # the speed, and the winding's temperature
        return [
            x[0] + 0.1 * (u[0] + d[0] - x[0] ** 2),
            0.9 * x[1] + 0.1 * u[0] ** 2 * (1 + x[1] / 9),
        ]

    model = Model(
        motor, lambda x, u, d: x[:1], nx=2, nu=1, nd=1, u_bounds=(0, 2.5), vectorized=True
    )
    soft = SoftConstraint.on_states(model, (None, [None, 3]), backoff=0.1)
    estimator = FixedEstimator([1, 1], 0)
    controller = OffsetFreeMPC(model, estimator, horizon=2, u0=1, soft=soft, terminal_level=None)
    for d in np.random.default_rng(0).normal(0, 1e-3, 40):
        estimator.d[0] = d
        move = controller.control(2)
        assert move.status == "target: setpoint unreachable"
        assert move.target.u == pytest.approx(np.sqrt(2.9 / (1 + 2.9 / 9)))


def test_the_plot_of_many_states_includes_the_one_with_a_limit():
    model = Model.from_matrices(0.5 * np.eye(12), np.ones(12), np.ones(12))
    model = model.with_disturbances(inputs=[0])
    soft = SoftConstraint.on_states(model, (None, [None, 1, *[None] * 10]), backoff=0.1)
    plant = Plant(lambda x, u, w: 0.5 * x + u, lambda x, u, w: [x.sum()])
    run = simulate(plant, controller_of(model, soft=soft), x0=np.zeros(12), steps=3, setpoint=1)
    assert "x2" in [axes.get_ylabel() for axes in run.plot().axes]


def test_a_state_limit_gives_the_terminal_level_and_the_check_of_the_same_limit_on_an_output():
    model = Model.from_matrices(0.9, 0.1, 2).with_disturbances(inputs=[0])
    on_x = SoftConstraint.on_states(model, (-5, 1), backoff=0.1)
    on_y = SoftConstraint.on_outputs(model, (-10, 2), backoff=0.2)
    ours, twin = (controller_of(model, soft=soft) for soft in (on_x, on_y))
    level, twins_level = (c.terminal_ingredients(c.solve_target(1.5)).c_f for c in (ours, twin))
    assert level == pytest.approx(twins_level) and level < INF

    assert check(ours, setpoints=[1.5]).ok and not check(ours, setpoints=[1.9]).ok
    assert "a limit on a state" in str(check(ours, setpoints=[1.5]))


def test_limits_on_a_delayed_models_states_may_list_the_delayed_inputs_or_leave_them_out():
    bare = Model.from_matrices(0.9, 0.5, 1)  # at a steady state, x = 5 u
    model = bare.with_delay(2).with_disturbances(outputs=[0])

    def highest_steady_state(built_on, high):
        soft = SoftConstraint.on_states(built_on, (None, high), backoff=0.1)
        return controller_of(model, soft=soft).solve_target(9).x

    for built_on, high in [(bare, 1), (model, 1), (model, [1]), (model, [1, None, None])]:
        assert_allclose(highest_steady_state(built_on, high), [0.9, 0.18, 0.18])
    assert_allclose(highest_steady_state(model, [None, 1, None]), [4.5, 0.9, 0.9])

    floor = SoftConstraint.on_states(model, (1, None), backoff=0.1)  # not a floor for u
    assert controller_of(model, soft=floor).solve_target(2).reachable


@pytest.mark.parametrize(
    "bounds, backoff",
    [
        ((2, 1), 0),
        ((0, 1), 0.6),
        (None, 0),
        ((0, [1, 2, 3]), 0),
        ((0, NAN), 0),
        (3, 0),
        ((0, 1), -1),
    ],
)
def test_bad_limits_on_states_get_the_errors_of_limits_on_outputs(bounds, backoff):
    messages = []
    for build in (SoftConstraint.on_outputs, SoftConstraint.on_states):
        with pytest.raises(ValueError, match="bounds|backoff") as caught:
            build(lag_model(2), bounds, backoff=backoff)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


@pytest.mark.parametrize("build", [SoftConstraint.on_outputs, SoftConstraint.on_states])
def test_a_limit_built_on_a_larger_model_is_refused(build):
    with pytest.raises(ValueError, match="soft must be built on the controller's model"):
        controller_of(lag_model(2), soft=build(lag_model(3), (0, 1), backoff=0.1))


# ofmpc: restarting from saved numbers ============================================================


def restarted(controller, bare, u):
    """The controller's printed form, run with the saved estimate and the last input `u`."""
    ekf = controller.estimator
    saved = {"x0": ekf.x.tolist(), "d0": ekf.d.tolist(), "P0": ekf.P.tolist()}
    names = {
        "model": bare,
        "EKF": lambda *args, **options: EKF(*args, **options | saved),
        "OffsetFreeMPC": lambda *args, **options: OffsetFreeMPC(*args, **options | {"u0": u}),
    }
    exec(str(controller), names)
    return names["controller"]


def assert_restarts_at_each_sample(controller, bare, f, x, r_sp, read):
    """Both by `resume`, and by pasting the printed controller, as programs before it did."""
    fresh = controller.retuned()
    for _ in range(6):
        (_, x), (u,), _ = drive(controller, f, x, 1, r_sp, read)
        fresh.resume(**saved(controller, u))
        twins = [controller.retuned(), fresh, restarted(controller, bare, u)]
        ours, *theirs = (drive(twin, f, x, 12, r_sp, read)[1] for twin in twins)
        assert_allclose(theirs, [ours, ours], atol=1e-4)


@slow
def test_a_restart_keeps_the_spare_inputs_target_and_the_readings_of_a_very_wrong_model():
    bare = Model.from_matrices(0.9, [[0.1, 0.05]], 1, u_bounds=(-4, 4)).with_delay([0, 2])
    controller = OffsetFreeMPC.tuned(bare, x0=0, u0=0, tolerance=0.01, noise=1e-4, du_max=1)

    def f(k, x, u):
        return bare.step(x, [1.4, 1] * u, [])

    def read(k, x):
        return x[:1]

    # The first large innovation is rejected as an outlier. By the fourth, they are expected.
    states, _, _ = drive(controller, f, np.zeros(3), 3, 2, read)
    assert_restarts_at_each_sample(controller, bare, f, states[-1], 2, read)


def test_a_restart_is_exact_while_the_estimate_is_on_its_bound():
    bare = Model.from_matrices(1, 0.1, 1, u_bounds=(-1, 1), x_bounds=(0, 5))
    model = bare.with_disturbances(inputs=[0])
    controller = controller_of(model, 0.1, u0=-1, du_max=0.2)

    def f(k, x, u):  # a tank that runs empty before its pump can be reversed
        return np.maximum(x + 0.1 * u, 0)

    assert_restarts_at_each_sample(controller, model, f, 0.1, 0.2, lambda k, x: x)


def test_resume_takes_what_a_running_loop_took_and_refuses_the_rest():
    """The tanks are empty, where RK4 looks unstable, and the last input was beyond its bound."""
    controller = OffsetFreeMPC(
        model := guides_first_loop()["controller"].model, EKF(model, x0=[9, 9]), horizon=5, u0=4.5
    )
    underflowed = block_diag([[0, 1e-200], [1e-200, 1e-3]], 1, 1)
    controller.resume(x=[0, 0], d=[0, 0], u=10.02, P=underflowed)
    assert controller.control(0).u < 0.5
    assert_array_equal(controller.estimator.P, underflowed)

    with pytest.raises(ValueError, match="x must lie within its bounds"):
        controller.resume(x=[-1, 0], d=[0, 0], u=0)
    with pytest.raises(ValueError, match="P must be positive semidefinite"):
        controller.resume(x=[0, 0], d=[0, 0], u=0, P=block_diag([[0, 1], [1, 1]], 1, 1))
    own = OffsetFreeMPC(lag_model(), FixedEstimator(0, 0), horizon=3)
    with pytest.raises(TypeError, match="must be an MHE or an EKF; got FixedEstimator"):
        own.resume(x=0, d=0, u=0)
    with pytest.raises(TypeError, match="current_measurement=True.*must be an MHE or an EKF"):
        own.retuned(current_measurement=True)


@pytest.mark.parametrize("kind", [MHE_3, MHE_PRIOR, functools.partial(EKF, ramp=True)])
def test_any_estimator_resumes_at_a_steady_state_without_a_bump(kind):
    controller = controller_of(lag_model(), 0, kind, S=10)
    controller.observe(3, -2)
    controller.resume(x=1, d=7 / 12, u=5 / 12, P=[1, 2])
    _, u, _ = drive(controller, lambda k, x, u: wrong_lag(x, u, 0), 1, 6, 1)
    assert_allclose(u, 5 / 12, 1e-6)


def test_a_resumed_controller_keeps_the_substeps_that_tuned_chose():
    def F(x, u, d):
        return [(u[0] - x[0]) / 0.3, (x[0] - x[1]) / 10]

    model = Model.from_ode(F, last_state, dt=1, nx=2, nu=1, u_bounds=(-3, 3), vectorized=True)
    old, new = (OffsetFreeMPC.tuned(model, **SPEC) for _ in range(2))
    old.observe(1, 0)
    new.resume(**saved(old, 1))
    assert new.model.step([0, 0], 1, 0)[0] == pytest.approx(1 - np.exp(-1 / 0.3), 0.01)
    assert new.control(1).u == pytest.approx(old.control(1).u, 1e-9)


def test_the_ekfs_covariance_is_a_copy_and_converges_to_that_of_the_dare():
    A, C = np.array([[0.9, 0.1], [0, 1]]), np.array([[1.0, 0]])
    ekf = EKF(lag_model(), x0=0, Qw=1, Qd=2, Rv=3, P0=[[4, 1], [1, 5]])
    ekf.P[:] = 0
    assert_array_equal(ekf.P, [[4, 1], [1, 5]])
    for _ in range(200):
        ekf.update(0, 0)
    assert_allclose(ekf.P, solve_discrete_are(A.T, C.T, np.diag([1, 2]), 3), 1e-6)


def test_the_covariance_of_a_filter_with_a_sinusoid_is_that_of_x_and_the_whole_d():
    ekf = EKF(lag_model(), x0=0, P0=[1, 2, 3, 4], periods=[20])  # d = constant + sinusoid
    assert_allclose(ekf.P, np.diag([1, 2 + 3]))


# ofmpc: deadlines, and the work of one sample ====================================================


class CallClock:
    """Two tanks whose model counts its calls. That count serves as the time."""

    def __init__(self, monkeypatch):
        self.now = 0
        monkeypatch.setattr(_solvers.time, "perf_counter", lambda: self.now)
        self.model = Model.from_ode(
            self.F,
            state,
            g=lambda u, y: y[1:],
            dt=10,
            nx=2,
            nu=1,
            u_bounds=(0, 10),
            x_bounds=(0, 30),
            vectorized=True,
        )

    def F(self, x, u, d):
        self.now += 1
        upper, lower = 0.15 * np.sqrt(np.maximum(x, 0))
        return [0.1 * u[0] - upper, upper - lower]

    def tuned(self, limits, **options):
        soft = SoftConstraint.on_outputs(self.model, limits, backoff=0.5)
        spec = {"x0": [9, 9], "u0": 4.5, "tolerance": 0.3, "noise": 0.03}
        return OffsetFreeMPC.tuned(self.model, soft=soft, **spec | options)

    def loop(self, controller, steps, r_sp, read=lambda x: x):
        """Returns the moves, and the time of each. The plant's pump is 10% stronger."""
        x, moves, times = np.array([9.0, 9]), [], []
        for _ in range(steps):
            started = self.now
            moves.append(controller.control(r_sp))
            times.append(self.now - started)
            controller.observe(moves[-1].u, read(x))
            x = self.model.step(x, 1.1 * moves[-1].u, np.zeros(0))
        return moves, times


def stuck_at_30(x):
    return [30, x[1]]


def count_calls(monkeypatch, owner, name):
    """Returns a list that gains the arguments of each call."""
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or function(*a, **k))
    return calls


@slow
def test_a_time_limit_holds_with_a_ramp_model_and_an_unreachable_setpoint(monkeypatch):
    clock = CallClock(monkeypatch)
    controller = clock.tuned((-INF, [16, INF]), ramp=True, horizon=30)
    _, ordinary = clock.loop(controller.retuned(), 8, 9)
    limit = 5 * np.median(ordinary)

    steps = count_calls(monkeypatch, _solvers, "Shooting")
    moves, times = clock.loop(controller.retuned(time_limit=limit), 12, 17)
    assert max(times) < 2 * limit and len(steps) >= len(moves)
    assert "unreachable" in moves[-1].status and 15 < moves[-1].x_hat[0] < 16.1


def test_each_stage_of_a_ramp_relaxes_its_sstp_only_once(monkeypatch):
    clock = CallClock(monkeypatch)
    controller = clock.tuned((-INF, [16, INF]), ramp=True, horizon=10)
    clock.loop(controller, 4, 17)
    relaxations = count_calls(monkeypatch, _solvers, "lexicographic_relaxation")
    controller.control(17)
    assert 10 < len(relaxations) <= 12  # stages 0 to 10, and the sample before


@slow
def test_a_stuck_sensor_costs_a_few_runs_of_slsqp_and_keeps_a_time_limit(monkeypatch):
    clock = CallClock(monkeypatch)
    controller = clock.tuned((2, 16), du_max=1.5, horizon=30)
    _, ordinary = clock.loop(controller, 8, 9)

    limit = 5 * np.median(ordinary)
    _, times = clock.loop(controller.retuned(time_limit=limit), 6, 12, stuck_at_30)
    assert max(times) < 2 * limit

    runs = count_calls(monkeypatch, _solvers.Shooting, "solve")
    moves, times = clock.loop(controller, 3, 12, stuck_at_30)
    assert len(runs) < 8 and max(times) < 100 * np.median(ordinary)
    assert "regulator: not converged" in moves[-1].status


def test_a_deadline_within_a_gauss_newton_step_is_overrun_by_one_iteration_at_most(monkeypatch):
    """SLSQP begins an iteration with each gradient that it receives, and the clock counts those.
    So the deadline passes as the regulator's first iteration begins."""
    model = lag_model(4, u_bounds=(-1, 1))
    soft = SoftConstraint.on_outputs(model, (-1, 1), backoff=0.1)
    controller = controller_of(model, horizon=8, soft=soft, terminal_level=None, time_limit=0.5)
    controller.estimator = FixedEstimator([5, -5, 3, 2], [0] * 4)
    gradients = []

    def counting_minimize(cost, start, jac, **options):
        def gradient(v):
            value = jac(v)
            if len(v) >= 8 * 4:  # the SSTP has fewer variables
                gradients.append(value)
            return value

        return minimize(cost, start, jac=gradient, **options)

    monkeypatch.setattr(_solvers, "minimize", counting_minimize)
    monkeypatch.setattr(_solvers.time, "perf_counter", lambda: len(gradients))
    assert controller.control([0] * 4).status == "regulator: out of time"
    assert len(gradients) == 1


@pytest.mark.parametrize("warm", [False, True])
def test_past_its_deadline_the_regulator_takes_exactly_one_step(monkeypatch, warm):
    """SLSQP linearises the problem once at its start and once after each iteration."""
    model = lag_model(4, Faulty(), u_bounds=(-1, 1), vectorized=True)
    soft = SoftConstraint.on_outputs(model, (-1, 1), backoff=0.1)
    controller = controller_of(model, horizon=8, soft=soft, terminal_level=None, time_limit=0.5)
    controller.estimator = FixedEstimator([0] * 4, [0] * 4)
    if warm:
        controller.observe(controller.control([0] * 4).u, [0] * 4)
    controller.estimator.x[:] = [5, -5, 3, 2]

    monkeypatch.setattr(_solvers.time, "perf_counter", itertools.count().__next__)
    linearisations = count_calls(monkeypatch, ofmpc.Regulator, "linearise")
    move = controller.control([0] * 4)
    assert move.status == "regulator: out of time" and 1 <= len(linearisations) <= 2
    assert np.abs(move.plan.u).max() > 0.5


def test_the_regulators_iterations_in_one_sample_are_bounded_and_the_status_says_so(monkeypatch):
    monkeypatch.setattr(_solvers, "MAX_REGULATOR_ITERATIONS", 1, raising=False)
    controller = controller_of(pendulum()[0], [PI, 0], horizon=20, R=1e-2, S=1e2)
    assert controller.control(0).status == "regulator: not converged"


def test_the_deadline_reaches_the_mhes_correction_by_the_current_measurement(monkeypatch):
    model = pendulum()[0]
    options = {"current_measurement": True, "time_limit": 0.5}
    controller = controller_of(model, estimator=MHE_PRIOR, **options)
    controller.observe(0, 0)
    monkeypatch.setattr(_solvers.time, "perf_counter", itertools.count().__next__)
    assert controller.control(0, y=2).status.startswith("estimator: out of time")


# ofmpc: lookup tables, stiff ODEs, float32 and the host program ==================================


@ESTIMATORS
@pytest.mark.parametrize("r_sp", [0.9, 2])
@slow
def test_a_lookup_table_is_never_evaluated_beyond_the_input_bounds(kind, r_sp):
    table, evaluated = interp1d([0, 100], [0, 0.1]), []

    def f(x, u, d):
        evaluated.extend(u.ravel())
        return 0.9 * x + table(u)

    model = Model(f, state, nx=1, nu=1, u_bounds=(0, 100)).with_disturbances(outputs=[0])
    controller = controller_of(model, estimator=kind, R=1e-6)
    x, u, _ = drive(controller, lambda k, x, u: 0.9 * x + table(u), 0, 70, r_sp)
    assert 0 <= min(evaluated) and max(evaluated) == 100 == u[0]
    assert x[-1] == pytest.approx(min(r_sp, 1), abs=1e-3)


def test_a_lookup_table_of_u_plus_d_is_never_evaluated_beyond_its_range():
    table = interp1d([0, 100], [0, 0.1])
    model = lag_model(1, lambda x, u, d: 0.9 * x + table(u + d), u_bounds=(0, 100))
    x, _, moves = drive(
        controller_of(model, 0.5, u0=50, R=1e-3), lambda k, x, u: 0.9 * x + table(u), 0.5, 80, 0.6
    )
    assert all(move.ok for move in moves) and x[-1] == pytest.approx(0.6, abs=1e-4)


@pytest.mark.parametrize("lag_time, needed", [(0.35, 2), (0.001, 500)])
def test_unstable_rk4_is_refused_with_the_substeps_that_make_it_stable(lag_time, needed):
    def first_move(substeps):
        bare = Model.from_ode(
            lambda x, u, d: [(u[0] - x[0]) / lag_time, (x[0] - x[1]) / 10],
            lambda x, u, d: x[1:],
            dt=1,
            substeps=substeps,
            nx=2,
            nu=1,
            vectorized=True,
        )
        return controller_of(bare.with_disturbances(outputs=[0]), horizon=2).control(2)

    with pytest.raises(ValueError, match=r"RK4 is unstable.*substeps=(\d+)") as refusal:
        first_move(1)
    advised = int(re.search(r"substeps=(\d+)", str(refusal.value))[1])
    assert needed <= advised <= needed + 1 and first_move(advised).target.x == pytest.approx(2)


@ESTIMATORS
@slow
def test_a_model_in_float32_is_solved_with_about_as_many_calls(kind):
    def loop(precision):
        calls = []

        def f(x, u, d):
            calls.append(x.shape)
            x, u, d = (v.astype(precision) for v in (x, u, d))
            return lag(x, np.tanh(u) + 0.2 * np.sin(x), d)

        controller = controller_of(lag_model(1, f, u_bounds=(-2, 2)), estimator=kind)
        x, _, moves = drive(controller, lambda k, x, u: wrong_lag(x, np.tanh(u), 0), 0, 60, 0.7)
        return x, [move.status for move in moves], len(calls)

    (x, status, calls), (exact, _, usual) = loop(np.float32), loop(np.float64)
    assert set(status) == {"ok"} and calls < 2 * usual
    assert_allclose(x, exact, atol=2e-3)


def test_an_mhe_on_an_unobservable_model_warns_that_it_needs_a_prior():
    model = linear_model(np.diag([0.9, 0.5]), [[1], [1]], [[1, 0]]).with_disturbances(inputs=[0])
    with pytest.warns(UserWarning, match="No horizon lets the MHE.*Give it P0"):
        controller_of(model, 0, functools.partial(MHE, horizon=5)).control(1)


@ESTIMATORS
def test_a_sample_leaves_the_hosts_warning_filters_and_floating_point_state_alone(kind):
    """Any change to the warning filters, even if undone, makes a once-only warning repeat."""
    model = lag_model(2, u_bounds=(-1, 1), g=lambda u, y: y[:1] + y[1:])
    soft = SoftConstraint.on_outputs(model, (-INF, 0.9), weight=1e3, backoff=0.1)
    controller = controller_of(model, 2, kind, soft=soft, du_max=0.4)

    def samples(setting):
        own = controller.retuned()
        with np.errstate(all=setting):
            for r_sp in (1, 5, 1):
                warnings.warn("the host's own", stacklevel=1)
                own.observe(own.control(r_sp).u, [2, NAN])
                assert set(np.geterr().values()) == {setting}

    controller.control(1)  # lazy imports may change the filters, so trigger them first
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        samples("raise")
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(samples, ["raise", "warn"]))
    assert [str(warning.message) for warning in caught] == ["the host's own"]


# ofmpc: time-varying targets =====================================================================


@pytest.mark.parametrize("seed", range(4))
def test_the_plan_with_preview_equals_a_direct_least_squares_solution(seed):
    """Without constraints, the regulator of a linear model is linear least squares in u.

    The model is unstable, and its third input is a measured disturbance p. The previews of the
    setpoint are shorter than the horizon, as long, and longer.
    """
    rng = np.random.default_rng(seed)
    N, R, S = 7, 0.25, 4
    A = rng.normal(size=(3, 3))
    A *= 1.05 / np.abs(np.linalg.eigvals(A)).max()
    B = rng.normal(size=(3, 3))
    C = rng.normal(size=(2, 3))
    x0 = rng.normal(size=3)
    previewed_samples = [4, 8, 12, 1][seed]
    r_sp = rng.normal(size=(previewed_samples, 2))
    p = rng.normal(size=(6, 1))

    model = Model.from_matrices(A, B, C, p0=0).with_disturbances(inputs=[0, 1])
    controller = controller_of(model, x0, horizon=N, R=R, S=S, terminal_level=None)
    move = controller.control(r_sp, p=p)
    root_P_f = np.linalg.cholesky(controller.terminal_ingredients(move.target).P_f).T

    def over_the_horizon(rows):  # N + 1 rows, with the last one held if there are too few
        return rows[np.minimum(range(N + 1), len(rows) - 1)]

    r_sp, p = over_the_horizon(r_sp), over_the_horizon(p)

    # Each sample has its own target, which solves M1 (x_s, u_s) = (-B_p p, r_sp).
    B_u, B_p = B[:, :2], B[:, 2]
    M1 = np.block([[A - np.eye(3), B_u], [C, np.zeros((2, 2))]])
    targets = np.linalg.solve(M1, np.c_[-p * B_p, r_sp].T).T
    x_s, u_s = targets[:, :3], targets[:, 3:]

    def residuals(unknowns):
        u = unknowns.reshape(N, 2)
        x = [x0]
        for k in range(N):
            x.append(A @ x[-1] + B @ np.r_[u[k], p[k]])
        du = np.diff(u, axis=0, prepend=0)
        stages = np.hstack([x[:N] - x_s[:N], np.sqrt(R) * (u - u_s[:N]), np.sqrt(S) * du])
        terminal = root_P_f @ np.r_[x[N] - x_s[N], u[-1] - u_s[N]]
        return np.r_[stages.ravel(), terminal]

    # The residuals are affine in u, so unit steps give their Jacobian exactly.
    at_zero = residuals(np.zeros(2 * N))
    jacobian = np.transpose([residuals(step) - at_zero for step in np.eye(2 * N)])
    best = np.linalg.lstsq(jacobian, -at_zero, rcond=None)[0]
    assert move.ok and move.plan.cost == pytest.approx(np.sum(residuals(best) ** 2), 1e-8)
    assert_allclose(move.plan.u.ravel(), best, atol=1e-5)


def test_rows_that_do_not_change_give_the_papers_move_to_the_digit():
    assert_array_equal(pendulum_design().control([1] * 9).u, pendulum_design().control(1).u)


@pytest.mark.parametrize("kind", [EKF, functools.partial(MHE, horizon=14), MHE_PRIOR])
@pytest.mark.parametrize("S", [0, 2])
@slow
def test_ramps_and_sinusoids_at_the_input_leave_no_error_under_a_gain_error(kind, S):
    A, B = np.array([[0.8, 0.3], [0, 0.6]]), np.array([0, 1.0])
    model = Model.from_matrices(A, B, [1, 0]).with_disturbances(inputs=[0])
    estimator = kind(model, x0=0, Qw=1, Qd=0.1, Rv=1, ramp=True, periods=[9])
    controller = OffsetFreeMPC(model, estimator, horizon=6, Q=1, R=1, S=S)
    x, _, moves = drive(
        controller,
        lambda k, x, u: A @ x + B * (1.15 * u + 0.01 * k + np.sin(2 * PI * k / 9)),
        [0, 0],
        250,
        1,
        lambda k, x: x[0],
    )
    assert all(move.ok and not move.alerts for move in moves)
    assert np.abs(x[-20:, 0] - 1).max() < 1e-6 and estimator.d.shape == (1,)


def test_an_inactive_rate_limit_leaves_no_error_under_a_sinusoid():
    kind = functools.partial(EKF, periods=[25])
    controller = controller_of(lag_model(), 0, kind, horizon=3, du_max=50)
    x, _, _ = drive(controller, lambda k, x, u: lag(x, 1.2 * u, np.sin(2 * PI * k / 25)), 0, 220, 0)
    assert np.abs(x[-25:]).max() < 1e-6


def test_a_users_estimator_may_forecast_the_disturbance():
    class Forecaster(FixedEstimator):
        def d_forecast(self, samples):
            return np.sin(samples)[:, None]

    move = OffsetFreeMPC(
        lag_model(), Forecaster(0, 0), horizon=5, Q=1, R=1, S=1, u0=np.sin(1)
    ).control(0)
    assert_allclose(move.plan.u[:, 0], -np.sin(range(5)), atol=1e-8)


def test_an_unobservable_period_is_refused_and_a_short_window_warned_of():
    c, s = np.cos(2 * PI / 8), np.sin(2 * PI / 8)
    model = Model.from_matrices([[c, s], [-s, c]], [0, 1], [1, 0]).with_disturbances(outputs=[0])
    with pytest.raises(ValueError, match="period 8 does not show in y.*on an input"):
        controller_of(model, 0, functools.partial(EKF, periods=[8])).control(0)
    with pytest.raises(ValueError, match="periods must be distinct and longer than 2"):
        EKF(model, x0=0, periods=[2])
    with pytest.warns(UserWarning, match=r"horizon \(1\) is too short.*or give P0"):
        controller_of(lag_model(), 0, functools.partial(MHE, horizon=1)).control(0)


@may_flag
def test_a_cold_spell_that_the_heater_cannot_match_is_prepared_for():
    def coldest(preview):
        controller, x = room_controller((20, INF), 0.2, horizon=15), [21.0]
        outside = np.repeat([5, -30, 5], [15, 6, 30])
        for k in range(30):
            u = controller.control(21, p=outside[k : k + 1 + preview]).u
            controller.observe(u, x[-1])
            x.append(room(x[-1], u[0], 0, outside[k]))
        return min(x)

    assert coldest(0) < 16 and coldest(20) > 20 - 1e-6


# ofmpc: random nonlinear plants under faults =====================================================


class NonlinearLoop(NamedTuple):
    """A plant x+ = f(x, u, d, gain), its controller, and their scales and input limits."""

    f: Callable
    controller: OffsetFreeMPC
    x_scale: float
    u_scale: float
    u_max: float
    du_max: float


def random_nonlinear_loop(rng, seed):
    """A position with nonlinear dynamics, driven by a force that lags a cubic function of u.

    Any 12 consecutive seeds give every combination of a stable, integrating or unstable plant, the
    EKF or the MHE, and a given or a default P0.
    """
    growth_rate = [-0.6, 0, 0.3][seed % 3]
    kind = [EKF, functools.partial(MHE, horizon=8)][seed // 3 % 2]
    has_P0 = seed // 6 % 2 == 1

    force_gain, cubic_gain, actuator_rate = rng.uniform(0.3, 1, 3)
    x_scale, u_scale = 10 ** rng.uniform(-3, 3, 2)
    nonlinearities = [np.tanh, np.arcsinh, lambda x: 2 * np.sqrt(x + 4) - 4]  # the last: x >= -4
    nonlinearity = nonlinearities[rng.integers(3)]
    u_max = 2 * u_scale
    du_max = [INF, u_scale][rng.integers(2)]
    bounds = {"u_bounds": (-u_max, u_max)}
    if rng.random() < 0.5:
        bounds["x_bounds"] = ([-3.9 * x_scale, -INF], INF)

    def f(x, u, d, gain=1.0):  # one Euler step of 0.25
        position, force = x / x_scale
        command = (u[0] + d[0]) / u_scale
        steady_force = gain * command * (1 + 0.1 * cubic_gain * command**2)
        position_rate = growth_rate * nonlinearity(position) + force_gain * force
        force_rate = 3 * actuator_rate * (steady_force - force)
        return x + 0.25 * x_scale * np.array([position_rate, force_rate])

    model = Model(f, lambda x, u, d: x[:1], nx=2, nu=1, nd=1, vectorized=True, **bounds)
    Qw = Rv = (0.03 * x_scale) ** 2
    Qd = (0.05 * u_scale) ** 2
    P0 = [x_scale**2, x_scale**2, u_scale**2] if has_P0 else None
    estimator = kind(model, x0=0, Qw=Qw, Qd=Qd, Rv=Rv, P0=P0)
    weights = {"Q": [x_scale**-2, 0.01 * x_scale**-2], "R": 0.3 * u_scale**-2, "S": u_scale**-2}
    controller = OffsetFreeMPC(model, estimator, horizon=8, du_max=du_max, **weights)
    return NonlinearLoop(f, controller, x_scale, u_scale, u_max, du_max)


class Faults(NamedTuple):
    """Two faults, each of which begins when the position first exceeds its trigger."""

    kinds: np.ndarray
    triggers: np.ndarray  # in units of the position's scale
    durations: np.ndarray  # in samples
    sign: int  # the direction of either fault
    outlier: float  # the error of a false measurement, in units of the position's scale


def random_faults(rng, r_sp):
    """Faults that the position triggers on its way from 0 to the setpoint `r_sp`."""
    kinds = rng.choice(["outlier", "outage", "overload", "unreachable", "manual"], 2)
    triggers = r_sp * rng.uniform(0.1, 0.9, 2)
    durations = rng.integers(1, [10, 40])
    durations[kinds == "outlier"] = rng.integers(1, 4)
    sign = rng.choice([-1, 1])
    moderate_exponent = rng.uniform(-1, 5)
    huge_exponent = rng.uniform(5, 300)
    outlier = 10 ** rng.choice([moderate_exponent, huge_exponent])
    return Faults(kinds, triggers, durations, sign, outlier)


def faulty_nonlinear_loop(seed):
    """Run a random nonlinear loop with a gain error and a load through two faults.

    It asserts that each move obeys its limits. The outcome is "recovered" if the loop settles at
    its setpoint within 300 samples of the last fault. Otherwise it is "reported" if the last move
    has an alert or is flagged, and "silent" if not.
    """
    rng = np.random.default_rng(seed)
    f, controller, x_scale, u_scale, u_max, du_max = random_nonlinear_loop(rng, seed)
    gain = rng.uniform(0.9, 1.1)
    load = rng.uniform(-0.2, 0.2)
    r_sp = rng.uniform(0.5, 1)
    faults = random_faults(rng, r_sp)

    x, u = np.zeros(2), np.zeros(1)
    ages = np.zeros(2, int)  # how many samples ago each fault began, counting this one
    samples_without_fault = samples_settled = 0
    while samples_without_fault < 300 and samples_settled < 10:
        begun = (ages > 0) | (x[0] / x_scale > faults.triggers)
        ages += begun
        active = set(faults.kinds[begun & (ages <= faults.durations)])

        if "manual" in active:
            u = np.array([faults.sign * u_max / 2])
        else:
            setpoint = faults.sign * 100 if "unreachable" in active else r_sp
            move = controller.control(x_scale * setpoint)
            assert np.abs(move.u) <= u_max and np.abs(move.u - u) <= du_max * (1 + 1e-9)
            u = move.u

        y = x[0]
        if "outlier" in active:
            y += faults.sign * faults.outlier * x_scale
        if "outage" in active:
            y = NAN
        controller.observe(u, y)

        overload = 3 * faults.sign if "overload" in active else 0
        x = f(x, u, [u_scale * (load + overload)], gain)
        x[0] = np.clip(x[0], -3.8 * x_scale, 1e3 * x_scale)  # the plant's end stops

        samples_without_fault = 0 if active else samples_without_fault + 1
        settled = not active and move.ok and abs(x[0] / x_scale - r_sp) < 1e-2
        samples_settled = samples_settled + 1 if settled else 0

    if samples_settled:
        return "recovered"
    return "reported" if move.alerts or not move.ok else "silent"


# Seed 177 gives three outliers of 1e91 to an MHE with an arrival cost.
@pytest.mark.parametrize(
    "seed", sweep(sorted({*range(int(os.getenv("OFMPC_RANDOM_PLANTS", 12))), 177}), 3)
)
def test_after_any_fault_a_nonlinear_loop_recovers_or_reports_that_it_has_not(seed):
    unstable = seed % 3 == 2  # a fault can push an unstable plant out of its stabilisable region
    acceptable = {"recovered", "reported"} if unstable else {"recovered"}
    assert faulty_nonlinear_loop(seed) in acceptable


# ofmpc: an edit to an equation in the source reaches the closed loop =============================


@pytest.fixture
def edit(monkeypatch):
    """Change the text of one function, as a student would in an editor."""

    def apply(owner, name, old, new):
        function = getattr(owner, name)
        source = textwrap.dedent(inspect.getsource(function))
        assert source.count(old) == 1
        edited = {}
        exec(
            "from __future__ import annotations\n" + source.replace(old, new),
            function.__globals__,
            edited,
        )
        monkeypatch.setattr(owner, name, edited[name])

    return apply


def printed_edit(function):
    """The arguments of `edit`, from the method page's row for this function."""
    row = rf"\| `(\w+)\.([\w.]*{function})` \| `(.*?)` \| `(.*?)` \|"
    ((module, path, old, new),) = re.findall(row, PAGES["method.md"])
    *owners, name = path.split(".")
    return functools.reduce(getattr, owners, sys.modules[module]), name, old, new


def moves_and_radius(controller):
    radius = spectral_radius(WRONG_LAG, controller, 1, [])
    return np.r_[simulate(WRONG_LAG, controller, x0=0, steps=12, setpoint=1).u[:, 0], radius]


def test_a_term_added_to_the_stage_cost_reaches_the_moves_the_radius_and_the_tuning(edit):
    def results(Q):
        tuned = OffsetFreeMPC.tuned(lag_model(u_bounds=(-3, 3)), Q=Q, horizon=8, **SPEC)
        return np.r_[moves_and_radius(controller_of(lag_model(), Q=Q)), moves_and_radius(tuned)]

    before, expected = results(Q=1), results(Q=1 + 30**2)
    edit(ofmpc.StageCost, "residuals", "dx @ root(self.Q),", "dx @ root(self.Q), 30 * dx,")
    assert_allclose(results(Q=1), expected, atol=1e-3)
    assert np.abs(before - expected).max() > 1


def test_a_residual_in_the_input_equals_a_larger_r(edit):
    expected = moves_and_radius(controller_of(lag_model(), R=1 + 9))
    edit(*printed_edit("StageCost.residuals"))
    assert_allclose(moves_and_radius(controller_of(lag_model(), R=1)), expected, atol=1e-6)


def test_a_larger_soft_penalty_equals_a_larger_weight(edit):
    def plan(weight):
        model = lag_model()
        soft = SoftConstraint.on_outputs(model, (None, 1), backoff=0.1, weight=weight)
        return controller_of(model, 3, soft=soft, terminal_level=None).control(0).plan.u

    before, expected = plan(1), plan(10)
    edit(*printed_edit("soft_penalties"))
    assert_allclose(plan(1), expected, atol=1e-6)
    assert np.abs(before - expected).max() > 0.1


@pytest.mark.parametrize("level", ["auto", None, 1])
def test_without_a_terminal_cost_the_loop_runs_and_assumption_4_fails(edit, level):
    """On x+ = x + u with N = 2, only x(1) has a cost, so u(0) = -x / 2."""
    edit(*printed_edit("terminal_matrix"))
    model = linear_model(1, 1, 1).with_disturbances(inputs=[0])
    controller = controller_of(model, 1, horizon=2, terminal_level=level)
    for _ in range(2):
        assert controller.control(0).u == pytest.approx(-0.5)
    assert not check(controller, [0]).conditions["terminal"].holds
    assert stability.appendix_d_level(controller, [0]) == 0


def test_a_stage_cost_that_is_not_quadratic_is_refused(edit):
    edit(ofmpc.StageCost, "residuals", "dx @ root(self.Q),", "dx**2 @ root(self.Q),")
    with pytest.raises(ValueError, match="StageCost.residuals must be linear"):
        controller_of(lag_model()).control(1)


def test_a_term_added_to_the_sstps_cost_changes_the_steady_state_inputs(edit):
    """The least |u|^2 + 9 u1^2 with u1 + 2 u2 = 4.1 is at (0.1, 2)."""
    edit(*printed_edit("target_problem"))
    plant = Plant(lambda x, u, w: 0.9 * x + 0.1 * u[0] + 0.2 * u[1], state)
    run = simulate(plant, controller_of(two_inputs()), x0=0, steps=120, setpoint=4.1)
    assert_allclose(run.u[-1], [0.1, 2], atol=1e-5)


def test_a_change_to_the_sstps_constraints_changes_the_plants_steady_state(edit):
    edit(ofmpc, "target_problem", "g(u, y) - r_sp", "g(u, y) - r_sp - 0.25")
    x, _, _ = drive(controller_of(lag_model()), lambda k, x, u: lag(x, u, 0), 0, 120, 1)
    assert x[-1] == pytest.approx(1.25, abs=1e-5)


def test_the_terminal_costs_factor_sets_the_first_move(edit):
    edit(ofmpc, "terminal_matrix", "2 * P", "5 * P")
    P_f = 5 * (1 + np.sqrt(5)) / 2
    controller = controller_of(linear_model(1, 1, 1).with_disturbances(inputs=[0]), 1, horizon=1)
    assert controller.control(0).u == pytest.approx(-P_f / (1 + P_f))


def test_a_tighter_terminal_constraint_equals_a_lower_terminal_level(edit):
    def plan(level):
        return controller_of(lag_model(), 3, horizon=4, terminal_level=level).control(0).plan

    before, expected = plan(4), plan(1)
    edit(*printed_edit("terminal_constraint"))
    assert plan(4).status == "ok" and abs(before.u[0] - expected.u[0]) > 0.1
    assert_allclose(plan(4).u, expected.u, atol=1e-4)


def test_several_terminal_inequalities_hold_as_the_largest_of_them(edit):
    """The edit that the docstring of `terminal_constraint` prescribes in place of a vector."""

    def final_state():
        controller = controller_of(lag_model(), 3, horizon=4, terminal_level=100)
        plan = controller.control(0).plan
        assert plan.status == "ok"
        return plan.x[-1, 0]

    assert final_state() > 0.6
    box = "np.maximum(dz[..., 0] - 0.5, -dz[..., 0] - 0.5)"
    edit(ofmpc.Regulator, "terminal_constraint", "self.V_f(dz) - self.terminal.c_f", box)
    assert final_state() == pytest.approx(0.5, abs=1e-3)


def test_a_heavier_term_in_the_mhes_objective_equals_a_smaller_covariance(edit):
    def results(Rv):
        estimator = MHE(lag_model(), x0=0, horizon=6, Qw=0.1, Qd=1, Rv=Rv)
        return moves_and_radius(OffsetFreeMPC(lag_model(), estimator, horizon=5, Q=1, R=1))

    before, expected = results(Rv=1), results(Rv=1 / 25)
    edit(*printed_edit("measurement_residuals"))
    assert_allclose(results(Rv=1), expected, atol=1e-6)
    assert np.abs(before - expected).max() > 1e-3


@pytest.mark.parametrize("name, factor, pole", [("advance", 1, 0.9), ("kalman_gain", 0.5, 1)])
def test_a_change_to_the_noisy_model_or_the_gain_gives_the_filter_worked_by_hand(
    edit, name, factor, pole
):
    edit(*printed_edit(name))
    controller = controller_of(lag_model())
    run = simulate(WRONG_LAG, controller, x0=0, steps=20, setpoint=1)

    A, s, P = np.array([[0.9, 0.1], [0, pole]]), np.zeros(2), np.eye(2)
    for u, y in zip(run.u[:, 0], run.y[:, 0], strict=True):
        L = factor * P[:, 0] / (P[0, 0] + 1)  # a suboptimal L needs P in Joseph form
        s = A @ (s + L * (y - s[0])) + [0.1 * u, 0]
        I_LC = np.eye(2) - np.outer(L, [1, 0])
        P = A @ (I_LC @ P @ I_LC.T + np.outer(L, L)) @ A.T + np.eye(2)
    assert_allclose(np.r_[controller.estimator.x, controller.estimator.d], s, 1e-7)


def test_rk4_edited_into_eulers_method_has_eulers_step_and_stability_limit(edit):
    edit(*printed_edit("rk4"))

    def controller(dt):
        model = Model.from_ode(
            lambda x, u, d: u + d - x, state, dt=dt, substeps=1, nx=1, nu=1, nd=1
        )
        return controller_of(model)

    assert_allclose(moves_and_radius(controller(0.1)), moves_and_radius(controller_of(lag_model())))
    with pytest.raises(ValueError, match="RK4 is unstable"):  # Euler's limit is 2, and RK4's 2.785
        controller(2.4).control(1)


@pytest.mark.parametrize("change", [1e-2, 1e-4, 1e-6])
def test_slsqp_itself_moves_the_target_when_d_changes_a_little(change, monkeypatch):
    controller = pendulum_design()
    u_s = controller.control(1).target.u  # this is the next solve's warm start
    assert controller.solve_target(1, change).u == pytest.approx(u_s - change / 5, abs=1e-11)

    def idle(cost, start, *, method, **options):
        assert method == "SLSQP"
        return types.SimpleNamespace(x=start)

    monkeypatch.setattr(_solvers, "minimize", idle)
    assert controller.solve_target(1, change).u == pytest.approx(u_s, abs=1e-11)


def test_the_sum_that_the_regulator_shows_is_the_cost_of_its_plan(edit):
    before = controller_of(lag_model(), terminal_level=None).control(1).plan
    edit(ofmpc.Regulator, "V_N", "self.V_f(dz_N))", "self.V_f(dz_N) + 7)")
    after = controller_of(lag_model(), terminal_level=None).control(1).plan
    assert after.cost == pytest.approx(before.cost + 7)


@paper
def test_control_equals_the_sstp_then_the_regulator():
    controller = pendulum_design()
    target = controller.solve_target(1)
    plan = controller.solve_regulator(controller.estimator.x, 0, target)
    assert_array_equal(controller.control(1).plan.u, plan.u)


# ofmpc: things to read, and common slips =========================================================


KEYWORDS = list(inspect.signature(OffsetFreeMPC).parameters)[2:]


@may_flag
@draws(24, quick=4)
def test_a_controller_rebuilt_from_its_own_attributes_makes_the_same_moves(seed):
    """Weights that are given change the variables' scales, and so the solvers' rounding."""
    loop = RandomLoop(seed, stretch=100)
    old = loop.controller()
    kind = type(old.estimator)
    names = ["Qw", "Qd", "Rv", "P0"] + ["horizon"] * (kind is MHE)
    covariances = {name: getattr(old.estimator, name) for name in names}
    wild = 3 * 0.004 * loop.y.unit if loop.design == "tuned" else None
    estimator = kind(old.model, x0=old.estimator.x, d0=old.estimator.d, wild=wild, **covariances)
    new = OffsetFreeMPC(old.model, estimator, **{name: getattr(old, name) for name in KEYWORDS})
    assert_allclose(loop.u.own(loop.run(new).u.T), loop.u.own(loop.run(old).u.T), 0, 1e-4)


def test_the_settings_are_copies_of_the_values_in_force():
    model = lag_model(2, u_bounds=(1, 3))
    controller = OffsetFreeMPC(model, EKF(model, x0=0), horizon=4, Q=[1, 2], S=3)
    assert (controller.horizon, controller.terminal_level, controller.soft) == (4, "auto", ())
    assert (controller.y_sp, controller.tolerance, controller.time_limit) == (None, None, None)
    assert_array_equal([controller.Q, controller.S], [np.diag([1, 2]), 3 * np.eye(2)])
    assert_array_equal([controller.R, controller.Rs], [np.eye(2) / 4] * 2)  # 1 / range^2
    assert_array_equal(
        [controller.u0, controller.u_sp, controller.du_max], [[1, 1], [1, 1], [INF] * 2]
    )

    controller.R[:] = 0
    with pytest.raises(AttributeError, match="R cannot be assigned"):
        controller.R = 5
    assert controller.retuned(R=2 * controller.R).R[0, 0] == 0.5
    assert set(KEYWORDS) <= set(dir(controller)) and not hasattr(controller, "P0")

    model.u_bounds = (2, 6)  # a default follows the new bounds
    assert (controller.R[0, 0], controller.u0[0]) == (1 / 16, 2)


@pytest.mark.parametrize(
    "kind", [EKF, MHE_3, MHE_PRIOR, functools.partial(MHE_PRIOR, state_only=True)]
)
@pytest.mark.parametrize("dynamics", [{}, {"ramp": True, "periods": [9]}])
def test_an_estimators_covariances_can_be_given_back_to_its_constructor(kind, dynamics):
    if getattr(kind, "keywords", {}).get("state_only"):
        dynamics = {}
    old = kind(lag_model(2), x0=0, Rv=[2, 3], **dynamics)
    old.Rv[:] = 0
    assert_array_equal(old.Rv, np.diag([2, 3]))
    assert (old.P0 is None) == (kind is MHE_3 and not dynamics)

    covariances = {name: getattr(old, name) for name in ("Qw", "Qd", "Rv", "P0")}
    new = kind(lag_model(2), x0=0, **covariances, **dynamics)
    for y in np.random.default_rng(0).normal(size=(8, 2)):
        old.update([0, 0], y)
        new.update([0, 0], y)
    assert_array_equal([new.x, new.d], [old.x, old.d])


def test_a_subclass_keeps_its_own_attributes_of_the_same_names():
    class Logging(EKF):
        def __init__(self, model):
            self.Rv = "mine"
            super().__init__(model, x0=0)
            self.skipped = 0

    estimator = Logging(lag_model())
    estimator.update(0, 0.1)
    assert (estimator.Rv, estimator.skipped) == ("mine", 0)


@ESTIMATORS
def test_a_replayed_log_shows_its_dropout_and_its_outlier(kind):
    estimator = kind(lag_model(2), x0=1, Qw=1e-4, Qd=1e-4, Rv=1e-4, wild=0.03)
    assert np.isnan(estimator.innovation).all() and not estimator.skipped.any()

    seen = []
    for y in [[1, 1], [1, 1], [1, NAN], [-2, 1], [1.01, 1]]:
        estimator.update([1, 1], y)
        seen.append([estimator.innovation, estimator.skipped])
    innovations, skipped = np.swapaxes(seen, 0, 1)
    assert_allclose(innovations, [[0, 0], [0, 0], [0, NAN], [-3, 0], [0.01, 0]], atol=1e-6)
    assert np.argwhere(skipped).tolist() == [[3, 0]]


def test_linearised_gives_the_matrices_of_section_7_as_worked_by_hand():
    def f(x, u, d, p):
        return [x[0] * x[1] + p[0] * u[0], np.sin(x[1]) + 3 * d[0]]

    def h(x, u, d, p):
        return [x[0] ** 2 + 5 * u[0] + 7 * d[0]]

    model = Model(f, h, g=lambda u, y: 2 * y + u, nx=2, nu=1, nd=1, p0=[1])
    expected = {
        "A": [[0, 3], [0, 1]],
        "B": [[4], [0]],
        "B_d": [[0], [3]],
        "C": [[6, 0]],
        "D": [[5]],
        "C_d": [[7]],
        "H_u": [[1]],
        "H_y": [[2]],
        "M1": [[-1, 3, 4], [0, 0, 0], [12, 0, 11]],
        "M2": [[-1, 3, 0], [0, 0, 3], [6, 0, 7]],
    }
    linear = model.linearised([3, 0], 1, p=4)
    for name, matrix in expected.items():
        assert_allclose(getattr(linear, name), matrix, atol=1e-6)
    assert model.linearised([3, 0], 1, d=2).B[0] == pytest.approx(1)

    with pytest.raises(ValueError, match="x must.*2"):
        model.linearised([1, 2, 3], 1)
    with pytest.raises(ValueError, match="must be finite around"):
        lag_model(f=lambda x, u, d: np.sqrt(x)).linearised(-1, 0)


def test_each_object_has_a_short_repr_that_says_what_it_is():
    model, plant = pendulum()
    controller = pendulum_design()
    soft = SoftConstraint.on_outputs(model, (-1, 2), backoff=0.1)
    large = linear_model(np.eye(50) / 2, np.ones((50, 1)), np.eye(50))
    for shown, words in [
        (model, "x=(angle, velocity), u=(voltage)"),
        (large, "x=(x1, 48 more, x50)"),
        (plant, "w=(air resistance, gain error, torque, noise)"),
        (EXACT_LAG, "x+ = f(x, u, w)"),
        (controller, "horizon=20, estimator=MHE"),
        (controller.estimator, "MHE: x=[3.1416 0.    ]"),
        (EKF(large, x0=0), "status='ok'"),
        (soft, "y[0] <= 2, y[0] >= -1, backoff=[0.1, 0.1]"),
        (SoftConstraint(lambda u, y: y, weight=3, backoff=0), "weight=3"),
    ]:
        assert words in repr(shown) and len(repr(shown)) < 160


def test_a_report_shows_its_table_and_is_false_if_it_fails():
    controller = controller_of(lag_model(u_bounds=(-1, 1)))
    good, bad = check(controller, [0.5]), check(controller, [5])
    assert good and not bad
    assert repr(bad) == str(bad) and "FAILS" in repr(bad)


@pytest.mark.parametrize("current", [False, True])
def test_control_without_observe_draws_one_warning_and_its_remedies_draw_none(current):
    controller = controller_of(lag_model(), horizon=2, current_measurement=current)

    def control(k):
        return controller.control(1, y=[k] if current else None)

    with pytest.warns(UserWarning, match="observe.*solve_target and solve_regulator") as caught:
        for k in range(60):
            control(k)
    assert len(caught) == 1 and caught[0].filename == __file__

    controller = controller_of(lag_model(), 1, horizon=2, u0=1, current_measurement=current)
    for _ in range(30):  # at rest, the estimate never changes
        controller.solve_regulator(0, 0, controller.solve_target(2))
        control(1)
        controller.observe(control(1).u, 1)


def test_a_program_that_updates_the_estimator_itself_is_not_told_to_observe():
    controller, x = controller_of(lag_model(), horizon=2), np.zeros(1)
    for _ in range(60):
        u = controller.control(1).u
        controller.estimator.update(u, x)
        x = wrong_lag(x, u, [])
    assert x == pytest.approx(1, abs=0.01)


def test_a_second_run_says_that_its_controller_had_run_before():
    def build():
        return controller_of(lag_model(u_bounds=(0, 1)), terminal_level=None)

    def cell(controller):
        return lag_run(controller, steps=20, setpoint=0.9)

    controller = build()
    assert "before" not in str(cell(controller))
    with pytest.warns(UserWarning, match="unreachable.*had run before, for 20 samples"):
        again = cell(controller)
    assert "had run before" in str(again)

    fresh = build()  # the remedy
    first, second = (cell(fresh.retuned()) for _ in range(2))
    assert_array_equal(first.u, second.u)
    assert "before" not in str(second)


def test_each_remedy_for_too_few_disturbances_gives_a_loop_without_offset():
    def f(x, u, d):
        return [0.9 * x[0] + 0.1 * (u[0] + sum(d[:1])), 0.8 * x[1] + 0.2 * x[0]]

    options = {"nx": 2, "nu": 1, "g": lambda u, y: y[1:]}
    bare = Model(f, state, **options)
    with_offset_on_y2 = Model(f, lambda x, u, d: x + [0, d[1]], nd=2, **options)
    for model, remedy, mended in [
        (bare, "Add some with Model.with_dist", bare.with_disturbances(at=([0, 0], 0))),
        (
            bare.with_disturbances(inputs=[0]),
            "List 2",
            bare.with_disturbances(inputs=[0], outputs=[1]),
        ),
        (Model(f, state, nd=1, **options), "Raise nd to 2, and let h add", with_offset_on_y2),
    ]:
        with pytest.warns(UserWarning, match=f"fewer disturbances.*{remedy}"):
            controller_of(model)
        controller = controller_of(mended, horizon=3, Q=10, terminal_level=None)
        x, _, _ = drive(controller, lambda k, x, u: np.add(f(x, u, [1]), [0, 0.1]), [0, 0], 80, 1)
        assert x[-1, 1] == pytest.approx(1, abs=1e-3)


def test_bounds_in_scipys_form_are_refused_with_both_spellings():
    for pairs in [((0, 5), (0, 10)), [[0, 1], [0, 1]], [(0, 5), (0, 1)], [(0, None), (0, None)]]:
        with pytest.raises(ValueError, match="not a pair for each variable"):
            lag_model(2, u_bounds=pairs)
    with pytest.raises(ValueError, match=r"\[-1.0, 0.0\], \[1.0, 5.0\].*\[-1.0, 1.0\], \[0.0, 5.0"):
        lag_model(2, u_bounds=[(-1, 1), (0, 5)])
    assert_array_equal(lag_model(2, u_bounds=([0, 5], [0, 10])).u_bounds, [[0, 5], [0, 10]])

    for plain in [([0, 0], [1, 1]), ((0, 0), (1, 1)), [[0, 0], [1, 1]], [0, 1]]:
        assert_array_equal(lag_model(2, u_bounds=plain).u_bounds, [[0, 0], [1, 1]])
    for unambiguous in [[(0, -1), (1, 1)], [(0, 1), (1, 2)]]:
        assert_array_equal(lag_model(2, u_bounds=unambiguous).u_bounds, unambiguous)


@pytest.mark.parametrize("system, first_w", [(pendulum, "air resistance"), (cstr, "feed conc")])
def test_the_papers_plants_name_the_argument_of_a_wrong_length_and_its_entries(system, first_w):
    model, plant = system()
    x, w, first_x = [0.35, 0.65], [0, 0, 0, 0], model.names["x"][0]
    controller = controller_of(model, x, horizon=2, terminal_level=None)
    for call, message in [
        (
            lambda: lag_run(controller, plant, x0=x, disturbance=[1, 2]),
            f"disturbance=.*4.*{first_w}",
        ),
        (lambda: lag_run(controller, plant, x0=x), "disturbance=.*4 entries.*got 0"),
        (lambda: lag_run(controller, plant, x0=3, disturbance=w), f"x0 .*2 entries .{first_x}"),
        (lambda: lag_run(controller, plant, x0=[1, 1, 1], disturbance=w), "x0 .*got 3"),
        (lambda: spectral_radius(plant, controller, 0.65, [1, 2]), f"w .*4 entries .{first_w}"),
        (lambda: spectral_radius(plant, controller, 0.65, w, x0=[1, 1, 1]), "x0 .*got 3"),
        (lambda: plant.step(x, 0, [1]), "w .*got 1"),
        (lambda: plant.output(x, 0, [1, 2, 3]), "w .*got 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert_array_equal(plant.step(x, 0, [*w, 1]), plant.step(x, 0, w))  # the paper's w has five


def test_an_assigned_horizon_or_estimator_is_checked_and_shown_as_in_the_constructor():
    controller = controller_of(lag_model(), estimator=MHE_3)
    mhe = controller.estimator
    with pytest.raises(ValueError, match="horizon must"):
        mhe.horizon = 0
    mhe.horizon = 20
    assert "horizon=20" in str(mhe)

    with pytest.raises(ValueError, match="built on the controller's model"):
        controller.estimator = EKF(lag_model(2), x0=0)
    with pytest.raises(TypeError, match="must have update, x and d"):
        controller.estimator = "EKF"
    assert controller.estimator is mhe
    with pytest.warns(UserWarning, match="model differs"):
        controller.estimator = EKF(lag_model(f=lambda x, u, d: 0.5 * x + u + d), x0=0)
    controller.retuned().estimator = EKF(controller.model, x0=0)  # the remedy draws no warning


# closed_loop =====================================================================================


def test_a_signal_is_a_constant_an_array_or_a_function():
    def y(r, w):
        controller = controller_of(lag_model(2))
        plant = Plant(lag, state)
        return simulate(plant, controller, x0=[0, 0], steps=3, setpoint=r, disturbance=w).y

    assert_array_equal(y([1, 2], 0.5), y([[1, 2]] * 3, [0.5] * 3))
    assert_array_equal(y([1, 2], 0.5), y(lambda k: (1, 2), lambda k: 0.5))
    with pytest.raises(ValueError, match=r"setpoint must be .* 3 rows .* got shape \(4, 2\)"):
        y([[1, 2]] * 4, 0)
    with pytest.raises(ValueError, match=r"disturbance\(2\) must be finite"):
        y([1, 2], lambda k: [0, 0, NAN][k])


def test_a_plant_that_blows_up_keeps_the_samples_so_far_and_warns_once():
    plant = Plant(lambda x, u, w: x**3 + 2, state)
    controller = controller_of(lag_model(u_bounds=(0, 1)))
    with pytest.warns(UserWarning, match="plant is not finite at k = 8") as caught:
        run = simulate(plant, controller, x0=0, steps=50, setpoint=0.5)
    assert len(caught) == 1 and len(run.u) == len(run.r_sp) == 8
    assert np.all((run.u >= 0) & (run.u <= 1))


@may_flag
def test_csv_holds_every_digit_under_fixed_names(tmp_path):
    controller = controller_of(pendulum()[0], [PI, 0], horizon=2)
    run = simulate(
        pendulum()[1], controller, x0=[3, 0], steps=4, setpoint=0, disturbance=lambda k: [0] * 4
    )
    run.to_csv(tmp_path / "run.csv")
    header, *rows = csv.reader((tmp_path / "run.csv").read_text().splitlines())
    assert ",".join(header) == "k,r_sp1,r1,y1,u1,x1,x2,x_hat1,x_hat2,d_hat1,ok,status"
    columns = np.c_[range(4), run.r_sp, run.r, run.y, run.u, run.x, run.x_hat, run.d_hat, run.ok]
    assert_array_equal(np.array([row[:-1] for row in rows], float), columns)
    assert tuple(row[-1] for row in rows) == run.status and not run.ok.all()


@may_flag
def test_plot_uses_the_names_and_marks_flagged_samples(tmp_path):
    model = lag_model(u_bounds=(0, 1), names={"x": "a", "y": "b", "u": "c", "d": "e"})
    run = simulate(EXACT_LAG, controller_of(model), x0=0, steps=3, setpoint=[0.5, 2, 2])
    figure = run.plot(tmp_path / "run.png")
    assert [axes.get_ylabel() for axes in figure.axes] == ["b", "c", "e"]  # a is measured as b
    assert "flagged" in [text.get_text() for text in figure.legends[0].texts]
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def lag_run(controller=None, plant=EXACT_LAG, **options):
    options = {"x0": 0, "steps": 3, "setpoint": 1} | options
    return simulate(plant, controller or controller_of(lag_model()), **options)


def summary_of(r, r_sp, **fields):
    """The printed lines of a `Run` with the single reference `r` and its setpoint `r_sp`."""
    r, r_sp = (np.array(signal, float)[:, None] for signal in (r, r_sp))
    steady = np.zeros_like(r)
    arrays = dict.fromkeys(
        ["y", "u", "x", "x_hat", "d_hat", "p", "w", "cost", "stage_cost"], steady
    )
    names = {"r": ["level"], "u": ["pump"]}
    fields = arrays | {"status": ("ok",) * len(r), "names": names} | fields
    others = {"alerts": (), "r_clean": r, "y_clean": steady, "seconds": steady, "dt": None}
    fields = others | {"_limits": closed_loop._Limits(), "_samples_before": 0} | fields
    return str(closed_loop.Run(r_sp=r_sp, r=r, **fields)).splitlines()


def test_a_run_prints_the_overshoot_and_settling_of_a_second_order_step():
    t, zeta = 0.01 * np.arange(3000), 0.3
    _, r = systems.step(([1], [1, 2 * zeta, 1]), T=t)
    overshoot = np.exp(-PI * zeta / np.sqrt(1 - zeta**2))
    settling = np.flatnonzero(np.abs(r - 1) > 0.02)[-1] + 1
    assert summary_of(5 - 2 * r, 3 + 0 * t)[1] == (
        f"level: overshoot {overshoot:.1%}, settles within +-0.04 in {settling} samples, "
        f"final error {2 - 2 * r[-1]:.3g}"
    )


@pytest.mark.parametrize(
    "r, r_sp, words",
    [
        ([0, 1, 1, 1, 3.5, 3], [1, 1, 1, 3, 3, 3], "overshoot 25.0%, settles within +-0.04 in 2 s"),
        ([0, 0, 1, 2, 4.4, 4], [0, 1, 2, 4, 4, 4], "overshoot 10.0%"),  # a ramp counts as one step
        ([0, 5, 5, 5, 6, 7], [9, 9, 9, 7, 7, 7], "overshoot 0.0%"),  # 9 was never reached
        ([0, 1, 2, 3], [1, 2, 3, 4], "no step to overshoot, does not settle"),
        ([0, 1.5, 1, NAN], [1, 1, 1, 1], "overshoot 50.0%, settles within +-0.02 in 2 samples"),
        ([NAN, NAN], [1, 1], "never measured"),
    ],
)
def test_a_run_prints_a_summary_for_any_setpoint_trajectory(r, r_sp, words):
    assert words in summary_of(r, r_sp)[1]


@may_flag
def test_a_run_prints_its_constraint_violations_inputs_and_statuses_in_a_few_lines():
    model = lag_model(u_bounds=(-1, 1))
    soft = SoftConstraint.on_outputs(model, (-9, 0.75), backoff=0.05)
    run = lag_run(controller_of(model, 2, soft=soft, tolerance=0.1), x0=2, steps=40, noise=0.01)
    text = str(pickle.loads(pickle.dumps(run)))
    assert text == repr(run) and len(text.splitlines()) < 12
    assert "upper limit on y1: worst violation 1.25\nlower limit on y1: worst violation 0\n" in text
    assert "does not settle within +-0.1" in text
    assert f"RMS move {np.sqrt(np.mean(np.diff(run.u[:, 0]) ** 2)):.3g}" in text
    assert f"on a bound in {np.sum(np.abs(run.u) > 1 - 1e-6)} samples" in text
    assert "40 x target: setpoint unreachable" in text and "alerts: none" in text


def test_alerts_alone_warn_once_and_are_kept_for_each_sample():
    no_sensor = Plant(lambda x, u, w: lag(x, u, 0), lambda x, u, w: [NAN])
    pattern = r"^0 of 20 samples are flagged, but 5 have alerts, most often \"y1: .* missing"
    with pytest.warns(UserWarning, match=pattern) as caught:
        run = lag_run(plant=no_sensor, steps=20)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert [len(alerts) for alerts in run.alerts] == [0] * 15 + [1] * 5
    with pytest.warns(UserWarning, match="^20 of 20 samples are flagged, most .* Also, 5 have"):
        run = lag_run(controller_of(lag_model(u_bounds=(0, 0.5))), no_sensor, steps=20)
    assert {"flagged", "alert"} <= set(legend_of(run))


@pytest.mark.parametrize("current", [False, True])
def test_noise_is_seeded_and_is_what_the_plants_own_noise_would_be(current):
    def run(h, **options):
        controller = controller_of(lag_model(2), current_measurement=current)
        plant = Plant(lambda x, u, w: lag(x, u, 0), h)
        return lag_run(controller, plant, x0=[0, 0], setpoint=[1, 2], **options)

    noisy = run(state, noise=[0.1, 0], seed=7)
    v = np.random.default_rng(7).normal(size=(3, 2)) * [0.1, 0]
    own = run(lambda x, u, w: x + w, disturbance=v)
    assert_array_equal([noisy.u, noisy.y, noisy.r], [own.u, own.y, own.r])
    assert_array_equal([noisy.y_clean, noisy.r_clean], [noisy.x, noisy.x])


@pytest.mark.parametrize("rows", [6, 9])
def test_preview_shows_the_coming_rows_and_holds_the_last(rows):
    def controller():
        model = Model(lambda x, u, d, p: lag(x, u + p, d), state, nx=1, nu=1, nd=1, p0=[0])
        return controller_of(model, horizon=3)

    r_sp, p = np.random.default_rng(0).normal(size=(2, rows))
    run = lag_run(controller(), steps=6, setpoint=r_sp, measured=p, preview=True)
    by_hand = controller()
    for k in range(6):
        assert_allclose(by_hand.control(r_sp[k:], p=p[k:]).u, run.u[k], 1e-9)
        by_hand.observe(run.u[k], run.y[k])
    assert_array_equal(np.c_[run.r_sp, run.p], np.c_[r_sp, p][:6])


def test_preview_calls_a_setpoint_function_beyond_the_run_while_it_is_defined():
    def u(setpoint):
        return lag_run(steps=3, setpoint=setpoint, preview=True).u

    assert_array_equal(u(lambda k: 0.1 * k), u(0.1 * np.arange(13)))
    assert_array_equal(u(lambda k: [1, 2, 3, 4][k]), u([1, 2, 3, 4]))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"setpoint": ()}, "setpoint must be a constant of length 1, .* got none"),
        ({"setpoint": [1] * 4}, r"setpoint must be .* 3 rows .* got shape \(4,\)"),
        ({"noise": -1}, "noise must not be negative"),
        ({"noise": [1, 1]}, r"noise must be a vector of length 1; got shape \(2,\)"),
        ({"seed": 0.5}, "seed must be an integer, at least 0; got 0.5"),
        ({"preview": 5}, "preview must be True or False; got 5"),
    ],
)
def test_simulate_names_a_bad_argument(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lag_run(**options)


@pytest.mark.parametrize("substeps, advised", [(1, True), (8, False)])
@slow
def test_a_flagged_run_advises_more_substeps_only_if_the_plants_rk4_is_unstable(substeps, advised):
    """A gain of the wrong sign flags the run. RK4 needs two substeps for the pole at -5."""

    def F(x, u, w):
        return [-0.1 * x[0] - x[1], 5 * (u[0] - x[1])]

    plant = Plant.from_ode(F, lambda x, u, w: x[:1], dt=1, substeps=substeps)
    with pytest.warns(UserWarning, match="samples are flagged") as caught:
        simulate(plant, controller_of(lag_model()), x0=[0, 0], steps=70, setpoint=0.5)
    assert ("more substeps" in str(caught[0].message)) == advised


def test_a_plant_that_reads_w_names_the_missing_disturbance():
    plant = Plant(lambda x, u, w: x + w[0], state)
    with pytest.raises(ValueError, match="give it as disturbance="):
        simulate(plant, controller_of(lag_model()), x0=0, steps=3, setpoint=0)


def test_different_sample_times_are_refused():
    plant = Plant.from_ode(lambda x, u, w: u - x, state, dt=0.1)
    assert lag_run(controller_of(lag_model(dt=0.3 / 3)), plant).dt == 0.1
    with pytest.raises(ValueError, match="model's dt = 0.2; got dt = 0.1"):
        lag_run(controller_of(lag_model(dt=0.2)), plant)
    with pytest.raises(ValueError, match="model's dt = 0.2; got dt = 0.1"):
        spectral_radius(plant, controller_of(lag_model(dt=0.2)), 1, [])


def test_check_refuses_a_plants_disturbance_without_a_plant():
    with pytest.raises(ValueError, match="w and x0 need plant="):
        check(controller_of(lag_model()), [1], w=[2])


@pytest.mark.parametrize("y", [np.ma.masked_equal([-9999, 1], -9999), [np.ma.masked, 1]])
def test_a_masked_reading_is_a_missing_one(y):
    masked, missing = controller_of(lag_model(2)), controller_of(lag_model(2))
    masked.observe([0, 0], y)
    missing.observe([0, 0], [NAN, 1])
    assert_array_equal(masked.estimator.x, missing.estimator.x)
    assert np.isnan(Plant(lag, lambda x, u, w: y).output([0], [0], [])[0])


@pytest.mark.parametrize("name", ["run.csv", "run.png"])
def test_a_file_stays_whole_if_the_disk_fills_while_it_is_overwritten(name, tmp_path, monkeypatch):
    def full_disk(file):
        file.write("half")
        raise OSError("No space left on device")

    run, path = lag_run(), tmp_path / name
    path.write_text("the old file")
    monkeypatch.setattr(csv, "writer", lambda file, **options: full_disk(file))
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig",
        lambda self, to, **options: full_disk(types.SimpleNamespace(write=Path(to).write_text)),
    )
    with pytest.raises(OSError, match="No space"):
        run.to_csv(path) if name == "run.csv" else run.plot(path)
    assert path.read_text() == "the old file" and list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(sys.platform == "win32", reason="no plain links or modes")
def test_an_overwritten_file_keeps_its_mode_and_its_link(tmp_path):
    path, link = tmp_path / "run.csv", tmp_path / "latest.csv"
    path.touch(mode=0o600)
    link.symlink_to(path)
    lag_run().to_csv(link)
    assert link.is_symlink() and path.read_text().startswith("k,")
    assert path.stat().st_mode & 0o777 == 0o600


def test_seconds_count_the_controller_and_not_the_plant(monkeypatch):
    clock = [0]

    def wait(seconds, result=None):
        clock[0] += seconds
        return result

    controller = OffsetFreeMPC(lag_model(), FixedEstimator(0, 0), horizon=3)
    control = controller.control
    controller.control = lambda *args, **options: wait(2, control(*args, **options))
    controller.estimator.update = lambda u, y: wait(1)
    monkeypatch.setattr(closed_loop.time, "perf_counter", lambda: clock[0])
    slow = Plant(lambda x, u, w: wait(50, x), lambda x, u, w: wait(50, x))
    assert_array_equal(lag_run(controller, slow).seconds, [3, 3, 3])


@pytest.mark.parametrize(
    "terminal, tick, shown", [(True, 1, True), (True, 0, False), (False, 1, False)]
)
def test_progress_shows_only_in_a_long_run_on_a_terminal(terminal, tick, shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stderr := io.StringIO())
    monkeypatch.setattr(closed_loop.time, "monotonic", itertools.count(0, tick).__next__)
    stderr.isatty = lambda: terminal
    lag_run()
    line = "simulate: 3 of 3 samples"
    assert stderr.getvalue() == f"{line}\r{' ' * len(line)}\r" * shown


def test_further_csv_columns_come_last_and_only_on_request(tmp_path):
    run = dataclasses.replace(lag_run(noise=1), alerts=((), ("a", "b, c"), ()))
    run.to_csv(tmp_path / "run.csv", extra=["y_clean", "seconds", "alerts"])
    header, *rows = csv.reader((tmp_path / "run.csv").read_text().splitlines())
    assert header[-5:] == ["ok", "status", "y_clean1", "seconds", "alerts"]
    assert rows[1][-3:] == [str(run.x[1, 0]), str(run.seconds[1]), "a; b, c"]
    with pytest.raises(ValueError, match=r"extra must list any of w, .*; got \['time'\]"):
        run.to_csv(tmp_path / "run.csv", extra=["time"])


@pytest.mark.parametrize("name", ["=1+1", "+5V", "-dT", "@TC1"])
def test_a_spreadsheet_shows_an_alert_as_text(name, tmp_path):
    run = dataclasses.replace(lag_run(), alerts=((), (f"{name}: missing",), ()))
    run.to_csv(tmp_path / "run.csv", extra=["alerts"])
    assert (tmp_path / "run.csv").read_text().splitlines()[2].endswith(f",'{name}: missing")


def figure_of(run, **options):
    from matplotlib import pyplot

    pyplot.close(figure := run.plot(**options))
    return figure


def legend_of(run):
    return [text.get_text() for text in figure_of(run).legends[0].texts]


def lines_of(axes, label):
    return [line.get_ydata() for line in axes.lines if line.get_label() == label]


@may_flag
def test_plot_of_zone_control_shows_time_bounds_and_limits_on_single_variables():
    options = {"nx": 2, "nu": 2, "nd": 2, "p0": [0], "u_bounds": (-2, [3, INF]), "dt": 0.5}
    model = Model(lambda x, u, d, p: lag(x, u, d), state, g=lambda u, y: [], **options)

    def c(u, y, p):  # limits: scheduled by p, nonlinear, on an input, and on two variables
        return [p[0] - y[0], y[1] ** 2 - 4, u[1] - 1.5, y[0] + y[1] - 3]

    soft = [SoftConstraint(c, weight=1, backoff=0.1)]
    soft += [SoftConstraint.on_outputs(model, (-INF, [1e6, INF]), weight=1, backoff=0.1)]
    plant, schedule = Plant(lambda x, u, w: lag(x, u, 0), state), [0.5, -1, 0.5]
    run = simulate(plant, controller_of(model, soft=soft), x0=[1, 0], steps=3, measured=schedule)
    y1, y2, u1, u2, *_ = figure_of(pickle.loads(pickle.dumps(run))).axes
    assert_allclose(lines_of(y1, "soft limit"), [schedule, [1e6] * 3], 1e-6)
    assert_allclose(lines_of(y2, "soft limit"), [[-2] * 3, [2] * 3], 1e-6)
    assert_allclose(lines_of(u1, "bound") + lines_of(u1, "soft limit"), [[-2] * 3, [3] * 3])
    assert_allclose(lines_of(u2, "bound") + lines_of(u2, "soft limit"), [[-2] * 3, [1.5] * 3])
    assert y2.get_xlabel() == "time" and list(y1.lines[0].get_xdata()) == [0, 0.5, 1]
    assert y1.get_ylim()[1] < 10  # a distant limit does not stretch the axis


def test_the_default_plot_draws_each_variable_once_and_is_an_image_in_a_notebook(tmp_path):
    A, B = np.diag([0.9, 0.8, 0.7]), np.array([[0.1, 0], [0, 0.2], [0.1, 0.1]])
    model = linear_model(A, B, np.eye(3), g=lambda u, y: y[1::-1])
    soft = SoftConstraint.on_outputs(model, (None, [1.2, None, None]), backoff=0.1)
    model = model.with_disturbances(outputs=[0, 1, 2])
    controller = controller_of(model, soft=soft, terminal_level=None)
    plant = Plant(lambda x, u, w: A @ x + B @ u, state)
    run = lag_run(controller, plant, x0=[0, 0, 0], setpoint=[0.5, 1], noise=0.01)

    figure = run.plot(tmp_path / "run.png")
    labels = "y2, y1, y3, u1, u2, d on y1, d on y2, d on y3"
    assert ", ".join(axes.get_ylabel() for axes in figure.axes) == labels
    assert_array_equal(lines_of(figure.axes[1], "estimate"), [run.x_hat[:, 0]])
    assert_allclose(lines_of(figure.axes[1], "soft limit"), 1.2)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_plot_never_labels_a_measurement_as_the_plant():
    run = lag_run(plant=WRONG_LAG, noise=0.1)
    r, x = run.plot(panels=["r", "x"]).axes
    assert not lines_of(r, "plant")
    assert_array_equal(lines_of(r, "measured"), run.y.T)
    assert_array_equal(lines_of(r, "before noise") + lines_of(x, "plant"), [run.x[:, 0]] * 2)


def test_plot_shows_five_of_41_states_or_the_chosen_panels():
    run, x = lag_run(), np.zeros((3, 41))
    names = run.names | {"x": [f"x{i + 1}" for i in range(41)]}
    run = dataclasses.replace(run, x=x, x_hat=x, names=names)

    def labels(**options):
        return " ".join(axes.get_ylabel() for axes in figure_of(run, **options).axes)

    assert labels() == "y1 u1 x1 x11 x21 x31 x41 d1"
    assert labels(panels=["x7", "u", "y1"]) == "y1 u1 x7"
    with pytest.raises(ValueError, match=r"panels must list any of r, y, u, .*; got \['z'\]"):
        run.plot(panels=["z"])


def test_a_name_is_drawn_as_typed_unless_it_is_valid_mathtext(tmp_path):
    model = lag_model(names={"y": "$/h (50% of $)", "u": r"$\alpha$"})
    r, u = lag_run(controller_of(model)).plot(tmp_path / "run.png", panels=["r", "u"]).axes
    assert r.get_ylabel() == "$/h (50% of $)" and not r.yaxis.label.get_parse_math()
    assert u.yaxis.label.get_parse_math()


def test_only_plotting_imports_matplotlib():
    program = "import sys, run_examples; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT).returncode == 0


def test_a_soft_limit_on_an_output_that_was_never_measured_has_an_unknown_violation():
    model = lag_model(2, g=lambda u, y: y[:1])
    soft = SoftConstraint.on_outputs(model, (-INF, [1.5, 100]), backoff=0.1)
    plant = Plant(lambda x, u, w: lag(x, u, 0), lambda x, u, w: [x[0], NAN])
    run = lag_run(controller_of(model, soft=soft), plant, x0=[2, 117])
    assert "y1: worst violation 0.5\nupper limit on y2: worst violation unknown\n" in str(run)


def test_a_run_names_any_soft_constraint_and_prints_rounding_error_as_no_violation():
    def c(u, y):
        return [1 - 1e-14 - y[0], y[1] ** 2 - 4, u[1] - 9, y[0] + y[1] - 9]

    controller = controller_of(lag_model(2), soft=SoftConstraint(c, weight=1, backoff=0.1))
    plant = Plant(state, state)
    run = lag_run(controller, plant, x0=[1 - 2e-14, 0], setpoint=[1.5, 0])
    names = ["lower limit on y1", "limit on y2", "upper limit on u2", "soft constraint 4"]
    assert str(run).splitlines()[3:7] == [f"{name}: worst violation 0" for name in names]


@pytest.mark.parametrize("name", ["a\r=1+1", "a\n=1+1", "\r\n=1+1"])
def test_a_line_break_in_a_name_does_not_split_a_row_of_the_csv(name, tmp_path):
    run = dataclasses.replace(lag_run(), alerts=((), (f"{name}: missing",), ()))
    run.to_csv(tmp_path / "run.csv", extra=["alerts"])
    header, *rows = csv.reader((tmp_path / "run.csv").read_text().splitlines())
    assert [len(row) for row in rows] == [len(header)] * 3
    assert rows[1][-1].endswith("=1+1: missing") and rows[1][-1][0] in "a'"


# stability =======================================================================================


@pytest.mark.parametrize(
    "system, design, r, w, d_s",
    [
        (pendulum, pendulum_design, PI / 2, [1, 2, 3, 0], 13 / 7),
        (pendulum, pendulum_design, PI / 2, [1, 2, 0, 0], -2 / 7),
        (cstr, cstr_design, 0.65, [-0.05, -0.05, 0, 0], -0.0322583),
        (cstr, cstr_design, 0.65, [-0.05, -0.05, -0.05, 0], -0.0882677),
    ],
)
@paper
def test_matching_disturbance_equals_the_papers_formula(system, design, r, w, d_s):
    assert matching_steady_state(system()[1], design(), r, w).d == pytest.approx(d_s, abs=1e-7)


def test_radii_and_margin_equal_the_reference_values_and_change_nothing():
    plant, controller = pendulum()[1], pendulum_design()
    before = controller.estimator.x
    radius = spectral_radius(plant, controller, PI / 2, [1, 2, 3, 0])
    assert radius == pytest.approx(0.9368, abs=1e-3)
    margin = mismatch_margin(plant, controller, 0, [0, 0, 0, 0], [0, 1, 0, 0])
    assert margin[:2] == pytest.approx((-2.836, 5.564), abs=1e-2)
    assert margin[2:] == ("instability", "instability")
    assert controller.control(0).u == pendulum_design().control(0).u
    assert_array_equal(controller.estimator.x, before)
    radius = spectral_radius(cstr()[1], cstr_design(), 0.65, [-0.05, -0.05, -0.05, 0])
    assert radius == pytest.approx(0.9742, abs=1e-3)


def decay_rate(errors, order=3):
    """The largest |pole| of a linear recursion fitted to a signal (Prony's method)."""
    windows = np.lib.stride_tricks.sliding_window_view(errors, order + 1)
    windows = windows / np.linalg.norm(windows, axis=1, keepdims=True)  # weigh all samples equally
    coefficients = np.linalg.lstsq(windows[:, :-1], windows[:, -1], rcond=1e-4)[0]
    poles = np.roots(np.r_[1, -coefficients[::-1]])
    return np.abs(poles).max()


@pytest.mark.parametrize("current", [False, True])
@pytest.mark.parametrize("kind", [EKF, functools.partial(MHE, horizon=5), MHE_PRIOR])
@slow
def test_radius_predicts_the_decay_of_the_pendulum_with_a_lagging_motor(kind, current):
    """The plant has a third state, which the model lacks."""

    def F(x, u, w):
        return [x[1], np.sin(x[0]) - x[1] + w[0] * x[2] + 1, 20 * (u[0] - x[2])]

    model, plant = pendulum()[0], Plant.from_ode(F, lambda x, u, w: x[:1], dt=0.1, substeps=4)
    estimator = kind(model, x0=[1, 0], Qw=[1e-3, 1e-6], Qd=1, Rv=1)
    tuning = {"horizon": 20, "Q": 1, "R": 1e-2, "S": 1e2, "terminal_level": None}
    controller = OffsetFreeMPC(model, estimator, current_measurement=current, **tuning)
    radius = spectral_radius(plant, controller, 1, [6])
    run = simulate(plant, controller, x0=[1, 0, 0], steps=200, setpoint=1, disturbance=6)
    assert decay_rate(run.y[130::2, 0] - 1, 4) ** 0.5 == pytest.approx(radius, abs=2e-3)


@paper
def test_radius_predicts_the_decay_of_the_reactor():
    controller = examples.reactor_controller(vectorized=True)
    plant = Plant.from_ode(examples.reactor_equations, state, dt=1, substeps=4)
    radius = spectral_radius(plant, controller, X_S[[0, 2]], [0.1])
    run = examples.reactor_loop(controller, steps=120)
    assert decay_rate(run.y[90:, 0] - X_S[0], 1) == pytest.approx(radius, abs=2e-3)


def test_radius_predicts_the_decay_with_a_redundant_input():
    plant = Plant(lambda x, u, w: 0.92 * x + 0.15 * u[0] + 0.1 * np.tanh(u[1]), state)
    controller = controller_of(two_inputs(), Rs=[1, 3], u_sp=[0.2, 0])
    radius = spectral_radius(plant, controller, 1, [])
    steady = matching_steady_state(plant, controller, 1, [])
    run = simulate(plant, controller, x0=0, steps=160, setpoint=1)
    assert decay_rate(run.y[100:, 0] - 1, 2) == pytest.approx(radius, abs=2e-3)
    assert_allclose(run.u[-1], steady.u, atol=1e-3)


@pytest.mark.parametrize(
    "options, ends, reason",
    [
        ({"u_bounds": (-1, 2)}, (-1, 2), "saturated input"),
        ({"d_bounds": (-3, 1)}, (-3, 1), "disturbance bound"),
        ({}, (-100, 100), "search limit"),
    ],
)
def test_mismatch_margin_states_what_limits_it(options, ends, reason):
    margin = mismatch_margin(Plant(lag, state), controller_of(lag_model(**options)), 1, [0], [1])
    assert margin[:2] == pytest.approx(ends, 1e-3) and margin[2:] == (reason, reason)


def test_radius_refuses_where_the_linearisation_does_not_apply():
    plant, controller = Plant(lag, state), controller_of(lag_model(u_bounds=(0, 1)))
    with pytest.raises(ValueError, match="saturated input"):
        spectral_radius(plant, controller, 0.5, [-1])
    with pytest.raises(ValueError, match="soft constraint"):
        spectral_radius(plant, soft_lag(0), 0.95, [0])
    with pytest.raises(ValueError, match="no steady state"):
        spectral_radius(Plant(lambda x, u, w: x + 1, state), controller, 0.5, [])
    with pytest.raises(ValueError, match="state-only MHE"):
        spectral_radius(pendulum()[1], pendulum_design(state_only=True), 0, [0] * 4)
    with pytest.raises(ValueError, match="must be stable at w"):
        mismatch_margin(pendulum()[1], pendulum_design(), 0, [0, 9, 0, 0], [0, 1, 0, 0])


def test_sweeps_give_the_same_results_for_any_workers():
    plant, controller = pendulum()[1], pendulum_design()
    w = [[[0, 0, 0, 0], [1, 2, 0, 0], [0, 0, 9, 0]]]
    alone = stability.radius_map(plant, controller, 0, w)
    assert alone[0, 1] == pytest.approx(spectral_radius(plant, controller, 0, w[0][1]), 1e-8)
    assert np.isnan(alone[0, 2])  # the motor cannot hold that torque
    with ThreadPoolExecutor(2) as pool:
        assert_allclose(stability.radius_map(plant, controller, 0, w, workers=pool.map), alone)
    assert_allclose(stability.radius_map(plant, controller, 0, w, workers=2), alone)
    assert check(controller, [0, 1], workers=2) == check(controller, [0, 1])


def test_check_takes_any_iterable_of_setpoints():
    controller = controller_of(lag_model())
    assert check(controller, (r for r in [0, 1]), {0.5}) == check(controller, [0, 1], [0.5])


def plant_whose_file_has_ended(x, u, w):
    raise EOFError("The log of the plant ends here.")


def test_a_plants_own_error_in_a_worker_is_not_taken_for_that_workers_death():
    plant = Plant(plant_whose_file_has_ended, state)
    controller = controller_of(lag_model())
    with pytest.raises(EOFError, match="log of the plant"):
        stability.radius_map(plant, controller, 0, [[0], [1]], workers=2)


@slow
def test_workers_that_import_an_unguarded_script_give_an_error_that_asks_for_the_guard(tmp_path):
    script = """
        import multiprocessing
        from plants import pendulum
        from run_examples import pendulum_controller
        from stability import radius_map

        methods = multiprocessing.get_all_start_methods()
        multiprocessing.set_start_method(min(set(methods) - {"fork"}), force=True)
        model, plant = pendulum()
        radius_map(plant, pendulum_controller(model), 0, [[0, 0, 0, 0]], workers=2)
    """
    (tmp_path / "script.py").write_text(textwrap.dedent(script))
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, tmp_path / "script.py"]
    errors = subprocess.run(command, env=environment, text=True, capture_output=True).stderr
    assert "RuntimeError: A worker process died" in errors


def moving(kind=EKF, **motion):
    """An estimator class whose disturbance model has a `ramp` or `periods`."""
    return functools.partial(kind, **motion)


@pytest.mark.parametrize("motion", [{"periods": [8]}, {"ramp": True}], ids=["periods", "ramp"])
@pytest.mark.parametrize(
    "kind, options",
    [
        (EKF, {"S": 0}),
        (MHE_PRIOR, {"S": 3}),
        (functools.partial(MHE, horizon=8), {"S": 3, "current_measurement": True}),
    ],
    ids=["ekf", "prior", "mhe"],
)
@slow
def test_radius_predicts_the_decay_with_a_moving_disturbance(kind, options, motion):
    """The horizon is short, so that the radius depends on the terminal cost too."""
    controller = controller_of(lag_model(), 0, moving(kind, **motion), horizon=2, **options)
    plant = Plant(lambda x, u, w: lag(x, 1.5 * u, 0.5), state)
    radius = spectral_radius(plant, controller, 1, [])
    run = simulate(plant, controller, x0=0, steps=90, setpoint=1)
    assert decay_rate(run.y[55:, 0] - 1, 6) == pytest.approx(radius, abs=2e-4)


@may_flag  # a sustained oscillation raises an alert
def test_margin_with_a_period_is_where_the_simulated_loop_stops_decaying():
    def design():
        return controller_of(lag_model(), 0, moving(periods=[12]), horizon=2, S=3)

    plant = Plant(lambda x, u, w: lag(x, w * u, 0), state)
    margin = mismatch_margin(plant, design(), 0, [1], [1])
    run = simulate(plant, design(), x0=1e-3, steps=100, setpoint=0, disturbance=1 + margin.high)
    assert margin.high_reason == "instability"
    assert decay_rate(run.y[70:, 0], 6) == pytest.approx(1, abs=2e-4)


@pytest.mark.parametrize("motion", sweep([{"ramp": True}, {"periods": [50]}]))
def test_the_papers_mhe_takes_the_ekfs_prior_under_a_moving_disturbance(motion):
    def radius(kind):
        model, plant = pendulum()
        estimator = kind(model, x0=0, Qw=[1e-3, 1e-6], Qd=1, Rv=1, **motion)
        controller = OffsetFreeMPC(model, estimator, horizon=20, Q=1, R=1e-2, S=1e2)
        return spectral_radius(plant, controller, 0, [0] * 4)

    assert radius(functools.partial(MHE, horizon=5)) == pytest.approx(radius(EKF))
    assert radius(EKF) < 1


def test_check_says_that_the_theorems_do_not_cover_a_moving_disturbance():
    for motion in [{}, {"ramp": True}, {"periods": [12]}]:
        report = check(controller_of(lag_model(), 0, moving(**motion)), [1], plant=WRONG_LAG)
        assert report.ok and ("Theorems 4 to 6 do not apply" in str(report)) == bool(motion)
        assert ("periods" in report.conditions) == ("periods" in motion)


def test_the_papers_designs_pass_the_check():
    report = check(pendulum_design(), [0, PI / 2], [0, 3], plant=pendulum()[1], w=[1, 2, 3, 0])
    assert report.ok
    assert set(stability.CONDITIONS) - set(report.conditions) == {
        "rk4",
        "periods",
        "noise",
        "unique",
    }
    assert "Sampled, not proved" in str(report) and "Assumption 6" in str(report)
    assert check(cstr_design(), [0.6, 0.7], [-0.1, 0.1], plant=cstr()[1], w=[0] * 4).ok


def stiff(fast=0.35, substeps=1):
    def F(x, u, d):
        return [(u[0] + d[0] - x[0]) / fast, (x[0] - x[1]) / 10]

    return controller_of(
        Model.from_ode(F, lambda x, u, d: x[1:], dt=1, substeps=substeps, nx=2, nu=1, nd=1)
    )


def on_another_model(other):
    return OffsetFreeMPC(lag_model(), EKF(other, x0=0), horizon=5)


def on_a_different_model():
    with pytest.warns(UserWarning, match="model differs"):
        return on_another_model(linear_model(0.9, 0.1, 1).with_disturbances(outputs=[0]))


def notch(estimator):
    """A controller whose model has zeros at +-i, so that an input of period 4 is blocked."""
    model = linear_model(np.eye(3, k=-1), np.eye(3, 1), [[1, 0, 1]]).with_disturbances(inputs=[0])
    return controller_of(model, 0, estimator)


def noiseless_pole(**options):
    """A controller whose EKF has, by default, no process noise on the unstable mode."""
    model = linear_model(1.05, 1, 1).with_disturbances(outputs=[0])
    estimator = EKF(model, x0=0, **{"Qw": 0, "Qd": 1, "Rv": 1} | options)
    return OffsetFreeMPC(model, estimator, horizon=3, Q=1, R=1)


def two_modes(B=(1, 1), C=(1, 1), **options):
    model = linear_model(np.diag([0.5, 1.1]), np.c_[list(B)], [C]).with_disturbances(outputs=[0])
    return controller_of(model, **options)


FAILING = {
    "rk4": lambda: check(stiff(), [2]),
    "model": lambda: check(on_a_different_model(), [1]),
    "periods": lambda: check(notch(moving(periods=[9, 4])), [0]),
    "noise": lambda: check(noiseless_pole(), [0]),
    "target": lambda: check(controller_of(lag_model(u_bounds=(0, 1))), [0.5, 2]),
    "room": lambda: check(controller_of(lag_model(u_bounds=(0, 1))), [0.5, 1]),
    "M1": lambda: check(two_modes(C=(0.5, 0.1)), [0]),  # a zero at 1
    "unique": lambda: check(controller_of(two_inputs(), Rs=0), [1]),
    "M2": lambda: check(controller_of(linear_model(1, 1, 1).with_disturbances(outputs=[0])), [0]),
    "stabilisable": lambda: check(two_modes(B=(1, 0)), [0]),
    "detectable": lambda: check(two_modes(C=(1, 0)), [0]),
    "cost": lambda: check(two_modes(Q=[1, 0]), [0]),
    "window": lambda: check(two_modes(estimator=functools.partial(MHE, horizon=2)), [0]),
    "estimator": lambda: check(noiseless_pole(Qw=1, Qd=0), [0]),
    "terminal": lambda: check(controller_of(lag_model(u_bounds=(-1, 1)), terminal_level=1e3), [0]),
    "matching": lambda: check(controller_of(lag_model(d_bounds=(-0.1, 0.1))), [1], plant=WRONG_LAG),
    "stable": lambda: check(pendulum_design(), [0], plant=pendulum()[1], w=[0, 7, 0, 0]),
}


@pytest.mark.parametrize("key", stability.CONDITIONS)
@paper
def test_each_line_of_the_check_can_fail(key):
    report = FAILING[key]()
    assert report.conditions[key].holds is False and not report.ok
    assert f"FAILS: {report.conditions[key].remedy}" in str(report)


def test_verdicts_do_not_depend_on_units():
    def verdicts(sx, su, sy, C):
        A, B = np.array([[0.5, 0.2], [0, 1]]), np.array([[1], [0.5]])
        bare = linear_model(sx[:, None] * A / sx, sx[:, None] * B / su, sy * np.array([C]) / sx)
        model = bare.with_disturbances(inputs=[0])
        estimator = MHE(model, x0=0, horizon=4, Qw=sx**2, Qd=su**2, Rv=sy**2)
        report = check(OffsetFreeMPC(model, estimator, horizon=5, Q=sx**-2, R=su**-2), [sy])
        return {key: line.holds for key, line in report.conditions.items()}

    for C, good in [([1, 1], True), ([1, -0.4], False)]:  # the second is not detectable
        plain = verdicts(np.ones(2), 1, 1, C)
        assert verdicts(np.array([1e5, 1e-5]), 1e-4, 1e6, C) == plain
        assert plain["detectable"] == plain["M2"] == good


@pytest.mark.parametrize("backoff, r, holds", [(0, 1, False), (1, 0, True)])
@paper
def test_assumption_4_needs_a_back_off_as_in_example_2(backoff, r, holds):
    model = linear_model(1, 1, 1).with_disturbances(inputs=[0])
    soft = SoftConstraint(lambda u, y: y - 1, weight=1, backoff=backoff)
    controller = controller_of(model, soft=soft, terminal_level=1e-2)
    target = controller.solve_target(r)
    law, dz = controller.terminal_ingredients(target), np.array([[0.05, 0]])
    assert target.reachable
    assert ofmpc.assumption_4_holds(ofmpc.describe(controller).design, target, law, dz) == holds
    assert check(controller, [r]).conditions["terminal"].holds == holds == check(controller, [r]).ok
    lines = check(controller, [r], plant=Plant(lambda x, u, w: x + u, state)).conditions
    assert lines["matching"].holds == holds and lines["stable"].holds is None


@paper
def test_appendix_d_as_printed_gives_the_papers_level_and_corrected_a_smaller_one():
    """The paper prints the polynomial c - b s - a s^2, which should be c - a s - b s^2."""
    controller = controller_of(pendulum()[0], R=1e-2)
    design = ofmpc.describe(controller).design
    setpoints = np.linspace(0, PI, 9)
    printed, corrected = [], []
    for r in setpoints:
        target = controller.solve_target(r, 0)
        law = controller.terminal_ingredients(target)
        a, b, c, min_eigenvalue = stability.taylor_terms(design, target, law, c_x=0.1)
        printed.append(min_eigenvalue * np.roots([-a, -b, c]).max() ** 2)
        corrected.append(min_eigenvalue * np.roots([-b, -a, c]).max() ** 2)
    assert (min(printed), min(corrected)) == pytest.approx((0.4366, 0.1123), abs=1e-4)
    assert 0 < stability.appendix_d_level(controller, setpoints, [0], c_x=0.1) < min(corrected)


@pytest.mark.parametrize("design, r", [(pendulum_design, [0, PI / 2]), (cstr_design, [0.6, 0.7])])
def test_appendix_d_level_is_below_the_sampled_one(design, r):
    assert 0 < stability.appendix_d_level(design(), r, [0]) < sampled_level(design(), r, [0])


@paper
def test_cost_falls_by_the_stage_cost_as_in_theorem_4():
    model = pendulum()[0]
    plant = Plant(model._f, model._h)
    run = simulate(plant, pendulum_design(), x0=[PI, 0], steps=60, setpoint=0, disturbance=0)
    decrease, stage = stability.cost_decrease(run)
    assert run.ok.all() and np.all(decrease >= stage * (1 - 1e-6)) and stage[0] > 10
    du = np.diff(run.u[:, 0], prepend=0)
    assert_allclose(run.stage_cost, (run.x**2).sum(1) + 1e-2 * run.u[:, 0] ** 2 + 1e2 * du**2, 1e-6)


def test_noises_of_section_6_2_vanish_as_the_mismatched_loop_settles():
    controller = controller_of(lag_model())
    run = simulate(WRONG_LAG, controller, x0=0, steps=200, setpoint=1)
    w, w_d, v = stability.noises(WRONG_LAG, controller, run)
    assert_allclose(w, 0.02 * (run.u[:-1] - 5 / 12), atol=1e-10)  # w is due to the gain error
    assert abs(w[0]) > 1e-2 and abs(w[-1]) < 1e-8
    assert_allclose([w_d, v], 0, atol=1e-10)


@pytest.mark.parametrize("fast", [0.35, 0.001])
def test_check_names_substeps_that_make_rk4_stable_and_fails_no_other_condition(fast):
    lines = check(stiff(fast), [2]).conditions
    needed = int(re.search(r"substeps=(\d+)", lines["rk4"].remedy)[1])
    assert 1 / 2.785 < needed * fast < 1  # RK4 is stable on the real axis down to -2.785
    assert [key for key, line in lines.items() if line.holds is False] == ["rk4"]
    assert (lines["M2"].holds, lines["M2"].remedy) == (None, "RK4 is unstable")
    assert fast < 0.1 or check(stiff(fast, substeps=needed), [2]).ok


def test_analysis_takes_an_equivalent_model_in_the_estimator_and_no_other():
    same = on_another_model(linear_model(0.9, 0.1, 1).with_disturbances(inputs=[0]))
    assert check(same, [1], plant=WRONG_LAG).ok
    with pytest.raises(ValueError, match="estimator's model is not the controller's"):
        spectral_radius(WRONG_LAG, on_a_different_model(), 1, [])


@slow
def test_radius_is_refused_unless_the_filter_converges_to_its_steady_state_gain():
    plant = Plant(lambda x, u, w: 1.05 * x + u, state)

    def simulated_rate(controller):
        run = simulate(plant, controller, x0=1e-3, steps=100, setpoint=0)
        return (run.y[-1, 0] / run.y[-11, 0]) ** 0.1

    for options in [{}, {"Qw": 1, "Qd": 0, "P0": 1}]:  # in the second, the gain on d tends to 0
        with pytest.raises(ValueError, match="no noise reaches an unstable or integrating mode"):
            spectral_radius(plant, noiseless_pole(**options), 0, [])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the run warns that its error grows
        assert simulated_rate(noiseless_pole()) == pytest.approx(1.05, abs=1e-3)
    radius = spectral_radius(plant, noiseless_pole(P0=1), 0, [])
    assert simulated_rate(noiseless_pole(P0=1)) == pytest.approx(radius, abs=1e-3)


def test_check_reports_every_point_that_it_could_not_test():
    """At the second setpoint the input is saturated, so there is no radius."""
    report = check(controller_of(lag_model(u_bounds=(0, 1))), [1, 1.9], [1], plant=WRONG_LAG)
    text, measure, number, holds, why = report.conditions["stable"]
    assert number < 1 and holds is None and f"not tested: {why}" in str(report)
    assert why == "a limit is active (saturated input) (at 1 of 2 points, first r_sp = [1.9])"

    model = lag_model(1, lambda x, u, d: lag(x, u, np.sqrt(d + 1)))
    lines = check(controller_of(model), [1], [0, -2]).conditions
    assert lines["target"].holds is False
    assert "(at r_sp = [1.], d = [-2.])" in lines["target"].remedy
    for key in ("room", "M1", "M2", "terminal"):
        assert lines[key].holds is None and "not finite" in lines[key].remedy

    own = OffsetFreeMPC(lag_model(), FixedEstimator(0, 0), horizon=3)
    assert "not tested: estimator does not settle" in str(check(own, [1], plant=WRONG_LAG))


def unobservable_state():
    """An MHE on a model with a stable but unobservable state, like the level of a pH tank."""
    model = linear_model(np.diag([0.9, 0.5]), [[1], [1]], [[1, 0]]).with_disturbances(outputs=[0])
    return controller_of(model, 0, functools.partial(MHE, horizon=5))


def at_a_soft_limit():
    soft = SoftConstraint(lambda u, y: y - 1, weight=1, backoff=0)
    return check(controller_of(lag_model(), soft=soft), [1])


@pytest.mark.parametrize(
    "report, key, offered, withheld",
    [
        (lambda: check(unobservable_state(), [0]), "window", "Give it P0", "Raise"),
        (FAILING["window"], "window", "Raise it to 3", "No horizon"),
        (lambda: check(two_modes(C=(1, 0), estimator=MHE_3), [0]), "window", "detectable", "P0"),
        (FAILING["room"], "terminal", "off its limit", "back-off"),
        (FAILING["room"], "room", "widen u_bounds", "soft"),
        (FAILING["terminal"], "terminal", "terminal_level to less than 60.5", "back-off"),
        (FAILING["stabilisable"], "terminal", "no stabilising law", "terminal_level"),
        (at_a_soft_limit, "terminal", "back-off", "terminal_level"),
        (FAILING["matching"], "matching", "widen d_bounds", "u_bounds"),
        (FAILING["M2"], "M2", "elsewhere", "for each measurement"),
        (lambda: check(pendulum_design(state_only=True), [0]), "M2", "state_only", "elsewhere"),
        (FAILING["periods"], "periods", "take 4 out", "9"),
        (FAILING["stable"], "stable", "detune", "P0"),
    ],
)
def test_check_offers_only_remedies_that_apply(report, key, offered, withheld):
    line = report().conditions[key]
    assert line.holds is False and offered in line.remedy and withheld not in line.remedy


def test_an_input_with_equal_bounds_does_not_count_as_an_active_constraint():
    plant = Plant(lambda x, u, w: 0.9 * x + 0.12 * u[0] + 0.2 * u[1:].sum(), state)
    fixed = controller_of(two_inputs(u_bounds=([-5, 0.3], [5, 0.3])), S=1, du_max=1)
    alone = controller_of(linear_model(0.9, 0.1, 1).with_disturbances(outputs=[0]), S=1, du_max=1)
    assert check(fixed, [1], plant=plant).ok
    assert_allclose(matching_steady_state(plant, fixed, 1, []).u, [1 / 3, 0.3])
    radii = [spectral_radius(plant, controller, 1, []) for controller in (fixed, alone)]
    assert radii[0] == pytest.approx(radii[1], 1e-8)


def test_zone_control_is_analysed_inside_its_band_and_explained_on_its_edge():
    def room(u_sp):
        model = Model(
            lambda x, u, d: lag(x, 10 * u, d + 5), state, g=lambda u, y: [], nx=1, nu=1, nd=1
        )
        band = SoftConstraint.on_outputs(model, (20, 24), weight=100, backoff=0.2)
        return controller_of(model, 22, soft=band, u0=1.6, u_sp=u_sp, horizon=3)

    plant = Plant(lambda x, u, w: lag(x, 11 * u, 5), state)
    report = check(room(1.6), [[]], plant=plant)
    run = simulate(plant, room(1.6), x0=22, steps=40, setpoint=())
    rate = decay_rate(run.y[20:, 0] - 22.6, 3)
    assert report.ok and report.conditions["stable"].number == pytest.approx(rate, abs=1e-3)
    assert check(room(0), ()).ok  # the target is on a tightened limit: the back-off is its slack
    with pytest.raises(ValueError, match="Zone control rests on a limit"):
        spectral_radius(plant, room(0), (), [])


def in_float32(function):
    return lambda *arguments: function(*map(np.float32, arguments))


def test_a_model_in_float32_is_analysed_as_far_as_its_rounding_allows():
    base, plant = pendulum()
    model = Model(in_float32(base._f), base._h, nx=2, nu=1, nd=1, u_bounds=(-1, 1))
    report = check(examples.pendulum_controller(model), [PI / 2], plant=plant, w=[1, 2, 3, 0])
    assert report.ok and report.conditions["stable"].number == pytest.approx(0.9368, abs=1e-3)

    def f(x, u, d):  # a zero at 1
        return [x[0] / 2 + u[0], x[1] * np.float32(0.7) + u[0]]

    def line(u, c=3):
        model = Model(in_float32(f), lambda x, u, d: 5 * x[0] - c * x[1] + d, nx=2, nu=1, nd=1)
        return check(controller_of(model, [u / 0.5, u / 0.3], u0=u), [0]).conditions["M1"]

    assert not any(line(u).holds for u in (1, 2, 7))
    near = line(1, c=3.0003)  # a zero too near to 1 for float32 to tell
    assert near.holds is None and "float64" in near.remedy


def test_level_is_where_assumption_4_first_fails_though_it_holds_far_out():
    """The model has a nonlinear bump near the target, and is linear again beyond it."""

    def f(x, u, d):
        return 0.5 * x + u + d + 30 * x**3 * np.exp(-((x / 0.4) ** 2))

    P = solve_discrete_are(0.5, 1, 1, 1).item()
    K = 0.5 * P / (1 + P)

    def violation(x):  # of Assumption 4: V_f(x+) - V_f(x) + stage cost, under u = -K x
        return 2 * P * (f(x, -K * x, 0) ** 2 - x**2) + (1 + K**2) * x**2

    edge = brentq(violation, 1e-3, 0.2)
    controller = controller_of(lag_model(1, f), terminal_level=None)
    assert sampled_level(controller, [0]) == pytest.approx(2 * P * edge**2, rel=0.04)
    assert check(controller, [0]).conditions["terminal"].number == sampled_level(controller, [0])
    assert check(controller.retuned(terminal_level=1), [0]).conditions["terminal"].holds is False


def test_level_is_finite_where_assumption_4_fails_only_very_near_the_target():
    def f(x, u, d):
        return 0.5 * x + u + d + 4.8 * x**3 / 4e-4**2 * np.exp(-((x / 4e-4) ** 2))

    assert 0 < sampled_level(controller_of(lag_model(1, f)), [0]) < 4e-4**2


def glucose():
    """Bergman's minimal model, with Lynch and Bequette's numbers (2002)."""

    def F(x, u, d):
        G, X, insulin = x
        dX = -0.028344 * X + 5.035e-5 * (insulin - 15)
        return [-0.028735 * (G - 81) - X * G, dX, (u[0] + d[0]) / 12 - 5 / 54 * insulin]

    model = Model.from_ode(F, lambda x, u, d: x[:1], dt=5, nx=3, nu=1, nd=1, u_bounds=(0, 100))
    return model, [81, 0, 15], [16.667], [1e-2, 0, 0]


def column():
    """Skogestad's column A: 41 stages, with the feed on the middle one."""

    def F(x, u, d):
        (L, V), y = u + d, 1.5 * x / (1 + 0.5 * x)
        down = np.concatenate([(L + 1) * x[1:21], L * x[21:]]) - V * y[:-1]  # net downward flow
        flows = np.concatenate([(L + 1 - V) * x[:1], down, (L - V) * x[-1:]])
        change = np.diff(flows, axis=0)
        change[20] += 0.5
        return change / 0.5

    options = {
        "nx": 41,
        "nu": 2,
        "nd": 2,
        "u_bounds": ([1.5, 2], [4.5, 5]),
        "x_bounds": (0, 1),
        "vectorized": True,
    }
    model = Model.from_ode(F, lambda x, u, d: x[[0, 40]], dt=2, substeps=33, **options)
    u0 = np.array([2.70629, 3.20629])
    x0 = least_squares(F, np.linspace(0.01, 0.99, 41), args=(u0, np.zeros(2))).x
    return model, x0, u0, 2.5e5 * np.isin(range(41), [0, 40])


@pytest.mark.parametrize("system", [glucose, column])
@slow
def test_check_passes_the_automatic_terminal_level_with_q_on_the_outputs_alone(system):
    model, x0, u0, Q = system()
    controller = OffsetFreeMPC(model, EKF(model, x0=x0), horizon=10, Q=Q, u0=u0)
    r_sp = np.array(x0)[np.nonzero(Q)]
    assert check(controller, [r_sp]).ok and controller.control(1.001 * r_sp).ok


@paper
def test_appendix_d_level_equals_a_calculation_by_hand():
    """The model is x+ = 1.2 x + u + 0.3 x^2 + 0.1 u^2, whose Hessian has norm 0.6."""
    model = lag_model(1, lambda x, u, d: 1.2 * x + u + d + 0.3 * x**2 + 0.1 * u**2)
    P = np.roots([1, -1.44, -1]).max()  # P = 1 + 1.44 P / (1 + P)
    K = 1.2 * P / (1 + P)

    def violation(s):  # of Assumption 4 at |x| = s, with the worst-case Taylor remainder
        x_next = (1.2 - K) * s + 0.6 * (s**2 + (K * s) ** 2)
        return 2 * P * (x_next**2 - s**2) + s**2 + (K * s) ** 2

    level = 2 * P * brentq(violation, 1e-6, 10) ** 2
    assert stability.appendix_d_level(controller_of(model), [0], c_x=0.6) == pytest.approx(level)
    assert stability.appendix_d_level(controller_of(model), [0]) == pytest.approx(level, 1e-4)


def test_appendix_d_sums_the_hessians_and_stops_at_the_input_bound():
    def level(bound=INF, **options):
        model = lag_model(
            2, lambda x, u, d: x + u + d + [0.3, 0.2] * x**2, u_bounds=(-bound, bound)
        )
        return stability.appendix_d_level(controller_of(model), [[0, 0]], **options)

    P = (1 + np.sqrt(5)) / 2
    assert level() == pytest.approx(level(c_x=0.6 + 0.4), 1e-4)
    assert level(0.01) == pytest.approx(2 * P * (0.01 * (1 + P) / P) ** 2)


def test_cost_decrease_and_stage_cost_equal_a_calculation_by_hand():
    """With N = 1 on x+ = x + u, the cost is V = (1 + K) x^2 and the input is -K x."""
    controller = controller_of(linear_model(1, 1, 1).with_disturbances(inputs=[0]), 1, horizon=1)
    run = simulate(Plant(lambda x, u, w: x + u, state), controller, x0=1, steps=2, setpoint=0)
    K = (1 + np.sqrt(5)) / (2 + np.sqrt(5))
    assert_allclose(
        stability.cost_decrease(run), [[(1 + K) * (1 - (1 - K) ** 2)], [1 + K**2]], 1e-6
    )


@paper
def test_noises_of_section_6_2_equal_a_calculation_by_hand():
    """The sensor reads 2 x. At steady state the plant has x = 0.5, the model 1, and d = w + 0.5."""
    plant, controller = Plant(lag, lambda x, u, w: 2 * x), controller_of(lag_model())
    run = simulate(plant, controller, x0=0, steps=4, setpoint=1, disturbance=[0, 0, 0.3, 0.3])
    w, w_d, v = stability.noises(plant, controller, run)
    assert_allclose(np.c_[w, w_d, v], np.c_[[0, 0, 0], [0, 0.3, 0], run.x[:-1] - 0.5], atol=1e-9)


def test_check_passes_a_tuned_controller_unless_a_gain_error_destabilises_the_loop():
    stable, unstable = (
        check(tuned_two_lags(), [1], plant=TWO_LAGS, w=[gain, 0]) for gain in (1.1, 9)
    )
    level, radius = (stable.conditions[key].number for key in ("terminal", "stable"))
    assert stable.ok and f"holds for a plan that ends with V_f <= {level:.3g}." in str(stable)
    samples = float(re.search(r"halve in ([\d.]+) samples", str(stable))[1])
    assert radius**samples == pytest.approx(0.5, abs=0.02)
    assert [key for key, line in unstable.conditions.items() if not line.holds] == ["stable"]


def test_assumption_6_is_tested_by_the_poles_of_the_steady_state_kalman_filter():
    A, C = np.array([[0.9, 0.1], [0, 1]]), np.array([[1.0, 0]])
    P = solve_discrete_are(A.T, C.T, np.eye(2), 1)
    poles = np.linalg.eigvals(A - A @ P @ C.T @ C / (P[0, 0] + 1))
    lines = check(controller_of(lag_model()), [1]).conditions
    assert lines["estimator"].number == pytest.approx(np.abs(poles).max())
    assert "Assumption 5" not in lines["cost"].text  # Assumption 5 is stronger: it needs Q > 0


@slow
def test_a_velocity_at_rounding_level_does_not_make_rk4_look_unstable():
    def F(x, u, d):
        return [x[1], 40 * (u[0] + d[0]) - 4 * x[1] - 3 * np.sin(x[0])]

    model = Model.from_ode(F, lambda x, u, d: x[:1], dt=0.05, nx=2, nu=1, nd=1)
    ranges = plants.model_ranges(model, np.array([1, 3e-16]), np.array([0.05]), np.array([0.01]))
    poles = np.linalg.eigvals(plants.ode_jacobian(model, *np.split(ranges.centre, [2, 3]), ranges))
    assert_allclose(np.sort(poles / 0.05), np.sort(np.roots([1, 4, 3 * np.cos(1)])), 0.05)
    assert check(controller_of(model), [1], np.linspace(0.005, 0.015, 9)).conditions["rk4"].holds


def test_a_target_cost_is_definite_if_it_weighs_the_direction_that_the_setpoint_leaves_free():
    """The steady states that meet the setpoint have u1 + 2 u2 constant."""

    def is_unique(**weights):
        return check(controller_of(two_inputs(), **weights), [1]).conditions["unique"].holds

    assert is_unique(Rs=[1, 0]) and is_unique()
    assert not is_unique(Rs=np.outer([1, 2], [1, 2])) and not is_unique(Rs=0, y_sp=0)


def test_check_notes_each_feature_that_the_theorems_do_not_cover():
    model = pendulum()[0]
    report = check(controller_of(model, Q=[1, 0], du_max=0.5), [0])
    (note,) = report.notes
    assert all(word in note for word in ["do not cover", "auto", "du_max", "singular Q"])
    assert not check(pendulum_design(), [0]).notes


@may_flag
@pytest.mark.parametrize("curvature", [0, 0.1])
def test_the_matching_steady_state_has_a_spare_input_on_its_bound_as_the_loop_does(curvature):
    """Two valves, and a heater that the SSTP would like to run backwards."""
    B = np.array([[1, 0.2, -0.5], [0.3, 1, -0.4]])
    bare = linear_model(0.5 * np.eye(2), 0.5 * B, np.eye(2), u_bounds=([-5, -5, 0], 5))
    controller = controller_of(bare.with_disturbances(outputs=[0, 1]), terminal_level=None)
    plant = Plant(lambda x, u, w: 0.5 * x + 0.55 * B @ (u + curvature * np.sin(u)) + 0.1, state)

    report = check(controller, [[1, 2]], plant=plant)
    steady = matching_steady_state(plant, controller, [1, 2], [])
    run = simulate(plant, controller, x0=[0, 0], steps=50, setpoint=[1, 2])
    assert_allclose(steady.u, run.u[-1], atol=1e-6)
    assert steady.u[2] == pytest.approx(0, abs=1e-9)
    assert report.ok and "holds a spare input on its bound" in str(report)
    with pytest.raises(ValueError, match="saturated input"):  # only `check` locks that input
        spectral_radius(plant, controller, [1, 2], [])


# stability: any estimator, from outside ==========================================================


class Hidden:
    """Hides an estimator's class, so that only its x, d and update can be used."""

    def __init__(self, inner):
        self.inner = inner

    x = property(lambda self: self.inner.x)
    d = property(lambda self: self.inner.d)

    def update(self, *data):
        self.inner.update(*data)


class HiddenWithForecast(Hidden):
    def d_forecast(self, samples):
        return self.inner.d_forecast(samples)


class Overriding(EKF):
    def update(self, *data):
        super().update(*data)


class Luenberger:
    """s+ = A s + B u + L (y - x) for `lag`, with s = (x, d)."""

    def __init__(self, L=(0.5, 0.4), read=lambda y: y, leak=0):
        self.s, self.L, self.read, self.leak = np.zeros(2), np.array(L), read, leak

    x = property(lambda self: self.s[:1])
    d = property(lambda self: self.s[1:])

    def update(self, u, y):
        predicted = np.r_[lag(self.x, u, self.d), (1 - self.leak) * self.d]
        self.s = predicted + self.L * (self.read(y) - self.x)


def with_estimator(controller, estimator):
    controller = controller.retuned()
    controller.estimator = estimator
    return controller


@draws(36, quick=2)
def test_the_radius_from_outside_equals_the_exact_one_in_any_units(seed):
    loop = RandomLoop(seed, shift=100, stretch=1e4)
    loop.limits_heat = loop.limits_output = loop.has_x_bounds = False
    model = loop.controller().model
    controller = loop.controller().retuned(current_measurement=False)
    inner = controller.estimator
    covariances = {name: getattr(inner, name) for name in ("Qw", "Qd", "Rv")}

    if seed % 3 == 1:
        inner = EKF(model, x0=loop.x0, ramp=True, **covariances)
    outer = HiddenWithForecast(inner) if seed % 3 == 1 else Hidden(inner)
    if seed % 3 == 2:
        controller = controller.retuned(current_measurement=True)
        inner, outer = (kind(model, x0=loop.x0, **covariances) for kind in (EKF, Overriding))

    def f(x, u, p):
        return loop.f(x, loop.u.shown(1.2 * loop.u.own(u) + loop.load), [], p)

    plant = Plant(f, loop.h).with_delay(loop.delay)
    p = loop.p.shown([0.1 * loop.has_p])
    point = {"r_sp": loop.y.shown(loop.r_sp), "w": p, "p": p if loop.has_p else None}
    exact, found = (
        spectral_radius(plant, with_estimator(controller, e), **point) for e in (inner, outer)
    )
    assert found == pytest.approx(exact, abs=1e-4)


@draws(12, quick=2)
def test_the_radius_from_outside_equals_the_exact_one_for_an_mhe_without_a_prior(seed):
    rng = np.random.default_rng(seed)
    x_unit, u_unit, y_unit = 10 ** rng.uniform(-4, 4, 3)
    A = np.diag(rng.uniform(0.5, 1.02, 2)) + 0.1 * np.eye(2, k=1)
    B, C = np.array([[0], [0.2]]) * x_unit / u_unit, np.array([[1, 0]]) * y_unit / x_unit
    model = linear_model(A, B, C).with_disturbances(inputs=[0])
    covariances = {"Qw": 1e-3 * x_unit**2, "Qd": 1e-2 * u_unit**2, "Rv": 1e-2 * y_unit**2}
    mhe = MHE(model, x0=0, horizon=rng.integers(4, 30), **covariances)
    controller = OffsetFreeMPC(model, mhe, horizon=5, Q=x_unit**-2, R=u_unit**-2)

    gain = rng.uniform(0.7, 1.5)
    plant = Plant(lambda x, u, w: A @ x + gain * B @ u, lambda x, u, w: C @ x)
    found = spectral_radius(plant, with_estimator(controller, Hidden(mhe)), y_unit, [])
    assert found == pytest.approx(spectral_radius(plant, controller, y_unit, []), abs=1e-4)


@draws(20, quick=5)
def test_the_radius_with_a_luenberger_observer_equals_a_calculation_by_hand(seed):
    """The slowest of these observers has a time constant of 300 samples."""
    rng = np.random.default_rng(seed)
    poles, gain = [rng.uniform(0, 0.8), 1 - 10 ** -rng.uniform(0.3, 2.5)], rng.uniform(0.5, 3)
    A, B, C = np.array([[0.9, 0.1], [0, 1]]), np.array([0.1, 0]), np.array([1.0, 0])
    L = systems.place_poles(A.T, C[:, None], poles).gain_matrix[0]

    P_f = 2 * solve_discrete_are([[0.9]], [[0.1]], 1, 1).item()
    K = np.array([0.09 * P_f / (1 + 0.01 * P_f), 1])  # u = -K (x, d), since x_s is fixed
    by_hand = np.block(
        [[np.array([0.9]), -0.1 * gain * K], [L[:, None], A - np.outer(B, K) - np.outer(L, C)]]
    )

    observer = Luenberger(L)
    controller = with_estimator(controller_of(lag_model(), horizon=1), observer)
    plant = Plant(lambda x, u, w: lag(x, gain * u, 0.5), state)
    expected = np.abs(np.linalg.eigvals(by_hand)).max()
    assert spectral_radius(plant, controller, 1, []) == pytest.approx(expected, abs=1e-6)
    assert not observer.s.any()

    poles_of_the_error = check(controller, [1], plant=plant).conditions["estimator"]
    assert poles_of_the_error.holds and poles_of_the_error.number == pytest.approx(max(poles), 1e-5)


class Unscented:
    """An unscented Kalman filter for the pendulum, with 2 n sigma points of equal weight."""

    Q, Rv = np.diag([1e-6, 1e-6, 1e-3]), 1e-4

    def __init__(self, model):
        self.model, self.s, self.P = model, np.zeros(3), self.Q

    x = property(lambda self: self.s[:2])
    d = property(lambda self: self.s[2:])

    def update(self, u, y):
        L = self.P[0] / (self.P[0, 0] + self.Rv)  # y = x1 is linear, and needs no sigma points
        s, P = self.s + L * (y - self.s[0]), self.P - np.outer(L, self.P[0])
        spread = np.linalg.cholesky(3 * P).T
        points = s + np.vstack([spread, -spread])
        points[:, :2] = self.model.step(points[:, :2], u, points[:, 2:])
        self.s, self.P = points.mean(axis=0), np.cov(points.T, bias=True) + self.Q


@slow
@may_flag
def test_nonlinear_runs_confirm_an_unscented_filters_margin_on_both_sides():
    model, plant = pendulum()
    controller = with_estimator(pendulum_design(), Unscented(model))
    margin = mismatch_margin(plant, controller, 0, [0, 0, 0, 0], [0, 1, 0, 0])
    assert margin.low_reason == margin.high_reason == "instability"

    def growth(gain_error):
        signals = {"setpoint": 0, "disturbance": [0, gain_error, 0, 0]}
        y = simulate(plant, controller.retuned(), x0=[1e-5, 0], steps=300, **signals).y
        return np.abs(y[200:]).max() / np.abs(y[100:200]).max()

    for end in (margin.low, margin.high):
        assert growth(0.95 * end) < 1 < growth(1.05 * end)


class FilteredEKF(EKF):
    filtered = 0

    def update(self, u, y):
        self.filtered = 0.8 * self.filtered + 0.2 * y
        super().update(u, self.filtered)


@may_flag
def test_an_ekf_behind_a_filter_is_not_taken_for_its_base():
    model, plant = pendulum()
    covariances = {"x0": 0, "Qw": [1e-3, 1e-6], "Qd": 1, "Rv": 1}
    controller = with_estimator(pendulum_design(), FilteredEKF(model, **covariances))
    radius = spectral_radius(plant, controller, 0, [0, 0, 0, 0])

    signals = {"setpoint": 0, "disturbance": [0, 0, 0, 0]}
    y = simulate(plant, controller.retuned(), x0=[1e-7, 0], steps=200, **signals).y
    growth = np.abs(y[150:]).max() / np.abs(y[50:100]).max()
    assert 1 < radius == pytest.approx(growth ** (1 / 100), abs=0.005)

    lines = check(controller, [0], plant=plant, w=[0, 0, 0, 0]).conditions
    assert lines["stable"].holds is False and "moving input" in lines["estimator"].remedy
    base = with_estimator(controller, type("Plain", (EKF,), {})(model, **covariances))
    assert check(base, [0], plant=plant, w=[0, 0, 0, 0])


@pytest.mark.parametrize("name", ["update", "x", "d", "d_forecast"])
def test_only_a_subclass_that_overrides_update_x_or_d_is_linearised_from_outside(name, monkeypatch):
    same = Overriding.update if name == "update" else getattr(EKF, name)
    if isinstance(same, property):
        same = property(same.fget)
    subclass = type("Mine", (Overriding if name == "update" else EKF,), {name: same})
    identified = count_calls(monkeypatch, stability, "ho_kalman")
    exact = spectral_radius(WRONG_LAG, controller_of(lag_model()), 1, [])
    assert not identified

    radius = spectral_radius(WRONG_LAG, controller_of(lag_model(), estimator=subclass), 1, [])
    assert radius == pytest.approx(exact, abs=1e-6) and bool(identified) == (name != "d_forecast")


def locked_observer():
    observer = Luenberger()
    observer.lock = threading.Lock()
    return observer


def closure():
    inner = Luenberger()
    return types.SimpleNamespace(x=inner.x, d=inner.d, update=lambda u, y: inner.update(u, y))


class Dithered(Luenberger):
    def __init__(self):
        super().__init__()
        self.rng = np.random.default_rng(0)

    def update(self, u, y):
        super().update(u, y + self.rng.normal(0, 1e-3))


class SlidingMode(Luenberger):
    def update(self, u, y):
        super().update(u, self.x + 0.1 * np.sign(y - self.x))


UNIDENTIFIED = {
    "cannot be copied.*lock": locked_observer,
    "cannot be copied.*plain function": closure,
    "fails.*raises KeyError": lambda: Luenberger(read=lambda y: {}["next reading"]),
    "does not settle.*ends 1 scales away": lambda: FixedEstimator(0, 0),
    "does not settle.*ends .*e.\\d+ scales away": lambda: Luenberger([3, 1]),
    "does not settle.*d may leak.*controller's model": lambda: Luenberger(leak=0.01),
    "too rough.*float32": lambda: Luenberger(read=np.float32),
    "too rough.*switch": lambda: Luenberger(read=lambda y: y + 0.5 * np.abs(y - 1)),
    "too slow.*scales away": lambda: Luenberger([0.5, 1e-4]),
    "does not settle.*chatter": SlidingMode,
    "is random.*draws": Dithered,
    "is random.*shares": lambda: Luenberger(read=lambda y: y + np.random.normal(0, 1e-3)),
}


@pytest.mark.parametrize("reason", sweep(UNIDENTIFIED, quick=8))
def test_an_estimator_that_cannot_be_identified_is_refused_with_the_reason(reason):
    controller = with_estimator(controller_of(lag_model()), UNIDENTIFIED[reason]())
    with pytest.raises(ValueError, match=reason):
        spectral_radius(WRONG_LAG, controller, 1, [])
    assert not controller.estimator.x.any()


def test_an_observer_that_starts_a_turn_away_is_identified_once_it_starts_nearer():
    observer = Luenberger()
    observer.update = types.MethodType(
        lambda self, u, y: Luenberger.update(self, u, self.x + np.sin(y - self.x)), observer
    )
    controller = with_estimator(controller_of(lag_model()), observer)
    with pytest.raises(ValueError, match="does not settle.*start it nearer"):
        spectral_radius(EXACT_LAG, controller, 40, [])
    observer.s = np.array([40.0, 0])
    assert spectral_radius(EXACT_LAG, controller, 40, []) < 1


def test_check_finds_an_observers_gain_too_high_and_passes_a_lower_one():
    def assumption_6(L):
        controller = with_estimator(controller_of(lag_model()), Luenberger(L))
        return check(controller, [0], plant=EXACT_LAG).conditions["estimator"]

    too_high = assumption_6([1.95, 0.4])
    assert too_high.holds is False and "lower its gain" in too_high.remedy
    assert too_high.number == pytest.approx(1.0303, abs=1e-4)  # a root of z^2 + 0.05 z - 1.01
    assert assumption_6([1, 0.4]).holds


def test_every_analysis_says_why_an_estimator_was_not_identified():
    controller = with_estimator(controller_of(lag_model()), Luenberger(leak=0.01))
    plant = Plant(lambda x, u, w: lag(x, u, w), state)
    with pytest.raises(ValueError, match="not offset-free. Check that d integrates"):
        stability.radius_map(plant, controller, 1, [[0]])  # d = 0 is right for this plant alone
    report = check(controller, [1], plant=plant, w=[1])
    assert "Not checked at 1 of 1 points: Assumption 6" in str(report)
    assert report.conditions["stable"].remedy.startswith("estimator does not settle")

    clipping = with_estimator(controller, Luenberger(read=lambda y: np.minimum(y, 1.5)))
    biased = Plant(lambda x, u, w: lag(x, u, 0), state)
    assert spectral_radius(biased, clipping, 1, []) < 1
    with pytest.raises(ValueError, match="does not settle"):
        mismatch_margin(biased, clipping, 2, [0], [1])


def test_a_map_and_a_margin_say_where_an_estimator_stops_being_identified():
    class Bounded(Luenberger):
        def update(self, u, y):
            super().update(u, y)
            self.s[1] = min(self.s[1], 0.5)

    controller = with_estimator(controller_of(lag_model()), Bounded())
    plant = Plant(lambda x, u, w: lag(x, u, w), state)
    with pytest.warns(UserWarning, match="1 of 2 radii are NaN.*does not settle"):
        radii = stability.radius_map(plant, controller, 1, [[0], [1]])
    assert radii[0] < 1 and np.isnan(radii[1])
    margin = mismatch_margin(plant, controller, 1, [0], [1], limit=1)
    assert margin.high == pytest.approx(0.5, abs=1e-3) and "estimator" in margin.high_reason


class SigmaPoints:
    """The textbook unscented filter (Wan and van der Merwe), for any model with one input."""

    def __init__(self, model, alpha, x0, Qw, Qd, Rv):
        self.model, self.alpha, self.Rv = model, alpha, np.atleast_2d(Rv)
        self.Q = np.diag(np.r_[np.ones(model.nx) * Qw, Qd])
        self.s, self.P = np.r_[np.ones(model.nx) * x0, 0], self.Q

    x = property(lambda self: self.s[:-1])
    d = property(lambda self: self.s[-1:])

    def transformed(self, function):
        """The mean and covariance of the function's value, and its covariance with s."""
        n = len(self.s)
        spread = self.alpha * np.linalg.cholesky(n * self.P).T
        points = self.s + np.vstack([np.zeros(n), spread, -spread])
        weights = np.r_[1 - self.alpha**-2, np.full(2 * n, 0.5 / n / self.alpha**2)]
        values = function(points[:, :-1], points[:, -1:])
        mean = weights @ values
        weights[0] += 3 - self.alpha**2
        weighted = weights[:, None] * (values - mean)
        return mean, (values - mean).T @ weighted, (points - self.s).T @ weighted

    def update(self, u, y):
        y_hat, P_y, P_sy = self.transformed(lambda x, d: self.model.output(x, u, d))
        L = P_sy @ np.linalg.inv(P_y + self.Rv)
        self.s, self.P = self.s + L @ (y - y_hat), self.P - L @ P_sy.T
        self.s, P, _ = self.transformed(lambda x, d: np.c_[self.model.step(x, u, d), d])
        self.P = P + self.Q


@pytest.mark.parametrize("alpha", sweep([1e-3, 1e-2]))
def test_rounding_in_an_unscented_filter_is_not_taken_for_a_mode(alpha):
    model, covariances = lag_model(), {"x0": 0, "Qw": 0.01, "Qd": 1, "Rv": 0.01}
    unscented, kalman = (
        spectral_radius(EXACT_LAG, OffsetFreeMPC(model, each, horizon=5, Q=1, R=0.1), 3, [])
        for each in (SigmaPoints(model, alpha, **covariances), EKF(model, **covariances))
    )
    assert unscented == pytest.approx(kalman, abs=2e-3) and kalman == pytest.approx(0.7, abs=1e-3)


def unscented_radius_error(seed):
    """An unscented filter's radius minus the Kalman filter's, or None if it is refused."""
    rng = np.random.default_rng(seed)
    nx = rng.integers(1, 4)
    x_unit, (u_unit, y_unit) = 10 ** rng.uniform(-4, 4, nx), 10 ** rng.uniform(-4, 4, 2)
    poles = rng.uniform(0.4, 0.97, nx)
    A = (np.diag(poles) + np.diag(1 - poles[1:], -1)) * x_unit[:, None] / x_unit
    B, C = np.eye(nx, 1) * (1 - poles[0]) * x_unit[0] / u_unit, np.eye(nx)[-1:] * y_unit / x_unit
    model = Model.from_matrices(A, B, C, u_bounds=(-5 * u_unit, 5 * u_unit))
    model = model.with_disturbances(inputs=[0])

    Qw, Qd, Rv = 10 ** rng.uniform([-5, -3, -4], [-2, 0, -2])
    settings = {"x0": 0, "Qw": Qw * x_unit**2, "Qd": Qd * u_unit**2, "Rv": Rv * y_unit**2}
    gain, r_sp = rng.uniform(0.8, 1.3), rng.uniform(-3, 3) * y_unit
    plant = Plant(lambda x, u, w: A @ x + gain * B @ u, lambda x, u, w: C @ x)

    def radius(estimator):
        controller = OffsetFreeMPC(model, estimator, horizon=5, Q=x_unit**-2, R=u_unit**-2)
        return spectral_radius(plant, controller, r_sp, [])

    exact = radius(EKF(model, **settings))
    try:
        return radius(SigmaPoints(model, 10 ** rng.uniform(-3, 0), **settings)) - exact
    except stability.Unidentified:
        return None


@slow
def test_unscented_filters_get_the_kalman_filters_radius_or_seldom_a_refusal():
    errors = [unscented_radius_error(seed) for seed in range(30)]
    found = [error for error in errors if error is not None]
    assert len(found) >= 27 and np.abs(found).max() < 2e-3


@slow
def test_a_biased_filter_and_a_very_slow_one_are_refused_with_causes_that_fit():
    model = lag_model(1, lambda x, u, d: lag(x, u, d) - 0.02 * x**2, vectorized=True)
    biased = OffsetFreeMPC(model, SigmaPoints(model, 1, 0, 0.1, 1, 1), horizon=5)
    with pytest.raises(ValueError, match="biased on a curved model"):
        spectral_radius(EXACT_LAG, biased, 1, [])

    kalman = EKF(lag_model(), x0=0, Qw=1, Qd=4e-4, Rv=1)
    exact = spectral_radius(EXACT_LAG, with_estimator(controller_of(lag_model()), kalman), 0, [])
    assert exact > 0.997
    try:
        hidden = with_estimator(controller_of(lag_model()), Hidden(kalman))
        assert spectral_radius(EXACT_LAG, hidden, 0, []) == pytest.approx(exact, abs=1e-3)
    except ValueError as refusal:
        assert "too slow" in str(refusal)


def test_an_observer_that_runs_away_fails_the_report():
    controller = with_estimator(controller_of(lag_model()), Luenberger([-0.5, -0.4]))
    report = check(controller, [1], plant=EXACT_LAG)
    assert report.conditions["estimator"].holds is False and not report
    assert "runs away" in report.conditions["estimator"].remedy


# One interface for every kind of estimator =======================================================


def plain_ekf(kind=EKF):
    return kind(lag_model(), x0=0, Qw=0.01, Qd=1, Rv=0.01)


class Smoothing(EKF):
    """A subclass that filters d, in an array that it changes in place."""

    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.smooth = np.zeros(1)

    d = property(lambda self: self.smooth.copy())

    def update(self, u, y):
        super().update(u, y)
        self.smooth += 0.5 * (super().d - self.smooth)


def with_an_array_in_its_class():
    class InClass(Luenberger):
        s, L = np.zeros(2), np.array([0.5, 0.4])

        def __init__(self):
            pass

        def update(self, u, y):
            self.s[:] = np.r_[lag(self.x, u, self.d), self.d] + self.L * (y - self.x)

    return InClass()


def with_a_filter_in_its_class():
    return type("InClass", (Hidden,), {"inner": plain_ekf(), "__init__": lambda self: None})()


def with_a_closure_for_update():
    estimator = Luenberger()
    estimator.update = lambda u, y: Luenberger.update(estimator, u, y)
    return estimator


def with_a_closure_behind_update():
    class Indirect(Luenberger):
        def __init__(self):
            super().__init__()
            self.advance = lambda u, y: Luenberger.update(self, u, y)

        def update(self, u, y):
            self.advance(u, y)

    return Indirect()


def with_a_pointer():
    estimator = Luenberger()
    estimator.pointer = ctypes.pointer(ctypes.c_double())
    return estimator


def with_a_log_file():
    estimator = plain_ekf(Overriding)
    estimator.log = sys.__stderr__
    return estimator


COPYABLE = {
    "ekf": plain_ekf,
    "array in class": with_an_array_in_its_class,
    "subclass": lambda: plain_ekf(Smoothing),
    "mhe": lambda: plain_ekf(MHE_3),
    "wrapper": lambda: Hidden(plain_ekf()),
    "filter in class": with_a_filter_in_its_class,
}
NOT_COPYABLE = {
    "closure": with_a_closure_for_update,
    "hidden closure": with_a_closure_behind_update,
    "lock": locked_observer,
    "pointer": with_a_pointer,
    "log": with_a_log_file,
}


@pytest.mark.parametrize("kind", [*sweep(COPYABLE, quick=2), *sweep(NOT_COPYABLE)])
def test_every_kind_of_estimator_is_obeyed_copied_and_left_alone_by_the_analysis(kind):
    estimator = (COPYABLE | NOT_COPYABLE)[kind]()
    model = lag_model()
    controller = OffsetFreeMPC(model, estimator, horizon=5, Q=1, R=0.1)

    def estimate():
        return np.r_[estimator.x, estimator.d]

    def run(controller):
        return simulate(WRONG_LAG, controller, x0=0, steps=70, setpoint=3)

    # The loop uses the estimate that the user reads.
    controller.observe(1, 2)
    move, before = controller.control(3), estimate()
    assert_array_equal(np.r_[move.x_hat, move.d_hat], before)
    assert_allclose(move.target.u, controller.solve_target(3).u)

    # Neither reading nor an analysis changes the next move.
    model.u_bounds = (-50, 50)
    assert "u_bounds" in str(controller) and controller.horizon == 5
    assert check(controller, [3])
    if kind in COPYABLE:
        assert spectral_radius(WRONG_LAG, controller, 3, []) < 1
    else:
        with pytest.raises(ValueError, match="cannot be copied.*analyse the plain filter"):
            spectral_radius(WRONG_LAG, controller, 3, [])
    assert_allclose(controller.control(3).u, move.u, 1e-6)

    # A copy gets feedback. It leaves the original alone, unless it was handed the same object.
    copied = controller.retuned()
    first = run(copied)
    assert first.y[-1] == pytest.approx(3, abs=0.01)
    assert (copied.estimator is estimator) == (kind in NOT_COPYABLE)
    if kind in COPYABLE:
        assert_array_equal(estimate(), before)
        assert_array_equal(run(controller.retuned()).u, first.u)


def test_a_subclass_that_overrides_d_is_refused_where_the_controller_would_bypass_it():
    class NoIntegralAction(EKF):
        d = property(lambda self: np.zeros(1))

    controller = controller_of(lag_model(), estimator=NoIntegralAction)
    controller.observe(0, 5)
    controller.observe(0, 5)
    assert controller.control(1).target.u == pytest.approx(1)
    with pytest.raises(TypeError, match="current_measurement=True.*NoIntegralAction"):
        controller.retuned(current_measurement=True)
    with pytest.raises(TypeError, match="must override that too"):
        controller.estimator = NoIntegralAction(lag_model(), x0=0, ramp=True)


def test_check_updates_no_users_estimator_without_a_plant_and_stops_once_the_original_moves():
    inner, updates = plain_ekf(), []

    class Shared:
        x = property(lambda self: inner.x)
        d = property(lambda self: inner.d)

        def update(self, u, y):
            updates.append(y)
            inner.update(u, y)

    controller = with_estimator(controller_of(lag_model()), Shared())
    report = check(controller, [3])
    assert report and "Not checked: Assumption 6" in str(report) and not updates
    with pytest.raises(ValueError, match="shares state with its copies.*has stopped"):
        check(controller, [2, 3], plant=WRONG_LAG)
    assert len(updates) == 1


def test_reading_a_controller_copies_no_estimator():
    class NeverCopied(Luenberger):
        def __deepcopy__(self, memo):
            pytest.fail("The estimator was copied.")

    controller = OffsetFreeMPC(model := lag_model(), NeverCopied(), horizon=3)
    model.u_bounds = (0, 2)
    assert controller.R == pytest.approx(1 / 2**2) and not controller.solve_target(3).reachable


def test_a_loop_that_updates_our_estimator_itself_may_rest_without_a_warning():
    controller = controller_of(lag_model(), horizon=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(30):
            controller.estimator.update(controller.control(0).u, 0)
    assert not controller.estimator.x.any()


@slow
def test_a_users_estimate_that_stays_just_inside_its_bound_is_stuck_on_it():
    class InteriorPoint(Luenberger):
        def update(self, u, y):
            super().update(u, y)
            self.s[1] = min(self.s[1], 0.1 - 1e-8)

    controller = with_estimator(controller_of(lag_model(d_bounds=(-0.1, 0.1))), InteriorPoint())
    _, _, moves = drive(controller, lambda k, x, u: lag(x, u, 1), 0, 80, 1)
    assert any("stuck on its bound" in alert for alert in moves[-1].alerts)


def test_an_estimate_that_has_left_its_bound_is_not_stuck_although_a_sensor_is_dead():
    model = lag_model(2, x_bounds=(0, 10))
    scales = controller_of(model)._scales
    monitor, zeros = _running.LoopMonitor(model), np.zeros(2)

    def record(level, pushed):
        estimate = np.array([level, 1.0]), zeros, np.array([pushed, False, False, False])
        y = np.array([level, NAN])
        seen = _running.Observation(None, zeros, y, y, zeros[:0], *estimate, zeros)
        monitor.record(model, scales, seen)
        return monitor.pushed_for[0]

    assert [record(0, True), record(0, True), record(0, False), record(5, False)] == [1, 2, 2, 0]


@pytest.mark.parametrize("kind", [EKF, MHE_3, MHE_PRIOR], ids=["ekf", "mhe", "prior"])
def test_retuned_changes_an_estimators_tuning_and_keeps_all_else(kind):
    def controller(**tuning):
        settings = {"x0": 0.5, "Qw": 0.1, "Qd": 1, "Rv": 0.1, "wild": 0.3} | tuning
        return OffsetFreeMPC(lag_model(), kind(lag_model(), **settings), horizon=3)

    old = controller()
    for y in (0.5, 0.6, 0.65):
        old.observe(1, y)
    new = old.retuned(Qd=4, Rv=0.5)
    assert (old.estimator.Qd, new.estimator.Qd, new.estimator.wild) == (1, 4, 0.3)
    assert_array_equal(new.estimator.P0, old.estimator.P0)
    assert_array_equal([new.estimator.x, new.estimator.d], [old.estimator.x, old.estimator.d])
    with pytest.raises(ValueError, match="Rv must be positive"):
        old.retuned(Rv=0)

    new.observe(1, 0.9)
    if kind is MHE_3:  # without a prior, the estimate depends on the window's data alone
        expected = controller(Qd=4, Rv=0.5, wild=None).estimator
        for y in (0.5, 0.6, 0.65, 0.9):
            expected.update(1, y)
        assert new.estimator.d == pytest.approx(expected.d, 1e-6)
    if kind is EKF:
        estimate = {"x0": old.estimator.x, "d0": old.estimator.d, "P0": old.estimator.P}
        expected = controller(Qd=4, Rv=0.5, **estimate).estimator
        expected.update(1, 0.9)
        assert_allclose(new.estimator.P, expected.P)

    trusting = new.retuned(wild=None)
    for each in (new, trusting):
        each.observe(1, 50)
    assert new.estimator.skipped and not trusting.estimator.skipped


@pytest.mark.parametrize("kind", [EKF, MHE])
def test_each_setting_of_an_estimator_can_be_read_and_given_back(kind):
    given = {"x0": 1, "d0": 0.5, "ramp": True, "periods": [9], "wild": 2}
    old = kind(lag_model(), **given, **({"horizon": 3} if kind is MHE else {}))
    names = list(inspect.signature(kind).parameters)[1:]
    assert all(np.all(getattr(old, name) == np.array(value)) for name, value in given.items())
    new = kind(lag_model(), **{name: getattr(old, name) for name in names})
    for y in (1, 2, 90, 3):
        old.update(0, y)
        new.update(0, y)
    assert_allclose([new.x, new.d], [old.x, old.d], 1e-9)


def test_retuned_refuses_to_tune_a_users_estimator():
    with pytest.raises(TypeError, match="To change Qd, the estimator must be an MHE or an EKF"):
        with_estimator(controller_of(lag_model()), Luenberger()).retuned(Qd=1)


# run_examples ====================================================================================

# IPOPT: (k, y, u) of OFMPC on the pendulum.
PENDULUM_REFERENCE = {
    "nominal": [
        (10, 2.796357, -0.420402),
        (40, 0.056426, 0.006411),
        (70, 0.006208, 0.000588),
        (100, 0.000356, -0.000031),
        (130, 0.531451, -0.115254),
        (160, 1.538576, -0.204105),
        (190, 1.568828, -0.200573),
        (220, 1.570684, -0.200018),
        (250, 2.285099, -1.000000),
        (280, 1.605395, -0.775662),
        (310, 1.574224, -0.799431),
        (359, 1.570818, -0.799995),
    ],
    "mismatch": [
        (10, 2.740599, -0.262294),
        (40, -0.015286, 0.017446),
        (70, -0.042666, 0.008556),
        (100, 0.000230, -0.000230),
        (130, 0.474634, 0.026299),
        (160, 1.565850, -0.146664),
        (190, 1.590235, -0.144320),
        (220, 1.569238, -0.142656),
        (250, 2.008609, -0.566813),
        (280, 1.642399, -0.574488),
        (310, 1.554539, -0.569881),
        (359, 1.571436, -0.571491),
    ],
}


@pytest.mark.parametrize("case", sweep(["mismatch", "nominal"]))
@paper
def test_pendulum_experiment_equals_the_reference(case):
    outcome = examples.EXAMPLES[f"pendulum-{case}"](examples.Options())
    run, (k, y, u) = outcome.runs["ofmpc"], np.transpose(PENDULUM_REFERENCE[case])
    assert_allclose(np.c_[run.y, run.u][k.astype(int)], np.c_[y, u], 0, 1e-4)
    assert [claim for claim in outcome.claims if not claim.holds] == []


@paper
def test_cstr_at_full_size_spikes_and_ends_without_offset():
    model, plant = cstr()
    scenario = examples.cstr_scenario(feed_error=-0.05, activation_error=-0.05)
    run = scenario.simulate(plant, examples.cstr_controller(model))
    assert run.ok.all() and not any(run.alerts) and abs(run.y.argmax() - 170) <= 10
    assert run.y[-1] == pytest.approx(0.65, abs=1e-4)
    assert run.d_hat[-1] == pytest.approx(-0.0882677, abs=1e-4)


def pendulum_errors(steps, torque=0, setpoint=PI, preview=False, Qd=1, **options):
    """Tracking errors of the mismatched pendulum, with the paper's tuning but an EKF."""
    model, plant = pendulum()
    estimator = EKF(model, x0=[PI, 0], Qw=[1e-3, 1e-6], Qd=Qd, Rv=1, **options)
    controller = OffsetFreeMPC(
        model, estimator, horizon=20, Q=1, R=1e-2, S=1e2, terminal_level=0.4364
    )
    w = np.tile([1.0, 2, 0, 0], (steps, 1))
    w[:, 2] = torque
    signals = {"setpoint": setpoint, "disturbance": w, "preview": preview}
    return examples.error(simulate(plant, controller, x0=[PI, 0], steps=steps, **signals))


def rms(errors):
    return np.sqrt(np.mean(errors**2))


# The next four tests hold the errors that docs/results.md reports for ramps, sinusoids and preview.


@may_flag
@slow
def test_a_periodic_disturbance_model_removes_the_oscillating_torque():
    torque = 1 - np.cos(2 * PI * np.arange(700) / 50)
    assert rms(pendulum_errors(360, torque[:360])[260:]) == pytest.approx(0.28, 0.1)
    assert rms(pendulum_errors(700, torque, periods=[50])[600:]) == pytest.approx(1.3e-5, 0.1)


@may_flag
@slow
def test_a_ramp_model_removes_the_growing_torque():
    torque = 0.01 * np.arange(361)
    assert pendulum_errors(361, torque)[-1] == pytest.approx(0.12, 0.1)
    assert pendulum_errors(361, torque, ramp=True, Qd=[1, 0.01])[-1] < 1.5e-4


@pytest.mark.parametrize("preview, step, ramp", [(False, 0.327, 0.067), (True, 0.177, 0.0055)])
@slow
def test_preview_helps_the_pendulum_follow_a_step_and_a_ramp(preview, step, ramp):
    errors = pendulum_errors(120, setpoint=lambda k: PI - (k >= 40), preview=preview)
    assert rms(errors) == pytest.approx(step, 0.1)
    errors = pendulum_errors(251, setpoint=lambda k: PI - 0.005 * k, preview=preview)
    assert errors[-1] == pytest.approx(ramp, 0.1)


@pytest.mark.parametrize(
    "preview, S, low, high",
    [(False, 1, 0.026, 0.032), (True, 1, 0, 0.011), (True, 0.01, 0, 0.0035)],
)
@slow
def test_preview_helps_the_cstr_follow_its_oscillating_setpoint(preview, S, low, high):
    run = examples.cstr_tracking(preview=preview, S=S, steps=135)
    assert run.ok.all() and low < examples.rms(run, 90) < high


@pytest.mark.parametrize("name", ["scalar-mismatch", "theory-backoff", "theory-robust"])
@paper
def test_the_claims_of_a_theorem_hold(name):
    assert all(claim.holds for claim in examples.EXAMPLES[name](examples.Options()).claims)


def test_the_reactors_end_values_solve_its_steady_state_equations():
    """With c and h on their setpoints and 10% more feed, T, Tc and F are the unknowns."""

    def derivatives(unknowns):
        T, *u = unknowns
        return examples.reactor_equations([X_S[0], T, X_S[2]], u, [0.1])

    T, Tc, F = least_squares(derivatives, [X_S[1], *U_S], xtol=1e-14, gtol=1e-14).x
    assert_allclose([T - X_S[1], Tc, F], [1.151, 299.309, 0.11], 0, 1e-3)


@paper
def test_the_error_under_a_ramp_is_that_of_a_linear_calculation_as_in_theorem_6():
    error_per_rate = examples.linear_error_per_rate(motor_gain=7)
    assert examples.under_growing_torque(level=1, rate=1e-3) == pytest.approx(
        1e-3 * error_per_rate, 1e-3
    )


def command(*args):
    program = [sys.executable, str(ROOT / "run_examples.py"), *map(str, args)]
    return subprocess.Popen(program, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


@slow
def test_the_command_writes_its_files_with_the_same_numbers_for_any_jobs(tmp_path):
    """The claims include the reactor's three disturbance models: offset, refusal, no offset."""
    names = ["cstr-steady-states", "reactor-disturbance-models", "pendulum-noise"]
    one = command("pendulum-noise", "--seed", 3, "--jobs", 1, "--out", tmp_path / "one")
    two = command(*names, "--seed", 3, "--jobs", 2, "--out", tmp_path)
    printed = two.communicate()[0]
    assert "15 of 15 claims hold" in printed and "claims hold" in one.communicate()[0]
    assert inspect.getdoc(examples.pendulum_noise) in printed and "TMPC, the tracking" in printed
    assert one.returncode == two.returncode == 0
    assert {path.stem for path in tmp_path.glob("*.png")} == set(names)
    for name in ("pendulum-noise-ofmpc.csv", "pendulum-noise-tmpc.csv"):
        assert (tmp_path / name).read_text() == (tmp_path / "one" / name).read_text()


@pytest.mark.skipif(sys.platform == "win32", reason="no SIGINT for a child process")
@slow
def test_ctrl_c_keeps_the_finished_files(tmp_path):
    process = command("cstr-steady-states", "cstr-noise", "--jobs", 1, "--out", tmp_path)
    assert any("cstr-steady-states" in line for line in process.stdout)
    process.send_signal(signal.SIGINT)
    output, errors = process.communicate()
    assert process.returncode == 130 and "Interrupted" in output and "Traceback" not in errors
    assert [path.name for path in tmp_path.iterdir()] == ["cstr-steady-states.png"]


@may_flag
@pytest.mark.parametrize("parts_in_1e15", sweep(range(1, 9), quick=0))
def test_rounding_in_the_plant_does_not_flag_the_rooms_terminal_set(parts_in_1e15, monkeypatch):
    """SLSQP can stall 1e-6 outside the terminal constraint, which is close enough."""
    equations = examples.room_equations

    def with_rounding(x, u, gain, p, loss=None):
        if loss is None:  # only the plant gives its own
            return equations(x, u, gain, p)
        return equations(x, u, gain, p, loss * (1 + parts_in_1e15 * 1e-15))

    monkeypatch.setattr(examples, "room_equations", with_rounding)
    monkeypatch.setattr(ofmpc, "violates_more", lambda *plans: False)  # the other cause of the flag
    run = examples.room_loop(preview=False)
    assert not any("terminal set not reached" in status for status in run.status)


@pytest.mark.skipif(sys.platform == "win32", reason="no SIGTERM")
@slow
def test_workers_do_not_outlive_the_command(tmp_path):
    process = command("cstr-steady-states", "cstr-noise", "--jobs", 2, "--out", tmp_path)
    assert any("cstr-steady-states" in line for line in process.stdout)
    process.terminate()
    process.communicate()  # the workers share its stderr, so this waits for them too
    assert [path.name for path in tmp_path.iterdir()] == ["cstr-steady-states.png"]


@slow
def test_a_dead_worker_fails_only_its_own_example(monkeypatch, tmp_path, capsys):
    """From a thread, and so from any script: a worker imports nothing of its caller."""
    real_run = subprocess.run

    def run_with_one_crash(command, **options):
        if "reactor-disturbance-models" in command:
            (tmp_path / "reactor-disturbance-models.png.part").touch()  # it dies while writing
            command = [sys.executable, "-c", "import os; os._exit(9)"]
        return real_run(command, **options)

    monkeypatch.setattr(subprocess, "run", run_with_one_crash)
    args = ["reactor-disturbance-models", "cstr-steady-states", "--out", str(tmp_path)]
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(examples.main, args).result() == 1
    printed = capsys.readouterr().out
    assert "exit status 9" in printed and "5 of 6 claims hold" in printed
    assert [path.name for path in tmp_path.iterdir()] == ["cstr-steady-states.png"]


def test_no_two_workers_share_a_pipe(monkeypatch, tmp_path):
    pipes = []
    monkeypatch.setattr(examples, "run_in_subprocess", lambda *a, **k: pipes.append(a[-1]))
    examples.run_all(["a", "b", "c"], examples.Options(), tmp_path, jobs=2)
    assert len(set(pipes)) == 3


def test_a_failed_claim_fails_the_command(monkeypatch, tmp_path, capsys):
    summary = examples.Summary([examples.below("offset", 2, 1), examples.near("x", NAN, 0, 1)], [])
    monkeypatch.setattr(examples, "run_all", lambda *args: {"pendulum-noise": summary})
    assert examples.main(["pendulum-noise", "--out", str(tmp_path)]) == 1
    assert capsys.readouterr().out.count("FAILS") == 2


@pytest.mark.parametrize(
    "args, message",
    [(["pendulum-nomnal"], "unknown example"), (["--out", __file__ + "/x"], "cannot write to")],
)
def test_bad_arguments_get_one_line(args, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        examples.main(args)
    output, errors = capsys.readouterr()
    assert not output and message in errors and errors.count("\n") == 1


# The manual ======================================================================================

PAGES = {
    path.name: path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}
BLOCKS = {name: re.findall(r"```python\n(.*?)```", text, re.DOTALL) for name, text in PAGES.items()}


@pytest.mark.parametrize("page, error", [("README.md", [0.01, 0.25]), ("guide.md", 1e-3)])
def test_the_code_in_the_manual_runs_and_is_offset_free(page, error, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(BLOCKS[page]), names)
    assert np.all(np.abs(names["run"].r_clean - names["run"].r_sp)[-10:] < error)


@slow
@may_flag
def test_the_experiments_page_runs_and_says_what_is_so(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(BLOCKS["experiments.md"]), names)
    page = types.SimpleNamespace(**names)
    page.pyplot.close(page.figure)

    k, y, u = np.transpose(PENDULUM_REFERENCE["mismatch"])
    assert_allclose(np.c_[page.run.y, page.run.u][k.astype(int)], np.c_[y, u], 0, 1e-4)
    assert page.ignition.y[-1] == pytest.approx(0.65, abs=1e-4)
    assert [page.levels[100], page.levels[1]] == pytest.approx([1.75, 0.10], abs=0.005)
    assert page.milder.y[-1] == pytest.approx(PI / 2, abs=1e-3)
    assert page.with_offset.y[-1] == pytest.approx(4.121, abs=1e-3)  # IPOPT
    assert page.filtered.y[-1] == pytest.approx(PI / 2, abs=0.01)
    assert page.steady.d == pytest.approx(13 / 7) and np.linalg.norm(page.error) < 0.01

    _, _, predicted, simulated = np.transpose(page.trials)
    assert_array_equal(predicted < 1, simulated < 1)
    assert predicted.min() < 1 < predicted.max()
    assert page.margin[:2] == pytest.approx((-2.84, 5.56), abs=0.005)
    assert page.own_margin[:2] == pytest.approx((-2.37, 2.99), abs=0.005)


def test_the_manuals_code_imports_only_public_names():
    public = {module.__name__: module.__all__ for module in PUBLIC_MODULES}
    for text in PAGES.values():
        for module, names in re.findall(r"^from (\w+) import (.*)", text, re.MULTILINE):
            if (ROOT / f"{module}.py").exists():
                assert set(names.split(", ")) <= set(public[module])


def guide_block(containing):
    (block,) = (block for block in BLOCKS["guide.md"] if containing in block)
    return block


@functools.cache
def guides_first_loop():
    names = {}
    exec(guide_block("def tanks").split("print(run)")[0], names)
    return names


def run_guide(*blocks, **changes):
    """Run these blocks after the guide's first, on a copy of its controller. Returns the names."""
    names = guides_first_loop() | changes
    names["controller"] = names["controller"].retuned()
    exec("\n".join(blocks), names)
    return names


@pytest.mark.parametrize("missed", sweep([5, 0]))
def test_the_guides_restart_gives_the_same_inputs_in_a_new_process(missed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_guide(guide_block("plant.step"), guide_block("json.dumps"))
    assert 9.5 < names["x"][1] < 11.5  # on the way from 9 to 12

    state = json.loads(Path("state.json").read_text())
    for _ in range(missed):  # the loop that goes on holds its input and has no readings meanwhile
        names["controller"].observe(names["u"], [NAN, NAN])
        names["x"] = names["plant"].step(names["x"], names["u"], [1.1, 0])

    first_start = guide_block("def tanks").split("run =")[0]
    clock = f"import json, time; time.time = lambda: {state['time'] + 10 * (missed + 1)}\n"
    go_on = f"""
run = simulate(plant, controller, x0={names["x"].tolist()}, steps=20, setpoint=12, noise=0.03,
               disturbance=[1.1, 0])
np.save("inputs.npy", run.u)
"""
    imports = "from pathlib import Path\n"
    program = first_start + clock + imports + guide_block("json.loads") + go_on
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, "-c", program], check=True, env=environment)
    after_restart = np.load("inputs.npy")

    exec(go_on, names)
    assert_allclose(after_restart, names["run"].u, atol=1e-5)


# A state.json of format 1, as the guide of release f863233 wrote it, and that loop's next input.
FORMAT_1_STATE = """
{"x": [13.037651655554763, 10.698067734052934], "d": [0.02537363197229977, 0.49418740692058755],
"P": [[0.49457851902783206, 0.07036447836743208, -0.13195077115092868, 0.16608808636961592],
[0.07036447836743208, 0.011750651453182319, -0.02649622879648384, 0.022609813176524336],
[-0.13195077115092868, -0.02649622879648384, 41.84772966847956, -0.05013000620266081],
[0.16608808636961592, 0.022609813176524336, -0.05013000620266081, 0.1509573396580778]], "u":
[5.174958047684862]}
"""
FORMAT_1_NEXT_INPUT = 4.8911053


def test_the_guide_resumes_from_a_file_that_has_no_time(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("state.json").write_text(FORMAT_1_STATE)
    names = run_guide("import json, time", guide_block("json.loads"), Path=Path)
    assert names["controller"].control(12).u == pytest.approx(FORMAT_1_NEXT_INPUT, abs=1e-5)


def test_the_guides_restart_holds_the_last_measured_disturbance(tmp_path, monkeypatch):
    """The plant rests at 1, where the input cancels a measured load of 1. p0 is 0."""
    monkeypatch.chdir(tmp_path)
    bare = Model.from_matrices(0.9, [[0.1, 0.1]], [[1], [1]], p0=[0], g=lambda u, y: y[:1])
    model = bare.with_disturbances(inputs=[0], outputs=[1])
    names = {"controller": controller_of(model, 1), "u": np.zeros(1), "np": np}
    exec(guide_block("json.dumps").replace("p = None", "p = [1]"), names)

    eleven_samples_later = json.loads(Path("state.json").read_text())["time"] + 11 * 10
    names["controller"] = controller_of(model)  # its model has no dt, in any unit
    names["time"] = types.SimpleNamespace(time=lambda: eleven_samples_later)
    exec(guide_block("json.loads"), names)
    assert names["controller"].estimator.x == pytest.approx(1)
    assert names["missed"] == 9


@may_flag
def test_a_servo_settles_once_its_dead_band_is_smoothed_as_the_guide_says():
    def servo(torque):
        return lambda x, u, d: [x[1], torque(u[0]) - 2 * x[1]]

    def position(x, u, d):
        return x[:1]

    (smoothed,) = re.findall(r"write `(u - .*?)`", PAGES["guide.md"])
    F = servo(lambda u: eval(smoothed, {"u": u, "tanh": np.tanh}))
    model = Model.from_ode(F, position, dt=0.1, nx=2, nu=1, u_bounds=(-10, 10), vectorized=True)
    controller = OffsetFreeMPC.tuned(model, x0=0, u0=0, tolerance=0.01, noise=0.001)
    plant = Plant.from_ode(servo(lambda u: u - np.clip(u, -1, 1)), position, dt=0.1)
    run = simulate(plant, controller, x0=[0, 0], steps=80, setpoint=1)
    assert run.ok.all() and np.abs(run.y[-20:] - 1).max() < 0.01


@slow
@may_flag
def test_the_upgrade_step_for_qd_keeps_a_loaded_pendulum_up():
    def F(x, u, d):
        return [x[1], 4 * np.sin(x[0]) - 0.1 * x[1] + u[0] + d[0]]

    def angle(x, u, d):
        return x[:1]

    model = Model.from_ode(F, angle, dt=0.1, nx=2, nu=1, nd=1, u_bounds=(-5, 5), vectorized=True)
    plant = Plant.from_ode(F, angle, dt=0.1)

    def peak(**covariances):
        controller = OffsetFreeMPC(model, EKF(model, x0=0, **covariances), horizon=15)
        return simulate(plant, controller, x0=[0, 0], steps=40, setpoint=0, disturbance=1.8).y.max()

    assert "`Qd=(0.006 * span)**2`" in PAGES["changelog.md"]
    assert peak(Qd=(0.006 * 10) ** 2) == pytest.approx(0.64, abs=0.01)  # as under release f863233
    assert peak() > PI / 2


def test_the_upgrade_step_for_q_speeds_up_a_heater_that_starts_cold():
    def f(x, u, d):
        return 0.9 * x + 0.1 * (u**2 + d)

    model = lag_model(f=f, u_bounds=(0, 2), vectorized=True)

    def settling_time(**weight):
        controller = OffsetFreeMPC(model, EKF(model, x0=0), horizon=10, R=1, S=10, **weight)
        x, _, _ = drive(controller, lambda k, x, u: f(x, u, 0), 0, 35, 2)
        return np.flatnonzero(np.abs(x - 2) > 0.04).max() + 1

    assert settling_time(Q=1 / 0.2**2) < 10 < 25 < settling_time()


def peltier(x, u, w):
    """dx/dt of a cold plate. Its cooling peaks at a current of 4, and w scales the Joule heat."""
    joule = w[0] if len(w) else 1
    return [(25 - x[0] - 16 * u[0] + 2 * joule * u[0] ** 2) / 20]


@slow
@may_flag
def test_tuned_puts_d_on_the_output_of_a_peltier_cooler_which_keeps_it_from_latching():
    def last_current(**where):
        model = Model.from_ode(peltier, state, dt=1, nx=1, nu=1, u_bounds=(0, 6), vectorized=True)
        spec = {"x0": 25, "u0": 0, "tolerance": 0.2, "noise": 0.02}
        controller = OffsetFreeMPC.tuned(
            model.with_disturbances(**where) if where else model, **spec
        )
        plant = Plant.from_ode(peltier, state, dt=1)
        return simulate(plant, controller, x0=25, steps=150, setpoint=0, disturbance=1.2).u[-1]

    assert last_current(inputs=[0]) == pytest.approx(6)
    assert last_current() == pytest.approx(2.5, abs=0.01)  # 25 - 16 u + 2.4 u^2 = 0


def test_the_guides_range_check_keeps_a_broken_wire_from_driving_the_pump_to_its_bound():
    tanks = guides_first_loop()["plant"]
    readings = itertools.count()

    def output(x, u, w):
        wire_is_broken = next(readings) % 50 >= 30
        return tanks.output(x, u, w) * [1, not wire_is_broken]

    plant = types.SimpleNamespace(step=tanks.step, output=output)
    loop = guide_block("plant.step").replace("range(4)", "range(50)")
    checked = run_guide(loop, plant=plant)
    unchecked = run_guide(re.sub(r".*np.where.*", "", loop), plant=plant)
    assert checked["x"][1] == pytest.approx(12, abs=0.3)
    assert "missing" in checked["move"].alerts[0]
    assert unchecked["u"] == pytest.approx(10) and unchecked["x"][1] > 20


def test_the_guides_ekf_finds_the_pumps_gain_as_a_disturbance():
    assert_allclose(run_guide(guide_block("fitter = "))["fitter"].d, [1.1, 0], atol=0.003)


def test_the_guides_replay_shows_a_good_fit_until_the_leak_begins():
    names = run_guide(guide_block("fitter = "), guide_block("replay"))
    assert_allclose(np.nanmean(names["before"], axis=0), 0, atol=0.015)
    assert_allclose(np.nanstd(names["before"], axis=0), 0.03, atol=0.01)
    assert np.nanmean(names["after"][:, 1]) < -0.1


def overshoot_of(plant, x0, controller, step=1, ramp_samples=1):
    setpoint = step * np.minimum(np.arange(1, 61) / ramp_samples, 1)
    run = simulate(plant, controller.retuned(), x0=x0, steps=60, setpoint=setpoint)
    return run.r.max() / step - 1


@slow
@may_flag
@pytest.mark.filterwarnings("ignore:.*alert")
def test_overshoot_from_a_wrong_gain_and_delay_scales_with_the_step_and_wants_a_slower_loop():
    model = Model.from_matrices(0.95, 0.05, 1, u_bounds=(-5, 5)).with_delay(3)
    plant = Plant(lambda x, u, w: 0.95 * x + 0.0625 * u, state).with_delay(5)
    slower, usual, faster = (
        OffsetFreeMPC.tuned(model, x0=0, u0=0, tolerance=0.05, noise=0.01, speed=speed)
        for speed in (0.5, 1, 2)
    )
    overshoot = functools.partial(overshoot_of, plant, np.zeros(6))
    at_first = overshoot(usual)
    assert overshoot(usual, ramp_samples=30) < 0.05 < 0.3 < at_first
    assert overshoot(usual, step=0.5) == pytest.approx(at_first, 0.05)
    assert 2 * overshoot(slower) < at_first < overshoot(faster)


@slow
def test_overshoot_from_a_load_does_not_scale_with_the_step_and_a_faster_loop_lessens_it():
    model = Model.from_matrices(1, 0.2, 1, u_bounds=(-2, 2))
    plant = Plant(lambda x, u, w: x + 0.2 * (u + 0.4), state)
    usual, faster = (
        OffsetFreeMPC.tuned(model, x0=0, u0=0, tolerance=0.1, noise=0.03, speed=speed)
        for speed in (1, 2)
    )
    overshoot = functools.partial(overshoot_of, plant, 0)
    at_first = overshoot(usual)
    assert overshoot(usual, ramp_samples=30) < 0.05 < 0.2 < at_first
    assert overshoot(usual, step=0.5) > 1.5 * at_first
    assert overshoot(faster) < at_first / 2


@slow
@may_flag
def test_a_bound_on_d_keeps_a_charged_battery_from_being_flagged():
    bare = Model.from_matrices(1, 0.01, 1, u_bounds=(0, 2))
    plant = Plant(lambda x, u, w: x + 0.011 * u, state)

    def flagged_samples(d_bounds):
        model = bare.with_disturbances(inputs=[0], d_bounds=d_bounds)
        controller = OffsetFreeMPC.tuned(model, x0=0.2, u0=0, tolerance=0.01, noise=0.002)
        run = simulate(plant, controller, x0=0.2, steps=120, setpoint=0.8, noise=0.002)
        assert run.x[-1] == pytest.approx(0.8, abs=0.02)
        return sum(status != "ok" for status in run.status)

    assert flagged_samples(None) > 60 and flagged_samples((None, 0)) == 0


@slow
def test_riding_a_limit_needs_a_margin_for_noise_and_a_ramped_setpoint_calms_the_input():
    A, B, noise = np.array([[1, 1], [0, 0.9]]), np.array([0, 0.1]), [0.05, 0.02]
    model = Model.from_matrices(A, B, np.eye(2), g=lambda u, y: y[:1], u_bounds=(-3, 3))
    plant = Plant(lambda x, u, w: A @ x + B * u, state)
    tuned = OffsetFreeMPC.tuned(model, x0=0, u0=0, tolerance=0.5, noise=noise)

    def cruise(limit=1, backoff=0.1, setpoint=200):
        """The top speed, and the RMS move as a fraction of the input's range."""
        soft = SoftConstraint.on_outputs(model, (None, [None, limit]), backoff=backoff)
        controller = tuned.retuned(soft=soft)
        run = simulate(plant, controller, x0=[0, 0], steps=100, setpoint=setpoint, noise=noise)
        return run.x[30:, 1].max(), np.diff(run.u[30:, 0]).std() / 6

    speed, move = cruise()
    assert speed > 1.03 and move > 5 * 0.008  # `tuned` aims at moves of 0.8%
    assert cruise(backoff=0.3) == pytest.approx((speed, move))
    assert cruise(limit=1 - 3 * noise[1])[0] < 1

    speed, move = cruise(setpoint=lambda k: 0.9 * k)
    assert speed < 1 and move < 0.01


def test_a_previewed_ramp_is_followed_with_a_lead_unless_the_horizon_is_long():
    def lead_in_samples(horizon):
        options = {"horizon": horizon, "R": 1e-4, "S": 1, "terminal_level": None}
        controller = controller_of(lag_model(), **options)
        ramp = {"setpoint": lambda k: 0.02 * k, "preview": True}
        run = simulate(EXACT_LAG, controller, x0=0, steps=50, **ramp)
        return (run.r - run.r_sp)[-1, 0] / 0.02

    assert lead_in_samples(10) > 0.3 and abs(lead_in_samples(30)) < 0.01


def test_a_previewed_sine_leaves_an_error_under_tuned_which_smaller_r_and_s_shrink():
    A, B = np.array([[0.9, 0.3], [-0.3, 0.9]]), np.array([0, 0.3])  # a lightly damped filter
    model = Model.from_matrices(A, B, [1, 0], u_bounds=(-3, 3))
    plant = Plant(lambda x, u, w: A @ x + B * u, lambda x, u, w: x[:1])
    tuned = OffsetFreeMPC.tuned(model, x0=0, u0=0, tolerance=0.05, noise=0.01)
    sine = {"setpoint": lambda k: np.sin(2 * PI * k / 40), "preview": True}

    def peak_error(factor):
        controller = tuned.retuned(R=factor * tuned.R, S=factor * tuned.S)
        run = simulate(plant, controller, x0=[0, 0], steps=60, **sine)
        return np.abs(run.r - run.r_sp)[30:].max()

    assert peak_error(0.01) < 0.01 < 0.1 < peak_error(1)


def imports_of(source):
    nodes = list(ast.walk(ast.parse(source)))
    names = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    names += [a.name for node in nodes if isinstance(node, ast.Import) for a in node.names]
    return {name.split(".")[0] for name in names}


@functools.cache
def tutorials_first_six_steps():
    """The names that they define, and their number of lines."""
    text, _ = PAGES["tutorial.md"].split("## 7.")
    code = "".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    names = {}
    exec(code, names)
    return names, sum(map(bool, code.splitlines()))


def test_the_tutorial_removes_the_offset_in_100_lines_and_equals_the_library():
    own, lines = tutorials_first_six_steps()
    assert lines <= 100 and imports_of("".join(BLOCKS["tutorial.md"])) == {"numpy", "scipy"}
    assert abs(own["y"][-1] - PI / 2) < 1e-3 < 1 < abs(own["y_tracking"][-1] - PI / 2)

    run = simulate(
        pendulum()[1],
        pendulum_design().retuned(terminal_level=None),
        x0=[PI, 0],
        steps=200,
        setpoint=own["setpoints"],
        disturbance=lambda k: [1, 2, 3 * (k >= 100), 0],
    )
    assert_allclose(np.c_[own["y"], own["u"]], np.c_[run.y, run.u], 0, 1e-4)


@slow
def test_the_tutorials_slsqp_controller_gives_the_librarys_inputs_in_the_papers_experiment():
    _, text = PAGES["tutorial.md"].split("## 7.")
    names = dict(tutorials_first_six_steps()[0])
    exec("".join(re.findall(r"```(?:python|py)\n(.*?)```", text, re.DOTALL)), names)
    assert_allclose(names["u"], names["run"].u[:, 0], 0, 1e-3)

    k, _, u = np.transpose(PENDULUM_REFERENCE["mismatch"])
    assert_allclose(names["u"][k.astype(int)], u, 0, 1e-3)


@pytest.fixture(scope="module")
def proof(tmp_path_factory):
    """The names that the proof's page defines."""
    names = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("proof"))
        exec("\n".join(BLOCKS["proof.md"]), names)
    names["pyplot"].close(names["figure"])
    return types.SimpleNamespace(**names)


def within_disc(rng, radius, count):
    """Random mismatches (w1, w2), half of them on the disc's edge."""
    angle = rng.uniform(0, 2 * PI, count)
    size = radius * np.minimum(rng.uniform(0, 2, count), 1)
    return size * np.array([np.cos(angle), np.sin(angle)])


def test_the_proofs_page_prints_the_numbers_that_its_text_gives(proof):
    p, text = proof, PAGES["proof.md"]
    *argument, figure, confirmation, remark_7 = BLOCKS["proof.md"]
    assert imports_of("".join([*argument, remark_7])) == {"numpy", "scipy"}
    assert f"**{p.c1:.3f}, {p.c2:.3f}, {p.c3} and {p.c4:.3f}**" in text
    assert f"**{p.a3:.3f} and {p.a4:.3f}**" in text
    limits = np.array([p.certified, p.with_a_gain_of_1, p.in_frequency, p.edges.min()])
    printed = re.findall(r"\| (0\.\d+) \|", text)
    for margin, limit in zip(printed, limits, strict=True):
        assert 0.99 * limit < float(margin) <= limit  # on the safe side
    assert all(f"{bold}**" in text for bold in [f"**δ = {printed[0]}", printed[0], printed[-1]])
    assert f"factor of {limits[-1] / limits[0]:.1f}**" in text
    assert "product of {:.1f}, {:.1f} and {:.1f}".format(*limits[1:] / limits[:-1]) in text
    assert "**{:.4f}, {:.4f} and {:.5f}**".format(*p.offsets) in text
    assert f"`x` by {p.next_over_present(1, 1e-2, 2):.2f}" in text
    assert np.diff(p.W).max() < 0 < np.diff(p.V).max()


@pytest.mark.parametrize(
    "case", sweep([("1.2, 1", "10, 0.1"), ("0.8, 1", "1, 1"), ("-0.5, 1", "1, 3")])
)
def test_the_proofs_program_runs_for_other_plants_and_weights(case):
    a_b, Q_R = case
    *argument, figure, confirmation, remark_7 = BLOCKS["proof.md"]
    program = "\n".join([*argument, confirmation])
    p = {}
    exec(program.replace("0.8, 0.5", a_b).replace("Q, R = 1, 1", f"Q, R = {Q_R}"), p)
    assert f"{p['a']}, {p['b']}; {p['Q']}, {p['R']}" == f"{a_b}; {Q_R}"
    assert 0 < p["certified"] < p["with_a_gain_of_1"] < p["in_frequency"] <= p["edges"].min()
    assert_allclose(p["radii"], 1, atol=1e-4)


@paper
def test_each_inequality_of_the_proof_holds_and_fails_with_a_constant_that_is_too_good(proof):
    p, rng, count = proof, np.random.default_rng(0), 20_000
    z, w, *e = rng.normal(size=(4, count))
    e, delta = np.transpose(e), 0.05
    e_squared = np.sum(e**2, axis=1)
    w1, w2 = within_disc(rng, delta, count)
    mismatch = w1 * (z + e[:, 0]) + w2 * (e[:, 1] - p.K * z)

    def change_in_V_e(w):
        return p.V_e(e @ p.A_e.T + np.outer(w, [1, 0])) - p.V_e(e)

    change_in_V = p.v * ((p.a_K * z + p.L[0] * e[:, 0]) ** 2 - z**2)
    c3_, c4_ = p.estimator_constants(delta)
    gaps = [  # each is nonnegative at s = 1, and s > 1 makes one constant better
        (1.01, lambda s: p.V_e(e) - s * p.c1 * e_squared),
        (1.01, lambda s: p.c2 / s * e_squared - p.V_e(e)),
        (1.05, lambda s: -s * p.c3 * e_squared + p.c4 * w**2 - change_in_V_e(w)),
        (1.05, lambda s: -p.c3 * e_squared + p.c4 / s * w**2 - change_in_V_e(w)),
        (1.05, lambda s: -s * p.a3 * z**2 + p.a4 * e_squared - change_in_V),
        (1.05, lambda s: -p.a3 * z**2 + p.a4 / s * e_squared - change_in_V),
        (1.05, lambda s: 2 / s * delta**2 * ((1 + p.K**2) * z**2 + e_squared) - mismatch**2),
        (2.2, lambda s: -s * c3_ * e_squared + c4_ * z**2 - change_in_V_e(mismatch)),
        (5, lambda s: -c3_ * e_squared + c4_ / s * z**2 - change_in_V_e(mismatch)),
    ]
    for too_good, gap in gaps:
        assert gap(too_good).min() < 0 <= gap(1).min()


@paper
def test_theorems_1_and_3_hold_on_random_runs_within_the_certified_disc(proof):
    p, rng = proof, np.random.default_rng(0)
    delta = 0.999 * p.certified
    closest, rises = 0, {"estimator alone": 0, "regulator alone": 0}
    for w1, w2 in within_disc(rng, delta, 300).T:
        z, e, w = p.run(w1, w2, *rng.normal(size=2) * 10 ** rng.uniform(-2, 2, 2), steps=15)
        assert_allclose(w, w1 * (z + e[:, 0]) + w2 * (e[:, 1] - p.K * z), atol=1e-10)
        assert_allclose(z[1:], (p.a_K * z + p.L[0] * e[:, 0])[:-1], atol=1e-10)
        assert_allclose(e[1:], (e @ p.A_e.T + np.outer(w, [1, 0]))[:-1], atol=1e-10)

        V, V_e, e_squared = p.v * z**2, p.V_e(e), np.sum(e**2, axis=1)
        assert np.all(np.diff(V_e) <= (-p.c3 * e_squared + p.c4 * w**2)[:-1])
        assert np.all(np.diff(V) <= (-p.a3 * z**2 + p.a4 * e_squared)[:-1])
        assert np.all(np.diff(V + p.joint_weight(delta) * V_e) < 0)
        closest = max(closest, np.max(np.sqrt(e_squared) / p.theorem_1_bound(e, w)))
        rises["estimator alone"] += np.diff(V + 1e6 * V_e).max() > 0
        rises["regulator alone"] += np.diff(V + 1e-2 * V_e).max() > 0
    assert 0.45 < closest <= 1  # so Theorem 1 fails with a bound of 45% of its own
    assert all(rises.values())  # and W rises with a weight far outside its interval


def test_every_mismatch_within_the_certified_disc_is_stable_and_the_edge_is_the_librarys(proof):
    p, rng = proof, np.random.default_rng(0)
    for disc in (p.certified, p.in_frequency, 0.999 * p.edges.min()):
        assert max(p.radius(*w) for w in within_disc(rng, disc, 500).T) < 1
    assert max(p.radius(*w) for w in within_disc(rng, 1.02 * p.edges.min(), 500).T) > 1
    assert_allclose(p.radii, 1, atol=1e-6)

    for w in rng.uniform(-0.45, 0.8, (10, 2)):
        assert spectral_radius(p.plant, p.controller, 1, w) == pytest.approx(p.radius(*w), abs=1e-6)


@paper
def test_a_quartic_cost_leaves_the_offset_of_remark_7(proof):
    def cost(u, x):
        return np.sum(u**2 + (x + np.cumsum(u)) ** 4) / x**4

    x = 0.5
    for _ in range(400):
        x = 1.01 * x + minimize(cost, np.zeros(5), args=(x,)).x[0]
    assert x == pytest.approx(proof.offsets[0], rel=1e-3)
    assert proof.offsets[-1] == pytest.approx(np.sqrt(1e-4 / 10), rel=1e-3)


def test_the_method_page_accounts_for_each_numbered_statement_of_the_paper():
    first_cells = "".join(re.findall(r"^\|[^|]*", PAGES["method.md"], re.MULTILINE))
    counts = {"Definition": 7, "Assumption": 9, "Lemma": 2, "Theorem": 6, "Example": 2}
    for kind, count in counts.items():
        assert all(f"{kind} {number}" in first_cells for number in range(1, count + 1))


def test_each_module_imports_only_those_beneath_it_except_that_tuned_imports_the_tuner():
    layers = "_numerics _checks _solvers plants _design _running estimators ofmpc _tuning"
    layers = [*layers.split(), "closed_loop", "stability", "run_examples"]
    tuned = inspect.getsource(OffsetFreeMPC.tuned)
    assert imports_of(textwrap.dedent(tuned)) == {"_tuning"}
    for i, name in enumerate(layers):
        source = (ROOT / f"{name}.py").read_text("utf-8").replace(tuned, "")
        assert not imports_of(source) & set(layers[i:])


def parts_of_ofmpc_that_run(job):
    """The names of the functions that the job enters, under the number of their part."""
    lines = inspect.getsource(ofmpc).splitlines()
    headings = [i for i, line in enumerate(lines) if line.startswith("# Part ")]
    entered = {1: set(), 2: set(), 3: set()}

    def record(frame, event, argument):
        code = frame.f_code
        if event == "call" and code.co_filename == ofmpc.__file__:
            entered[np.searchsorted(headings, code.co_firstlineno)].add(code.co_name)

    sys.setprofile(record)
    try:
        job()
    finally:
        sys.setprofile(None)
    return entered


def test_the_papers_pendulum_enters_no_function_of_part_3():
    model, plant = pendulum()

    def swing_up_and_meet_a_torque():
        signals = {"setpoint": 0, "disturbance": lambda k: [1, 2, k >= 15, 0]}
        run = simulate(plant, examples.pendulum_controller(model), x0=[PI, 0], steps=25, **signals)
        assert run.ok.all()

    entered = parts_of_ofmpc_that_run(swing_up_and_meet_a_torque)
    assert {"control_law", "target_problem", "terminal_matrix", "V_N"} <= entered[1]
    assert entered[3] == set()

    beyond_its_motor = functools.partial(pendulum_design().solve_target, 0, d=9)
    assert "nearest_steady_state" in parts_of_ofmpc_that_run(beyond_its_motor)[3]


def test_the_tuners_simulation_calls_the_control_law_of_the_loop(monkeypatch):
    samples = count_calls(monkeypatch, ofmpc, "control_law")
    controller = OffsetFreeMPC.tuned(lag_model(u_bounds=(-3, 3)), setpoints=[1], **SPEC)
    simulated = len(samples)
    controller.control(1)
    assert len(samples) == simulated + 1 > 5


PUBLIC_MODULES = (plants, estimators, ofmpc, closed_loop, stability, examples)


@pytest.mark.parametrize("module", PUBLIC_MODULES)
def test_the_interface_page_lists_exactly_the_public_names(module):
    (row,) = re.findall(rf"^\| `{module.__name__}` \|(.*)", PAGES["interface.md"], re.MULTILINE)
    assert sorted(re.findall(r"`(\w+)`", row)) == sorted(module.__all__)


def public_callables():
    for module in PUBLIC_MODULES:
        for public in (getattr(module, name) for name in module.__all__):
            yield public
            if inspect.isclass(public):
                methods = inspect.getmembers(public, inspect.isroutine)
                yield from (m for name, m in methods if name[0] != "_" and not hasattr(tuple, name))


def documented_names(docstring, section):
    """The names that have an entry, `name : type`, in one section of a numpydoc docstring."""
    _, *titles_and_bodies = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring, flags=re.MULTILINE)
    sections = dict(zip(titles_and_bodies[::2], titles_and_bodies[1::2], strict=True))
    entries = re.findall(r"^([\w*][\w*, ]*?)(?: : .*)?$", sections.get(section, ""), re.MULTILINE)
    return {name.strip(" *") for entry in entries for name in entry.split(",")}


def test_each_public_argument_has_a_numpydoc_entry_and_no_entry_is_stale():
    for public in public_callables():
        docstring = inspect.getdoc(public)
        arguments = {name for name in inspect.signature(public).parameters if name[0] != "_"}
        parameters = documented_names(docstring, "Parameters")
        attributes = documented_names(docstring, "Attributes")
        assert parameters <= arguments, public
        assert arguments - {"self"} <= (parameters or attributes), public


@pytest.mark.parametrize("module", PUBLIC_MODULES)
def test_the_examples_in_the_docstrings_print_what_they_show(module):
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


def test_the_results_page_shows_the_figure_of_every_example():
    shown = re.findall(r"\]\(([\w-]+)\.png\)", PAGES["results.md"])
    assert sorted(shown) == sorted(examples.EXAMPLES)
    assert all((ROOT / "docs" / f"{name}.png").is_file() for name in shown)


def test_the_manual_names_tests_that_exist():
    cited = re.findall(r"`(test_\w+)`", "".join(PAGES.values()))
    assert len(cited) > 15 and not set(cited) - set(globals())


def test_the_marker_paper_is_on_exactly_the_tests_that_the_method_page_lists():
    _, section = PAGES["method.md"].split("## From the paper to the code")
    listed = re.findall(r"`(test_\w+)`", section.split("\n## ")[0])
    marks = {name: getattr(test, "pytestmark", []) for name, test in globals().items()}
    marked = {name for name in marks if name.startswith("test_") and paper.mark in marks[name]}
    assert marked == set(listed)


def test_each_function_that_the_manual_names_by_its_module_exists():
    modules = "|".join(path.stem for path in ROOT.glob("*.py"))
    named = re.findall(rf"`({modules})\.(?!py`)([\w.]+)`", "".join(PAGES.values()))
    assert len(named) > 40
    for module, name in named:
        assert functools.reduce(getattr, name.split("."), sys.modules[module]) is not None
