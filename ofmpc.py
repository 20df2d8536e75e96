"""Offset-free model predictive control (Kuntz and Rawlings, 2024, Section 2.2).

At each sample, from the estimates (x, d) and the setpoint r_sp:

    `solve_target`           the steady state (x_s, u_s) at which r = r_sp, given d
    `terminal_ingredients`   a cost V_f, a law and a level c_f about that target
    `solve_regulator`        the N inputs that steer x there at least cost

and the first of those inputs is applied: see `OffsetFreeMPC.control`, just below.

Two things go beyond the paper's notation. The move penalty of Section 8 makes the last input part
of the regulator's state, z = (x, u_prev). And r_sp and d may have a row for each stage of the
horizon, so that each stage has its own target. The paper's controller has one row.

A variable's *size* is its typical range, in its own units. `Ranges` holds the sizes and the bounds,
and every tolerance is a share of a size, so that none depends on units.

In order: one sample; the constraints; the target problem; the regulator; the terminal ingredients;
where we depart from the paper. Every decision about u is in those. The rest builds a controller
from its arguments.
"""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

import _checks as checks
import _solvers as solvers
import _tuning as tuning
import estimators
import plants
from _checks import Bounds, Box, Equations, Function
from _numerics import (
    Array,
    Failure,
    Inequalities,
    Ranges,
    Result,
    failing_in,
    finite,
    held,
    inverse,
    is_singular,
    jacobian,
    join,
    quietly,
    raising,
    riccati,
    riccati_steps,
    root,
    semi_axes,
    squared,
)
from _running import (
    AlertScales,
    Decision,
    InitialGuesses,
    LoopMonitor,
    Memory,
    Notes,
    Observation,
    Sample,
    SampledLevel,
    Start,
    WarmStarts,
)
from _solvers import (
    Costs,
    RegulatorSolution,
    StageJacobians,
    TargetSolution,
    TargetTerms,
    Trajectory,
)
from _tuning import Settings
from estimators import AnyEstimator
from plants import Linearisation, Model

__all__ = ["Move", "OffsetFreeMPC", "Plan", "SoftConstraint", "Target", "Terminal", "sampled_level"]


# One sample (Section 2.2) ========================================================================


class OffsetFreeMPC:
    """The controller. At each sample call `control`, apply its input, then call `observe`.

    Parameters
    ----------
    model : Model
    estimator : MHE, EKF, or any object with `update(u, y)`, `x` and `d`
    horizon : int
        The regulator's N.
    Q, R, S : scalar, diagonal or matrix, optional
        Weights on x - x_s, u - u_s and u - u_prev. Q and S may be semidefinite. By default Q and R
        are the inverse squares of the variables' sizes, and S = 0.
    u0 : (nu,) array, optional
        The input in force before the first move. By default the one nearest to zero.
    du_max : (nu,) array, optional
        Hard limits on |u - u_prev|.
    soft : SoftConstraint, or a list of them, optional
    u_sp, y_sp, Rs, Qs : optional
        Auxiliary setpoints and their weights, which choose among steady states when inputs
        outnumber references. By default u_sp = u0, Rs = R, Qs = 1, and y has no such setpoint.
    terminal_level : "auto", a number or None
        c_f. "auto" samples it about each target (see `automatic_level`); None drops the constraint.
    current_measurement : bool
        Whether `control` takes y(k) as well (Section 2.2.3). Then h must not depend on u.
    tolerance : scalar or (nr,) array, optional
        A reference that stays farther than this from its setpoint raises an alert.
    time_limit : float, optional
        The seconds after which `control` settles for the best plan so far, and flags it.
    """

    @quietly
    def control(
        self,
        r_sp: ArrayLike = (),
        *,
        y: ArrayLike | None = None,
        p: ArrayLike | None = None,
        u_sp: ArrayLike | None = None,
        y_sp: ArrayLike | None = None,
    ) -> Move:
        """The move for this sample, toward the setpoint `r_sp`.

        `y` is for `current_measurement=True`, and `p` for a model with measured disturbances.
        `r_sp` and `p` may have one row for each sample from now on; the last row is held.
        `u_sp` and `y_sp` replace the auxiliary setpoints for this sample.
        """
        design = self._refreshed_design(u_sp, y_sp)
        sample = self._begin_sample(design, r_sp, y, p)  # this asks the estimator for (x, d)
        warm = self._memory.warm

        targets = None
        try:
            sample.require_finite()
            targets = solve_target(design, sample, warm)
            terminal = terminal_ingredients(design, sample, targets.last, warm)
            plan = solve_regulator(design, sample, targets, terminal, warm)
        except Failure as failure:
            plan = fallback_plan(design, sample, failure, warm)

        u = input_to_apply(design, sample, plan)
        return self._as_move(sample, u, targets, plan)

    @quietly
    def observe(self, u: ArrayLike, y: ArrayLike, *, p: ArrayLike | None = None) -> None:
        """End the sample with the input `u` really applied, and the measurement `y`.

        NaN marks a missing measurement. In manual operation, call this alone. `p` is by default
        the last one given.
        """
        u = checks.as_vector("u", u, self.model.nu)
        y = checks.as_vector("y", y, self.model.ny, allow=np.nan)
        p = self._given_or_last(p)
        x_hat, d_hat = self._estimate()
        r = plants.measured_reference(self.model, u, y, x_hat, join(d_hat, p))
        if p.size:
            self.estimator.update(u.copy(), y.copy(), p.copy())
        else:
            self.estimator.update(u.copy(), y.copy())

        x_hat, d_hat = self._estimate()
        noise = estimators.stated_noise(self.estimator, y.size)
        seen = Observation(self._memory.decision, u, y, r, p, x_hat, d_hat, noise)
        self._monitor.record(self.model, self._scales, seen)
        self._memory.end_sample(u, p)

    # The same three steps, each alone, for study. They leave the controller as it is, and raise a
    # RuntimeError where `control` would fall back.

    @quietly
    def solve_target(
        self, r_sp: ArrayLike = (), d: ArrayLike | None = None, *, p: ArrayLike | None = None
    ) -> Target:
        """The target for `r_sp`. By default `d` is the estimate, and `p` the last one given."""
        design = self._refreshed_design()
        r_sp = checks.as_vector("r_sp", r_sp, self.model.nr)
        d = checks.as_vector("d", self.estimator.d if d is None else d, self.model.nd)
        d = join(d, self._given_or_last(p))
        x = checks.as_vector("estimator.x", self.estimator.x)
        sample = Sample(x, self._memory.u_prev, r_sp[None], d[None])
        with raising():
            return solve_target(design, sample, copy(self._memory.warm)).first

    @quietly
    def terminal_ingredients(self, target: Target) -> Terminal:
        """The terminal cost, law and level at a `target`."""
        checks.as_instance("target", target, Target)
        design = self._refreshed_design()
        sample = Sample(target.x, target.u, target.r[None], target.d[None])
        with raising():
            terminal = terminal_ingredients(design, sample, target, self._cold_start())
            if sample.notes.on("terminal"):
                raise Failure(sample.notes.on("terminal"))
        return terminal

    @quietly
    def solve_regulator(self, x: ArrayLike, u_prev: ArrayLike, target: Target) -> Plan:
        """The plan toward a `target` from the state `x`, after the input `u_prev`."""
        x = checks.as_vector("x", x, self.model.nx)
        u_prev = checks.as_vector("u_prev", u_prev, self.model.nu)
        terminal = self.terminal_ingredients(target)
        sample = Sample(x, u_prev, target.r[None], target.d[None])
        targets = Targets.of_one(target)
        with raising():
            return solve_regulator(self._design, sample, targets, terminal, self._cold_start())

    # Three ways to build a controller. No decision about u is made from here to the class's end.

    @quietly
    def __init__(
        self,
        model: Model,
        estimator: Any,
        *,
        horizon: int,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        S: ArrayLike = 0,
        u0: ArrayLike | None = None,
        du_max: ArrayLike = np.inf,
        soft: SoftConstraint | Sequence[SoftConstraint] = (),
        u_sp: ArrayLike | None = None,
        y_sp: ArrayLike | None = None,
        Rs: ArrayLike | None = None,
        Qs: ArrayLike = 1,
        terminal_level: str | float | None = "auto",
        current_measurement: bool = False,
        tolerance: ArrayLike | None = None,
        time_limit: float | None = None,
    ) -> None:
        settings = Settings(
            horizon=horizon,
            Q=Q,
            R=R,
            S=S,
            u0=u0,
            du_max=du_max,
            soft=soft,
            u_sp=u_sp,
            y_sp=y_sp,
            Rs=Rs,
            Qs=Qs,
            terminal_level=terminal_level,
            current_measurement=current_measurement,
            tolerance=tolerance,
            time_limit=time_limit,
        )
        checks.as_instance("model", model, Model)
        self.model = model
        self.estimator = estimator
        self._start = _checked_start(model, estimator, u0)
        self._preamble = _Preamble(deepcopy(model.u_bounds))
        self._adopt(settings.copied())
        _check_disturbances(self._design, self._start, estimator)

        estimators.tell_first_input(estimator, self._start.u)
        self._monitor = LoopMonitor(model)
        warm = _first_warm_starts(self._design, self._start)
        self._memory = Memory(u_prev=self._start.u, p=model.p0, warm=warm)

    @classmethod
    @quietly
    def tuned(
        cls,
        model: Model,
        *,
        x0: ArrayLike,
        u0: ArrayLike,
        tolerance: ArrayLike,
        noise: ArrayLike,
        speed: float = 1,
        setpoints: ArrayLike | None = None,
        **options: Any,
    ) -> OffsetFreeMPC:
        """A whole controller for the `model`, with disturbances and an EKF.

        The plant starts at (`x0`, `u0`). `tolerance` is the deviation that you accept in each
        reference, and `noise` each sensor's standard deviation. A `speed` above 1 is faster and
        less tolerant; below 1, calmer.

        `setpoints` lists where the plant will be sent, in order. Those moves are rehearsed on the
        model, and the tuning is damped until they overshoot by at most 10%. If none does, it warns.

        The `options` are any arguments of this class or of `EKF`, and are kept as given. Print the
        result to see what was chosen.
        """
        checks.as_instance("model", model, Model)
        job = tuning.Specification.checked(
            model, x0, u0, tolerance, noise, speed=speed, setpoints=setpoints, options=options
        )
        choice = tuning.tune(job, _equations_for_tuning())
        estimator = estimators.EKF(choice.model, **choice.estimator.keywords(estimators.EKF))
        controller = cls(choice.model, estimator, **choice.controller.keywords(OffsetFreeMPC))
        controller._preamble = _Preamble(deepcopy(model.u_bounds), choice.margins, choice.additions)
        controller._memory.validated = True  # the tuning has done that
        return controller

    @quietly
    def retuned(self, **changes: Any) -> OffsetFreeMPC:
        """A new controller that goes on from this one's estimate and last input.

        The `changes` are to `u_bounds`, or to any keyword argument of this class but `u0`.
        """
        allowed = {"u_bounds", *Settings.names()} - {"u0"}
        remedy = "For a covariance, assign a new controller.estimator; for speed, call tuned again."
        checks.require_among("retuned", changes, allowed, remedy)

        new = copy(self)
        del new._memory  # until it has one again, it counts as under construction
        new.model = plants.with_own_bounds(self.model, changes.pop("u_bounds", self.model.u_bounds))
        new.estimator = _copy_of(self.estimator)
        new._preamble = self._preamble.without_margins()
        new._adopt(replace(self._settings, **changes).copied())
        new._monitor = deepcopy(self._monitor)
        new._memory = replace(self._memory, warm=self._memory.warm.for_a_new_design())
        if "Q" in changes:
            new._memory.validated = False
        return new

    @quietly
    def __str__(self) -> str:
        """The calls that build such a controller."""
        first_bounds, margins, additions = self._preamble
        lines = [*margins.splitlines(), *additions]
        if estimators.describe(self.estimator):
            lines.append(f"estimator = {self.estimator}")

        settings = self._settings
        low, high = self._refreshed_design().u_bounds
        if not _same_bounds(first_bounds, Box(low, high)):
            lines.append(f"model.u_bounds = ({tuning.as_code(low)}, {tuning.as_code(high)})")
            settings = replace(settings, u0=np.clip(self._start.u, low, high))
        call = tuning.as_call(OffsetFreeMPC, ["model", "estimator"], settings)
        return "\n".join([*lines, f"controller = {call}"])

    def __setattr__(self, name: str, value: object) -> None:
        fixed = name in ("N", "u_bounds", "model") or name in Settings.names()
        is_built = hasattr(self, "_memory")
        if fixed and is_built:
            checks.warn(f"Assigning {name} changes nothing. Use controller.retuned(...) instead.")
            return
        if name == "estimator" and is_built:
            self._preamble = self._preamble.without_margins()
        super().__setattr__(name, value)

    def _adopt(self, settings: Settings) -> None:
        """Build the design from these settings, and from the model's bounds as they are now."""
        model = self.model
        checks.as_bounds("u_bounds", model.u_bounds, model.nu)  # in case one was changed in place
        x, u, d = self._start
        u = np.clip(u, *model.u_bounds)
        design = checked_design(model, Start(x, u, d), settings)
        d = join(d, model.p0)
        if design.current_measurement:
            name = "With current_measurement=True, estimator"
            checks.as_instance(name, self.estimator, estimators.Estimator)
            plants.require_no_feedthrough(model, x, u, d)

        self._scales = AlertScales.of(model, design.N, design.all_ranges, design.tolerance)
        self._design = design
        self._settings = settings

    def _refreshed_design(
        self, u_sp: ArrayLike | None = None, y_sp: ArrayLike | None = None
    ) -> Design:
        """The design, with any new `model.u_bounds`, and with these auxiliary setpoints."""
        _restore_state_bounds(self.model, self._design)
        if not _same_bounds(self.model.u_bounds, self._design.u_bounds):
            self._adopt(self._settings)
            self._memory.warm = self._memory.warm.for_a_new_design()

        design = self._design
        if u_sp is not None:
            design = replace(design, u_sp=checks.as_vector("u_sp", u_sp, self.model.nu))
        if y_sp is not None:
            design = replace(design, y_sp=checks.as_vector("y_sp", y_sp, self.model.ny))
        return design

    def _begin_sample(
        self, design: Design, r_sp: ArrayLike, y: ArrayLike | None, p: ArrayLike | None
    ) -> Sample:
        """Check the arguments and ask the estimator. Before the first move, vet the design."""
        deadline = time.perf_counter() + design.time_limit
        model, memory = self.model, self._memory
        if (y is not None) != design.current_measurement:
            raise ValueError(
                "control takes y exactly when current_measurement=True; got "
                f"y = {y!r} with current_measurement={design.current_measurement}."
            )
        r_sp = checks.as_coming("r_sp", r_sp, model.nr)
        p = checks.as_measured(None, model.p0) if p is None else p
        p = checks.as_coming("p", p, model.p0.size)

        now = None if y is None else estimators.Reading(memory.u_prev, y, p[0])
        estimate = estimators.estimate(self.estimator, model, design.N, now)
        sample = Sample.of(estimate, memory.u_prev, r_sp, p, design.N, deadline)
        if not memory.validated:
            _validate(design, sample, self.estimator, copy(memory.warm))
        return sample

    def _as_move(self, sample: Sample, u: Array, targets: Targets | None, plan: Plan) -> Move:
        """What `control` returns. The memory notes that the sample is under way."""
        d_hat, p = sample.d[0, : self.model.nd], sample.d[0, self.model.nd :]
        self._memory.decision = Decision(
            sample, self._design.u_bounds, u, plan.x.copy(), plan.u.copy()
        )
        self._memory.p = p
        self._memory.validated = True
        target = _no_target(self.model, sample.d[0]) if targets is None else targets.first
        alerts = (
            *self._monitor.alerts(self.model, self._scales),
            *estimators.sensor_alerts(self.estimator),
        )
        return Move(u, target, plan, sample.x, d_hat, str(sample.notes), alerts)

    def _estimate(self) -> tuple[Array, Array]:
        x = np.array(self.estimator.x, dtype=float).ravel()
        d = np.array(self.estimator.d, dtype=float).ravel()
        return x, d

    def _given_or_last(self, p: ArrayLike | None) -> Array:
        return self._memory.p if p is None else checks.as_measured(p, self.model.p0)

    def _cold_start(self) -> WarmStarts:
        return WarmStarts(self._memory.warm.start)


@dataclass(frozen=True)
class Move(Result):
    """The input `u` to apply now, and how it came about.

    `status` is "ok", or says what went wrong in the solves. In any case `u` is finite, within
    `u_bounds`, and within `du_max` unless those two conflict. `alerts` say what is wrong with the
    loop. `x_hat` and `d_hat` are the estimates used, and `target` and `plan` the solutions of the
    two problems. What could not be computed is NaN.
    """

    u: Array
    target: Target
    plan: Plan
    x_hat: Array
    d_hat: Array
    status: str
    alerts: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether every problem was solved as posed."""
        return self.status == "ok"


# The constraints (Section 2.1), and all else that defines the problems ===========================


class SoftConstraint:
    """Operating limits c(u, y) <= 0, or c(u, y, p) <= 0 for limits that follow a schedule in p.

    The regulator pays `weight` * max(0, c) at each stage. The target keeps c + `backoff` <= 0:
    a target on the limit itself would leave no terminal set (Example 2). Each is a scalar, or one
    for each limit. Without a `weight`, one is chosen with which the limit outranks the setpoints.
    """

    def __init__(
        self, c: Equations, *, weight: ArrayLike | None = None, backoff: ArrayLike
    ) -> None:
        if not (callable(c) and checks.takes(c, "u, y, p")):
            checks.as_function("c", c, "u, y")
        if weight is not None:
            checks.as_positives("weight", weight, None)
        checks.as_positives("backoff", backoff, None, zero=True)
        self._c = c
        self._weight = None if weight is None else checks.as_floats("weight", weight)
        self._backoff = checks.as_floats("backoff", backoff)

    @classmethod
    def on_outputs(
        cls, model: Model, bounds: Bounds, *, weight: ArrayLike | None = None, backoff: ArrayLike
    ) -> SoftConstraint:
        """low <= y <= high on the `model`'s outputs, for `bounds` = (low, high).

        Give inf for no limit. `weight` and `backoff` go by output.
        """
        checks.as_instance("model", model, Model)
        low, high = checks.as_bounds("bounds", bounds, model.ny)
        backoff = checks.as_vector("backoff", backoff, model.ny, spread=True)
        if np.any(high - low < 2 * backoff) or np.isinf([low, high]).all():
            raise ValueError(
                "bounds must hold a finite limit, and leave room for the back-off on both sides; "
                f"got low = {low}, high = {high}, backoff = {backoff}."
            )
        G = np.vstack([np.eye(model.ny), -np.eye(model.ny)])
        b = join(high, -low)
        limits = _OutputLimits(G[np.isfinite(b)], b[np.isfinite(b)])
        of_each_limit = np.abs(limits.G)
        if weight is not None:
            weight = of_each_limit @ checks.as_vector("weight", weight, model.ny, spread=True)
        return cls(limits, weight=weight, backoff=of_each_limit @ backoff)


@dataclass(frozen=True)
class _OutputLimits:
    """c(u, y) = G y - b. It takes a stack without being told so."""

    G: Array
    b: Array

    def __call__(self, u: Array, y: Array) -> Array:
        return (y.T @ self.G.T - self.b).T


class SoftLimit(NamedTuple):
    """A `SoftConstraint`, fitted to a model: it has one weight and one back-off for each entry."""

    function: Function
    takes_p: bool
    weight: Array  # NaN until it is chosen, if the user left it out
    backoff: Array

    def c(self, u: Array, y: Array, p: Array) -> Array:
        return self.function(u, y, p) if self.takes_p else self.function(u, y)


@dataclass(frozen=True)
class Design:
    """All that defines the three problems, checked and in standard form."""

    model: Model
    all_ranges: Ranges  # the sizes and bounds of (x, u, d): the paper's X, U and D
    du_max: Array
    soft: Sequence[SoftLimit]

    u_sp: Array
    y_sp: Array | None  # None: the outputs have no auxiliary setpoint
    Rs_root: Array  # L with LL' = Rs, so that |e L|^2 = |e|^2_Rs
    Qs_root: Array

    N: int
    stage_cost: StageCost
    fixed_level: float | None  # c_f, or None to sample it
    regularisation: (
        Array  # weights on x, for the terminal cost alone: see `weight_for_terminal_cost`
    )

    current_measurement: bool
    tolerance: Array
    time_limit: float
    fixed_bounds: tuple[Box, Box]  # the model's x_bounds and d_bounds, which must not change

    def c(self, x: Array, u: Array, d: Array) -> Array:
        """All the soft constraints c(u, h(x, u, d))."""
        if not self.soft:
            return x[..., :0]
        u = self.within_bounds(u)
        y = self.model.output(x, u, d)
        p = d[..., self.model.nd :]
        return join(*[limit.c(u, y, p) for limit in self.soft])

    @cached_property
    def soft_weight(self) -> Array:
        return join(np.zeros(0), *[limit.weight for limit in self.soft])

    @cached_property
    def backoff(self) -> Array:
        return join(np.zeros(0), *[limit.backoff for limit in self.soft])

    @cached_property
    def input_limits(self) -> Inequalities:
        """The hard limits, on u and on u - u_prev, as G (x, u_prev, u) <= b."""
        nx, nu = self.model.nx, self.model.nu
        _, u_prev, u = np.split(np.eye(nx + 2 * nu), [nx, nx + nu])
        low, high = self.u_bounds
        du_max = np.where(low < high, self.du_max, np.inf)  # equal bounds need no rate limit
        rows = np.vstack([u, u - u_prev])
        return Inequalities.between(join(low, -du_max), rows, join(high, du_max))

    def within_bounds(self, u: Array) -> Array:
        """The nearest input in U. `model.step` gets no other, as f may be undefined there."""
        low, high = self.u_bounds
        return np.minimum(np.maximum(u, low), high)

    def within_limits(self, u: Array, u_prev: Array) -> Array:
        """The nearest input within bounds and rate limits. If they conflict, the bounds win."""
        within_rate = np.minimum(np.maximum(u, u_prev - self.du_max), u_prev + self.du_max)
        return self.within_bounds(within_rate)

    @cached_property
    def ranges(self) -> Ranges:
        """Those of (x, u), and so of z = (x, u_prev)."""
        return self.all_ranges[: self.model.nx + self.model.nu]

    @cached_property
    def u_bounds(self) -> Box:
        return Box(self.ranges.low[self.model.nx :], self.ranges.high[self.model.nx :])

    @cached_property
    def W(self) -> Array:
        """The stage cost's matrix, on (x, u_prev, u) less their targets."""
        return without_locked_inputs(self.stage_cost.W, self.u_bounds)


# The steady-state target problem (Section 2.2.1) =================================================


def target_problem(design: Design, xu: Array, beta: Array) -> TargetTerms:
    """For beta = (r_sp, d), over x in X and u in U:

        minimise     l_s = |u - u_sp|^2_Rs + |y - y_sp|^2_Qs,    where y = h(x, u, d)
        subject to   x = f(x, u, d),    c(u, y) + b <= 0,    g(u, y) = r_sp

    l_s is the squared length of `errors`, so another error there is another term in the cost. Each
    array may be a stack, with the variables last. The paper's beta also holds u_sp and y_sp, which
    here are in the `design`.
    """
    model = design.model
    f, h, g = model.step, model.output, model.reference
    x, u = xu[..., : model.nx], xu[..., model.nx :]
    r_sp, d = beta[..., : model.nr], beta[..., model.nr :]
    y = h(x, u, d)

    residuals = (u - design.u_sp) @ design.Rs_root
    if design.y_sp is not None:
        residuals = join(residuals, (y - design.y_sp) @ design.Qs_root)
    return TargetTerms(
        cost_residuals=residuals,
        steady_state_residual=f(x, u, d) - x,  # = 0
        constraint_violation=design.c(x, u, d) + design.backoff,  # <= 0
        setpoint_error=g(u, y) - r_sp,  # = 0
    )


def optimal_steady_state(design: Design, beta: Array, guesses: InitialGuesses) -> TargetSolution:
    """The solution of the target problem for one beta, by SLSQP from each guess in turn."""
    problem = partial(target_problem, design, beta=beta)
    for guess in starting_points(design, beta, guesses.first):
        with suppress(Failure):  # the model may be undefined at a guess
            xu, solved = solvers.solve_sstp(problem, guess, design.ranges)
            if solved:
                return TargetSolution(xu, optimal=True)
    return nearest_steady_state(design, beta, guesses.if_unreachable)


def starting_points(design: Design, beta: Array, guesses: list[Array]) -> Iterator[Array]:
    """Each guess, and then that guess moved onto the setpoint.

    The second gets across a fold in the steady states, as from the CSTR's cold branch to its hot.
    """
    for guess in map(design.ranges.clip, guesses):
        yield guess
        yield solvers.fit(
            lambda xu: target_problem(design, xu, beta).setpoint_error, guess, design.ranges
        )


def solve_target(design: Design, sample: Sample, warm: WarmStarts) -> Targets:
    """The sample's target: one, or one for each stage if r_sp or d changes over the horizon."""
    beta = join(sample.r_sp, sample.d)
    if np.all(beta == beta[0]):
        beta = beta[:1]
    guesses = warm.guesses(sample, len(beta), design.ranges)
    warm.targets = []  # if this solve fails, the next starts afresh

    with failing_in("target"):
        if len(beta) == 1:
            solutions = [optimal_steady_state(design, beta[0], guesses[0])]
        else:
            solutions = steady_state_of_each_stage(design, beta, guesses)

    warm.targets, warm.r_sp = solutions, sample.r_sp
    sample.notes.add("target", target_status(solutions))
    return Targets.of(design.model, beta, solutions)


@dataclass(frozen=True)
class Target(Result):
    """A steady state (x, u, y, r) of the model, under the disturbance `d` (followed by p, if any).

    If `reachable` is false, no steady state within the limits has r = r_sp. This is then the
    nearest; or, if there is none at all, the point that drifts least.
    """

    x: Array
    u: Array
    y: Array
    r: Array
    d: Array
    reachable: bool


class Targets(NamedTuple):
    """The targets of all stages. Each array has a row for each stage, and the last row is held."""

    beta: Array
    xu: Array
    reachable: list[bool]
    first: Target  # that of the present sample
    last: Target  # that of the horizon's end, to which the terminal ingredients belong

    @classmethod
    def of(cls, model: Model, beta: Array, solutions: list[TargetSolution]) -> Targets:
        """From the solution for each row of beta."""
        xu = np.array([solution.z for solution in solutions])
        reachable = [solution.feasible for solution in solutions]

        def target_at(stage: int) -> Target:
            x, u = xu[stage, : model.nx], xu[stage, model.nx :]
            d = beta[stage, model.nr :]
            y = model.output(x, u, d)
            return Target(x, u, y, model.reference(u, y), d, reachable[stage])

        first = target_at(0)
        return cls(beta, xu, reachable, first, last=first if len(xu) == 1 else target_at(-1))

    @classmethod
    def of_one(cls, target: Target) -> Targets:
        """A target that is steered to as it stands."""
        beta = join(target.r, target.d)
        return cls(beta[None], join(target.x, target.u)[None], [True], target, target)


# The regulator (Section 2.2.2) ===================================================================

LINEAR = 1e-9  # the share by which rounding may make linear errors differ from a matrix's


@dataclass(frozen=True)
class StageCost:
    """The stage cost of Assumption 5, with the move penalty of Section 8:

        l = |x - x_s|^2_Q + |u - u_s|^2_R + |u - u_prev|^2_S + sum_i w_i max(0, c_i)

    Its quadratic part is the squared length of `errors`, and its last term is that of
    `soft_penalties`. The solver, the terminal law, the tuning and the analysis follow from those.
    """

    Q: Array
    R: Array
    S: Array

    def residuals(self, dx: Array, du_prev: Array, du: Array) -> Array:
        """dx, du_prev and du are x, u_prev and u, each less its target. |e root(Q)|^2 = |e|^2_Q."""
        return join(dx @ root(self.Q), du @ root(self.R), (du - du_prev) @ root(self.S))

    @cached_property
    def W(self) -> Array:
        """The quadratic part as one matrix on (dx, du_prev, du), from unit vectors' errors."""
        nx = len(self.Q)
        nu = len(self.R)
        unit_vectors = np.eye(nx + 2 * nu)
        probe = np.linspace(-3, -2, len(unit_vectors))  # to test that the errors are linear
        rows = np.vstack([unit_vectors, probe])
        errors = self.residuals(*np.split(rows, [nx, nx + nu], axis=1))

        E = errors[:-1]
        if np.any(np.abs(errors[-1] - probe @ E) > LINEAR * np.abs(E).sum(axis=0)):
            raise ValueError(
                "StageCost.residuals must be linear, as Assumption 5 has it; it is not."
            )
        return E @ E.T


def soft_penalties(design: Design, x: Array, u: Array, d: Array) -> Array:
    """w_i c_i for each soft constraint. The stage cost has those of them that are positive."""
    return design.soft_weight * design.c(x, u, d)


@dataclass(frozen=True)
class Regulator:
    """From the state z0 = (x, u_prev), over the inputs u(0..N-1):

        minimise     V_N = sum_k l(z(k), u(k)) + V_f(z(N))
        subject to   x(k+1) = f(x(k), u(k), d)                         `rollout`
                     u(k) in U,   |u(k) - u(k-1)| <= du_max            `input_limits`
                     V_f(z(N)) <= c_f                                  `terminal_constraint`

    `steady` holds each stage's target z_s and u_s, and the terminal law's gain. `d` has a row for
    each stage. The solver adds up V_N from `W`, `penalties` and `V_f`.
    """

    design: Design
    terminal: Terminal
    steady: Trajectory
    d: Array
    z0: Array

    @property
    def W(self) -> Array:
        return self.design.W

    def penalties(self, path: Trajectory) -> Array:
        x = path.z[:-1, : self.design.model.nx]
        return soft_penalties(self.design, x, path.u, self.d)

    def V_f(self, dz: Array) -> Array:
        return terminal_cost(self.terminal, dz)

    def terminal_constraint(self, dz: Array) -> Array:
        """This must not be positive at dz = z(N) - z_s."""
        return self.V_f(dz) - self.terminal.c_f

    @property
    def input_limits(self) -> Inequalities:
        return self.design.input_limits

    def rollout(self, guide: Trajectory, *, clip: bool) -> Trajectory:
        """Single shooting: run the model from z0, with inputs from the `guide` and its feedback.

        With `clip`, the inputs are kept within their limits. Without, they are recorded as asked
        for, so that the solver can see by how much they break the limits.
        """
        design = self.design
        f, nx = design.model.step, design.model.nx
        z = np.empty((design.N + 1, self.z0.size))
        z[0] = self.z0
        x, u_prev = z[:, :nx], z[:, nx:]  # these are views, so they fill z
        stages = zip(guide.z, guide.u, guide.K, self.d, strict=False)
        for k, (z_guide, u_guide, K, d) in enumerate(stages):
            u = u_guide - K.dot(z[k] - z_guide)
            allowed = design.within_limits(u, u_prev[k]) if clip else design.within_bounds(u)
            x[k + 1] = f(x[k], allowed, d)
            u_prev[k + 1] = allowed if clip else u
        return Trajectory(z, u=u_prev[1:], K=guide.K)

    # What else `_solvers.shoot` asks of its problem.

    def linearise(self, path: Trajectory) -> StageJacobians:
        x = path.z[:-1, : self.design.model.nx]
        return stage_jacobians(self.design, x, path.u, self.d)

    @property
    def P_f(self) -> Array:
        return self.terminal.P_f

    @cached_property
    def z_scale(self) -> Array:
        return self.design.ranges.scale_at(self.steady.z[-1])

    @cached_property
    def rounding(self) -> float:
        return cost_of_rounding(self.design, self.terminal, self.steady.z[-1])


def solve_regulator(
    design: Design, sample: Sample, targets: Targets, terminal: Terminal, warm: WarmStarts
) -> Plan:
    """The optimal plan.

    In the paper's setting, the three functions that help to pose the problem just pass on the
    terminal ingredients, the target and u_prev. They stand under "Where we depart from the paper".
    """
    problem = Regulator(
        design,
        terminal=terminal_while_targets_move(design, targets, terminal),
        steady=steady_trajectory(design, sample, targets, terminal),
        d=held(sample.d, design.N),
        z0=join(sample.x, feasible_u_prev(design, sample.u_prev)),
    )

    # The terminal constraint seldom binds, so it is imposed only if the optimum without it must be
    # corrected.
    with failing_in("regulator"):
        shot = solvers.shoot(problem, warm.plan, sample.deadline)
        if shot.status == "ok":
            path = solvers.reach_terminal_set(problem, shot.path, sample.deadline)
            shot = (
                outside_terminal_set(problem, sample, shot)
                if path is None
                else RegulatorSolution(path, "ok")
            )

    warm.plan = shot.path
    sample.notes.add("regulator", shot.status)
    costs = Costs.of(problem, shot.path)
    x = shot.path.z[:, : design.model.nx]
    u = design.within_bounds(shot.path.u)
    return Plan(x, u, costs.V_N, float(costs.stages[0]), shot.status)


@dataclass(frozen=True)
class Plan(Result):
    """The predicted states `x` (N + 1, nx) and inputs `u` (N, nu), and their cost V_N.

    `stage_cost` is that of the first stage. `status` is "ok" if the regulator was solved as posed.
    """

    x: Array
    u: Array
    cost: float
    stage_cost: float
    status: str


def stage_jacobians(design: Design, x: Array, u: Array, d: Array) -> StageJacobians:
    """The derivatives of z+ = (f(x, u, d), u) and of the penalties, in (x, u_prev, u)."""
    nx, nu = design.model.nx, design.model.nu

    def next_state_and_penalties(xu: Array) -> Array:
        x, u = xu[..., :nx], xu[..., nx:]
        return join(design.model.step(x, u, d), u, soft_penalties(design, x, u, d))

    xu = join(x, design.within_bounds(u))
    J = finite(jacobian(next_state_and_penalties, xu, design.ranges))
    J = join(J[..., :nx], np.zeros(nu), J[..., nx:])  # neither depends on u_prev
    return StageJacobians(AB=J[..., : nx + nu, :], penalties=J[..., nx + nu :, :])


# The terminal ingredients (Assumption 4, Appendix D) =============================================

ON_THE_LIMIT = 1e-9  # a target is on a limit if its room is below this share of the limit's terms
DECREASE_ROUNDING = 1e-9  # the share of V_f by which rounding may spoil its decrease
LIMIT_ROUNDING = 1e-6  # the share of its room by which a point on the set's edge may pass a limit
FAR_AWAY = 100  # no variable gets to this many times its size
VERIFICATION_POINTS = 2000  # on which `sampled_level` and `stability.check` test Assumption 4


@dataclass(frozen=True)
class Terminal(Result):
    """The terminal cost V_f = |dz|^2_{P_f}, the law u = u_s - K dz, and the set V_f <= c_f.

    dz = (x - x_s, u_prev - u_s). An infinite `c_f` means no terminal constraint.
    """

    P_f: Array
    K: Array
    c_f: float


def terminal_cost(terminal: Terminal, dz: Array) -> Array:
    """V_f."""
    return squared(dz, terminal.P_f)


def terminal_matrix(P: Array) -> Array:
    """P_f, from the solution P of the Riccati equation.

    On the linearised model, |dz|^2_P falls by just the stage cost at each step. Twice that leaves
    as much again to absorb the nonlinearity.
    """
    return 2 * P


def terminal_ingredients(
    design: Design, sample: Sample, target: Target, warm: WarmStarts
) -> Terminal:
    """The terminal cost, law and level that the regulator is given at this target."""
    with failing_in("terminal"):
        try:
            terminal = terminal_law(design, target, warm)
        except Failure as failure:
            sample.notes.add("terminal", why_no_terminal_law(design, target, failure))
            return without_terminal_law(design, target)
    if design.fixed_level is not None:
        return terminal
    return replace(terminal, c_f=automatic_level(design, target, terminal, warm))


def terminal_law(design: Design, target: Target, warm: WarmStarts | None = None) -> Terminal:
    """P_f and K, from the Riccati equation of the model linearised at the target.

    c_f is the design's own, if it fixes one. Otherwise it is the most that the limits allow.
    """
    slopes = stage_jacobians(design, target.x, target.u, target.d)
    W = weight_for_terminal_cost(design, slopes.AB)
    size = design.ranges.scale_at(join(target.x, target.u))
    P, K, _ = riccati(slopes.AB, W, size, guess=None if warm is None else warm.P)
    if warm is not None:
        warm.P = P

    P_f = terminal_matrix(P)
    if design.fixed_level is not None:
        return Terminal(P_f, K, design.fixed_level)
    return Terminal(P_f, K, level_within_limits(design, target, P_f, K, slopes.penalties))


def level_within_limits(
    design: Design, target: Target, P_f: Array, K: Array, penalty_slopes: Array
) -> float:
    """The largest c_f at which the law keeps the input limits and the linearised soft limits.

    Under the law, each limit reads  a'dz <= room.  The most that a'dz gets on the set V_f <= c_f
    is sqrt(c_f) times the most that it gets on V_f <= 1. So c_f = (room / that most)^2.
    """
    x, u, d = target.x, target.u, target.d
    G, b = design.input_limits
    room = join(b - G @ join(x, u, u), -soft_penalties(design, x, u, d))
    dz_to_dz_and_du = np.vstack([np.eye(len(P_f)), -K])
    a = np.vstack([G, penalty_slopes]) @ dz_to_dz_and_du
    room[finite(room) < ON_THE_LIMIT * np.abs(a) @ design.ranges.scale_at(join(x, u))] = 0

    most = np.linalg.norm(a @ semi_axes(P_f), axis=1)
    levels = (room[most > 0] / most[most > 0]) ** 2
    return float(levels.min(initial=np.inf))


def assumption_4_holds(design: Design, target: Target, terminal: Terminal, dz: Array) -> bool:
    """Whether at each point z = z_s + dz, with u from the terminal law,

        V_f(z+) - V_f(z) <= -l(z, u)      and      c(u, y) <= 0

    dz is (points, nx + nu). A point whose x lies outside X is first moved into it.
    """
    f, nx = design.model.step, design.model.nx
    x_s, u_s, d = target.x, target.u, target.d
    x = design.ranges[:nx].clip(x_s + dz[:, :nx])
    dz = join(x - x_s, dz[:, nx:])
    u = design.within_bounds(u_s - dz @ terminal.K.T)
    dz_next = join(f(x, u, d) - f(x_s, u_s, d), u - u_s)  # f(x_s, u_s, d) is x_s, but for rounding

    V_f = terminal_cost(terminal, dz)
    V_f_next = terminal_cost(terminal, dz_next)
    stage_cost = squared(join(dz, u - u_s), design.W)
    least_cost = cost_of_rounding(design, terminal, join(x_s, u_s))
    rounding = DECREASE_ROUNDING * V_f + 2 * np.sqrt(V_f * least_cost)
    decreases = V_f_next - V_f <= -stage_cost + rounding

    keeps_limits = design.c(x, u, d) <= LIMIT_ROUNDING * np.abs(design.c(x_s, u_s, d))
    return bool(np.all(decreases) and np.all(keeps_limits))


def largest_level(
    design: Design, target: Target, terminal: Terminal, points: int = VERIFICATION_POINTS
) -> float:
    """The level, up to the terminal's own c_f, at which Assumption 4 first fails on some points."""
    size = design.ranges.scale_at(join(target.x, target.u))
    far = float(terminal.P_f.diagonal() @ (FAR_AWAY * size) ** 2)
    dz = solvers.unit_ellipsoid_samples(terminal.P_f, terminal.K, design.W, points)
    holds = partial(assumption_4_holds, design, target, terminal)
    return solvers.largest_level(holds, dz, terminal.c_f, far)


@quietly
def sampled_level(
    controller: OffsetFreeMPC,
    setpoints: Iterable[ArrayLike],
    disturbances: Iterable[ArrayLike] | None = None,
    *,
    p: ArrayLike | None = None,
) -> float:
    """The largest terminal level c_f that serves a `controller` at all the listed `setpoints`.

    Each is paired with each of the `disturbances` (by default, the estimate), under the measured
    disturbances `p`. Within that level the terminal law keeps the input limits and the soft
    constraints, and Assumption 4 holds on 2000 points about each target. That is sampled, not
    proved: it can fail in between.
    """
    targets = reachable_targets(controller, setpoints, disturbances, p)
    design = replace(describe(controller).design, fixed_level=None)
    with raising():
        levels = [largest_level(design, target, terminal_law(design, target)) for target in targets]
    return min(levels)


def cost_of_rounding(design: Design, terminal: Terminal, z_s: Array) -> float:
    """The terminal cost of errors that are only rounding."""
    errors = design.ranges.rounding * design.ranges.scale_at(z_s)
    return float(terminal.P_f.diagonal() @ errors**2)


# Where we depart from the paper ==================================================================
#
# The paper assumes that every problem has a solution, and that r_sp and d are constant over the
# horizon. A running plant needs an input in any case. Each function here says what we do instead.

# 1. If no steady state meets the setpoint --------------------------------------------------------

STAND_IN = 1e-9  # the relative weight of a variable that Q leaves out, in `_reference_weight`
INDEPENDENT = 1e-12  # added to a matrix's diagonal, in case two references are one


def nearest_steady_state(design: Design, beta: Array, guesses: list[Array]) -> TargetSolution:
    """The target's constraints give way: first r = r_sp, then the soft limits, last x = f(x, u, d).

    Among misses of one kind, drifts count by their states' sizes, soft limits by their weights,
    and references as Q and R say. The search is local, so the best from all the guesses is taken.
    """
    problem = partial(target_problem, design, beta=beta)
    best = None
    for guess in map(design.ranges.clip, guesses):
        with suppress(Failure):
            weights = solvers.RelaxationWeights(
                steady_state_residual=np.diag(1 / design.ranges.scale[: design.model.nx]),
                constraint_violation=np.diag(design.soft_weight),
                setpoint_error=root(_reference_weight(design, beta, guess)),
            )
            found = solvers.lexicographic_relaxation(problem, guess, design.ranges, weights)
            if best is None or found.infeasibility.is_less_than(best.infeasibility):
                best = found
            if best.feasible:
                break
    if best is None:
        raise Failure("model not finite")
    return best


def _reference_weight(design: Design, beta: Array, xu: Array) -> Array:
    """W such that |dr|^2_W is the least |dx|^2_Q + |du|^2_R that moves r by dr = H (dx, du).

    So the references give way first where the user's weights make that cheapest, in any units.
    """
    if design.model.nr < 2:
        return np.eye(design.model.nr)
    H = jacobian(lambda xu: target_problem(design, xu, beta).setpoint_error, xu, design.ranges)
    QR = block_diag(design.stage_cost.Q, design.stage_cost.R)

    weights = QR.diagonal()
    size = design.ranges.scale_at(xu)
    typical = np.where(weights > 0, weights, weights @ size**2 / size**2)
    W_inv = finite(H @ inverse(QR + np.diag(STAND_IN * typical)) @ H.T)
    return inverse(
        W_inv + np.diag(np.where(W_inv.diagonal() > 0, INDEPENDENT * W_inv.diagonal(), 1))
    )


def target_status(solutions: list[TargetSolution]) -> str:
    """What the user is told of the targets, of which the first is the present sample's."""
    now = solutions[0]
    if now.infeasibility.steady_state_residual:
        return "setpoint unreachable, and no steady state, so taking the least drift"
    if not now.feasible:
        return "setpoint unreachable"
    if not all(solution.feasible for solution in solutions):
        return "setpoint unreachable later in the horizon"
    return "ok" if all(solution.optimal for solution in solutions) else "not converged"


def points_to_steer_to(design: Design, targets: Targets, x: Array) -> Array:
    """Each stage's (x_s, u_s); but an unreachable x_s moves toward x, as far as that does it good.

    Take a room at 20 degrees whose heater can hold only 17. Its target is 17, and the regulator
    would turn the heater off to get there sooner. So x_s moves a share of the way to x, which is
    nearer to what was asked for. Once the room is at 17, that changes nothing.
    """
    if all(targets.reachable):
        return targets.xu
    way = np.zeros_like(targets.xu)
    way[:, : x.size] = x - targets.xu[:, : x.size]

    # The offset and the excess are taken to be linear along the way.
    at_target = target_problem(design, targets.xu, targets.beta)
    at_x = target_problem(design, targets.xu + way, targets.beta)
    offset, excess = at_target.setpoint_error, at_target.constraint_violation
    offset_change = at_x.setpoint_error - offset
    excess_change = at_x.constraint_violation - excess

    least_offset = -(offset * offset_change).sum(axis=1) / (offset_change**2).sum(axis=1)
    limits_met = np.where(excess_change < 0, -excess / excess_change, 0).max(axis=1, initial=0)
    limit_broken = np.where(excess_change > 0, -excess / excess_change, 1).min(axis=1, initial=1)
    useful = np.maximum(np.nan_to_num(least_offset), limits_met)
    share = np.clip(np.minimum(useful, limit_broken), 0, 1)
    share[targets.reachable] = 0
    return targets.xu + share[:, None] * way


# 2. If r_sp or d changes over the horizon --------------------------------------------------------


def steady_state_of_each_stage(
    design: Design, beta: Array, guesses: list[InitialGuesses]
) -> list[TargetSolution]:
    """Each stage gets the paper's target for its own row of beta.

    Newton's method takes them all at once, which is far faster than SLSQP on each. It leaves to
    SLSQP those that meet a limit or have inputs to spare.
    """
    starts = design.ranges.clip(np.array([guess.first[0] for guess in guesses]))
    xu, solved = solvers.newton(partial(target_problem, design, beta=beta), starts, design.ranges)

    solutions: list[TargetSolution] = []
    for stage in range(len(beta)):
        if solved[stage]:
            solutions.append(TargetSolution(xu[stage], optimal=True))
        elif stage > 0 and np.array_equal(beta[stage], beta[stage - 1]):
            solutions.append(solutions[-1])
        else:
            solutions.append(optimal_steady_state(design, beta[stage], guesses[stage]))
    return solutions


def steady_trajectory(
    design: Design, sample: Sample, targets: Targets, terminal: Terminal
) -> Trajectory:
    """What the stage costs measure from: z_s and u_s at each stage, with the terminal law's gain.

    In the paper every stage has z_s = (x_s, u_s). Here the target of u_prev may differ from u_s, by
    the move that a moving disturbance asks for. S would fight that move, and leave an error.
    """
    nx, N = design.model.nx, design.N
    xu = points_to_steer_to(design, targets, sample.x)
    x_s, u_s = xu[:, :nx], xu[:, nx:]

    u_prev_s = u_s
    weighs_u_prev = terminal.P_f[nx:].any()
    if sample.d_before is not None and len(xu) > 1 and weighs_u_prev:
        beta_before = join(sample.r_sp, sample.d_before)
        guesses = [InitialGuesses([point], [point]) for point in targets.xu]
        with failing_in("target"):
            before = steady_state_of_each_stage(design, beta_before, guesses)
        u_prev_s = np.array([solution.z[nx:] for solution in before])
    return Trajectory(held(join(x_s, u_prev_s), N + 1), held(u_s, N), held(terminal.K[None], N))


def terminal_while_targets_move(design: Design, targets: Targets, terminal: Terminal) -> Terminal:
    """If the stages have different targets, terminal_level="auto" imposes no terminal set.

    The theorems do not cover that case, so the set would prove nothing. And as a hard constraint,
    it could force the plan across its soft limits.
    """
    if len(targets.xu) > 1 and design.fixed_level is None:
        return replace(terminal, c_f=np.inf)
    return terminal


# 3. The terminal ingredients, at any target ------------------------------------------------------

FEW_POINTS = 256  # the least number on which `automatic_level` tests Assumption 4
POINTS_PER_STATE = 32
STALE_COST = 0.2  # a level is sampled again once V_f has changed by this share in some direction
STALE_CAP = 2  # or the level that the limits allow has changed by this factor


def automatic_level(design: Design, target: Target, terminal: Terminal, warm: WarmStarts) -> float:
    """For terminal_level="auto": half of the level that a few points find at this target.

    The paper has one c_f for all targets, worked out beforehand. Ours follows the target, and is
    sampled again only when that has changed enough. The half is for such changes, and for what few
    points miss. `terminal` comes with the most that the limits allow.
    """
    cap = terminal.c_f
    if cap == 0:
        return cap
    if warm.sampled is None or _is_stale(warm.sampled, terminal):
        points = max(POINTS_PER_STATE * len(terminal.P_f), FEW_POINTS)
        level = largest_level(design, target, terminal, points)
        warm.sampled = SampledLevel(terminal.P_f, cap, level)
    return min(warm.sampled.level / 2, cap)


def _is_stale(sampled: SampledLevel, terminal: Terminal) -> bool:
    axes = semi_axes(sampled.P_f)
    new_over_old = np.linalg.eigvalsh(axes.T @ terminal.P_f @ axes)
    same_cost = np.abs(new_over_old - 1).max() <= STALE_COST
    same_cap = sampled.cap / STALE_CAP <= terminal.c_f <= STALE_CAP * sampled.cap
    return not (same_cost and same_cap)


def weight_for_terminal_cost(design: Design, AB: Array) -> Array:
    """The stage cost's W, with a little more where the terminal set would have no end.

    Assumption 5 has a definite Q, and the paper has no rate limits. Along a state that Q leaves
    out, V_f has no decrease to spare, so that state gets a faint weight. And under a rate limit,
    u_prev must lie near the law's input, so it is weighed even if S does not weigh it.
    """
    if design.fixed_level == np.inf:
        return design.W
    nx, nu = design.model.nx, design.model.nu
    on_u_prev = np.zeros(nu)
    if np.isfinite(design.du_max).any() and is_singular(design.stage_cost.S):
        on_z = design.W[: nx + nu, : nx + nu]
        H = riccati_steps(AB, design.W, on_z, nx).H  # R + B'PB: an input's cost, now and later
        on_u_prev = H.diagonal()
    return design.W + np.diag(join(design.regularisation, on_u_prev, np.zeros(nu)))


def without_terminal_law(design: Design, target: Target) -> Terminal:
    """If no law stabilises the target, V_f is the cost of N more stages, and there is no set."""
    AB = stage_jacobians(design, target.x, target.u, target.d).AB
    on_z = design.W[: len(AB), : len(AB)]
    P, K, _ = riccati_steps(AB, design.W, on_z, design.N)
    return Terminal(P, K, c_f=np.inf)


def why_no_terminal_law(design: Design, target: Target, failure: Failure) -> str:
    if plants.has_conserved_quantity(design.model, target.x, target.u, target.d, design.all_ranges):
        return f"{failure}: {plants.CONSERVED}"
    return str(failure)


def outside_terminal_set(
    problem: Regulator, sample: Sample, free: RegulatorSolution
) -> RegulatorSolution:
    """If the terminal set is not reached, the optimum without it stands, and is flagged.

    The solver's last try at reaching the set can be far worse.
    """
    if problem.terminal.c_f == 0:
        return RegulatorSolution(free.path, "no terminal set at this target")
    if solvers.is_late(sample.deadline):
        return RegulatorSolution(free.path, "out of time")
    return RegulatorSolution(free.path, "terminal set not reached")


# 4. Inputs that are locked, or out of bounds -----------------------------------------------------

RATE_ROUNDING = 1e-9  # the share by which rounding may break a rate limit
INPUT_ROUNDING = 1e-12  # and the share of the input itself


def without_locked_inputs(W: Array, u_bounds: Box) -> Array:
    """An input with equal bounds stays on its target. So no other term may depend on it."""
    locked = len(W) - len(u_bounds.low) + np.flatnonzero(u_bounds.low == u_bounds.high)
    separated = W.copy()
    separated[locked, :] = 0
    separated[:, locked] = 0
    separated[locked, locked] = W[locked, locked]
    return separated


def feasible_u_prev(design: Design, u_prev: Array) -> Array:
    """If the last input lies far outside U, plan as if one move could bring it back."""
    low, high = design.u_bounds
    return np.clip(u_prev, low - design.du_max, high + design.du_max)


def input_to_apply(design: Design, sample: Sample, plan: Plan) -> Array:
    """The plan's first input, as in the paper, kept within the limits. The bounds win."""
    u = design.within_limits(plan.u[0], sample.u_prev)
    allowed = design.du_max * (1 + RATE_ROUNDING) + INPUT_ROUNDING * np.abs(u)
    if np.any(np.abs(u - sample.u_prev) > allowed):
        sample.notes.add("input", "rate limit broken to return within bounds")
    return u


# 5. If the model cannot be evaluated -------------------------------------------------------------


def fallback_plan(design: Design, sample: Sample, failure: Failure, warm: WarmStarts) -> Plan:
    """Follow the last plan while it lasts, and then hold the input.

    `Memory.end_sample` moves that plan on by one stage at each sample, and drops it when spent.
    """
    nx = design.model.nx
    if warm.plan is not None:
        x, u = warm.plan.z[:, :nx], warm.plan.u
        status = f"{failure}, so following the last plan"
    else:
        x = np.full((2, nx), np.nan)
        u = design.within_bounds(sample.u_prev)[None]
        status = f"{failure}, so holding the last input"
    sample.notes.add(failure.part, status)
    return Plan(x, u, np.nan, np.nan, status)


def _no_target(model: Model, d: Array) -> Target:
    x, u, y, r = [np.full(n, np.nan) for n in (model.nx, model.nu, model.ny, model.nr)]
    return Target(x, u, y, r, d, reachable=False)


# From the user's arguments to a design ===========================================================


class _Preamble(NamedTuple):
    """What a printed controller needs beside its settings."""

    first_bounds: Box  # `u_bounds` when it was built
    margins: str = ""  # what `tuned` has to say of its choice
    additions: Sequence[str] = ()  # what `tuned` added to the model, as code

    def without_margins(self) -> _Preamble:
        """They hold only for the weights and the estimator that `tuned` chose."""
        return self._replace(margins="")


def checked_design(model: Model, start: Start, settings: Settings) -> Design:
    """The design that the settings ask for. What they leave out is chosen at the `start`."""
    nx, nu, ny = model.nx, model.nu, model.ny
    x, u, d = start
    constraints = settings.soft if isinstance(settings.soft, list | tuple) else [settings.soft]
    soft = [_fitted(constraint, model) for constraint in constraints]

    N = checks.as_horizon(settings.horizon, nx, nu, sum(limit.weight.size for limit in soft))

    ranges = plants.model_ranges(model, x, u, d, tuning.weight_hints(model, settings, N))
    x_scale, u_scale, _ = np.split(ranges.scale, [nx, nx + nu])
    Q = checks.as_weight("Q", _or(settings.Q, x_scale**-2), nx, "nx", definite=False)
    R = checks.as_weight("R", _or(settings.R, u_scale**-2), nu, "nu")
    S = checks.as_weight("S", settings.S, nu, "nu", definite=False)
    if not Q.any():
        raise ValueError("Q must weigh at least one state; got all zeros.")
    Qs = checks.as_weight("Qs", settings.Qs, ny, "ny", definite=False)
    Rs = checks.as_weight("Rs", _or(settings.Rs, R), nu, "nu", definite=False)
    y_sp = None
    if settings.y_sp is not None:
        y_sp = checks.as_vector("y_sp", settings.y_sp, ny, spread=True)

    # A singular Q can make the terminal set unbounded. That is harmless on a linear model without
    # soft limits. On any other, the terminal cost gets faint weights.
    faint = np.zeros(nx)
    if is_singular(Q) and (soft or not tuning.is_linear(model, join(x, u, d), ranges)):
        with suppress(Failure):
            linear = Linearisation(model, x, u, join(d, model.p0), ranges)
            faint = tuning.regularisation_weights(Q, linear, x_scale, u_scale)

    tolerance = _or(settings.tolerance, np.inf)
    time_limit = _or(settings.time_limit, np.inf)
    design = Design(
        model=model,
        all_ranges=ranges,
        du_max=checks.as_positives("du_max", settings.du_max, nu, allow=np.inf),
        soft=soft,
        u_sp=checks.as_vector("u_sp", _or(settings.u_sp, u), nu, spread=True),
        y_sp=y_sp,
        Rs_root=root(Rs),
        Qs_root=root(Qs),
        N=N,
        stage_cost=StageCost(Q, R, S),
        fixed_level=checks.as_terminal_level(settings.terminal_level),
        regularisation=faint,
        current_measurement=bool(settings.current_measurement),
        tolerance=checks.as_positives("tolerance", tolerance, model.nr, allow=np.inf),
        time_limit=checks.as_positives("time_limit", time_limit, 1, allow=np.inf)[0],
        fixed_bounds=deepcopy((model.x_bounds, model.d_bounds)),
    )
    return replace(design, soft=[_with_weight(limit, design, join(d, model.p0)) for limit in soft])


def _with_weight(limit: SoftLimit, design: Design, d: Array) -> SoftLimit:
    """The soft limit, with a weight that outranks the stage cost if the user gave none."""
    if not np.isnan(limit.weight).any():
        return limit
    alone = replace(design, soft=[limit])

    def c(xu: Array) -> Array:
        return alone.c(xu[..., : design.model.nx], xu[..., design.model.nx :], d)

    return limit._replace(weight=tuning.exact_penalty_weights(c, design.W, design.ranges))


def _or(given: ArrayLike | None, default: ArrayLike) -> ArrayLike:
    return default if given is None else given


def _fitted(constraint: object, model: Model) -> SoftLimit:
    """A soft constraint, once a trial call on this model has shown how many limits it has."""
    checks.as_instance("soft", constraint, SoftConstraint)
    assert isinstance(constraint, SoftConstraint)
    takes_p = not checks.takes(constraint._c, "u, y")
    if takes_p and not model.p0.size:
        raise ValueError("c may take (u, y, p) only if the model has p0=; this one has none.")

    bounds = [model.u_bounds, checks.unbounded(model.ny)]
    if takes_p:
        bounds.append(checks.about(model.p0))
    vectorized = plants.said_vectorized(model) or isinstance(constraint._c, _OutputLimits)
    c = checks.tried("c", constraint._c, bounds, vectorized=vectorized)
    weight = np.full(c.size, np.nan)
    if constraint._weight is not None:
        weight = checks.as_vector("weight", constraint._weight, c.size, spread=True)
    backoff = checks.as_vector("backoff", constraint._backoff, c.size, spread=True)
    return SoftLimit(c, takes_p, weight, backoff)


def _checked_start(model: Model, estimator: AnyEstimator, u0: ArrayLike | None) -> Start:
    """The estimator's first (x, d), and the input before the first move."""
    if not all(hasattr(estimator, name) for name in ("update", "x", "d")):
        raise TypeError(f"estimator must have update, x and d; got {type(estimator).__name__}.")
    if np.size(estimator.d) != model.nd:
        raise ValueError(
            f"estimator must be built on the controller's model, with nd = {model.nd}; got "
            f"nd = {np.size(estimator.d)}. Note that with_disturbances returns a new model."
        )
    x = checks.as_vector("estimator.x", estimator.x, model.nx)
    d = checks.as_vector("estimator.d", estimator.d)
    u = checks.as_within("u0", u0, model.u_bounds)
    plants.require_defined(model, x, u, join(d, model.p0))
    return Start(x, u, d)


def _check_disturbances(design: Design, start: Start, estimator: AnyEstimator) -> None:
    """Refuse counts of variables that cannot work, and warn of what would leave offset."""
    model = design.model
    described = estimators.describe(estimator)
    if described:
        gap = plants.disagreement(model, described.noisy.model, join(*start), design.all_ranges)
        if gap > plants.SAME_MODEL:
            checks.warn(
                "The estimator's model differs from the controller's, so the loop can settle with "
                "offset. Build both on the same model."
            )
    plants.require_valid_dimensions(model)
    if model.nd < model.ny:
        checks.warn(
            f"The model has fewer disturbances ({model.nd}) than measurements ({model.ny}), so the "
            "loop can settle with offset. Add some with Model.with_disturbances."
        )


def _first_warm_starts(design: Design, start: Start) -> WarmStarts:
    """Targets are sought from the start, or from near it if the inputs have no effect there."""
    at_start = join(start.x, start.u)
    d = join(start.d, design.model.p0)
    xu = plants.responsive_point(design.model, start.x, start.u, d, design.all_ranges)
    if xu is None:
        return WarmStarts(at_start)
    return WarmStarts(xu, has_flat_region=not np.array_equal(xu, at_start))


def _validate(design: Design, sample: Sample, estimator: AnyEstimator, warm: WarmStarts) -> None:
    """Refuse unstable RK4 or an undetectable design, and warn of an MHE's window that is too short.

    A flaw of the design shows everywhere. One that shows only where the plant happens to be, as
    when it is parked or in a dead zone, is none. So each is tested at several points.
    """
    model, ranges, d = design.model, design.all_ranges, sample.d[0]
    try:
        sample.require_finite()
    except Failure:
        return
    x, u = sample.x, sample.u_prev
    reachable = False
    with suppress(Failure):
        target = solve_target(design, replace(sample, notes=Notes()), warm).first
        x, u, reachable = target.x, target.u, target.reachable
    if reachable or plants.rk4_remedy(model, sample.x, sample.u_prev, d, ranges):
        plants.require_stable_rk4(model, x, u, d, ranges)

    linears = plants.linearisations_around(model, x, u, d, ranges)
    if not linears:
        return
    described = estimators.describe(estimator)
    periods = described.periods if described else ()
    if all(plants.flaw(linear, design.stage_cost.Q, periods) for linear in linears):
        flaw = plants.flaw(linears[0], design.stage_cost.Q, periods)
        raise ValueError(f"At x = {x}, u = {u}, {flaw}")
    if described and described.window:
        T = described.window
        if all(plants.short_window(linear, T, described.noisy.A_d) for linear in linears):
            checks.warn(plants.short_window(linears[0], T, described.noisy.A_d))
        elif T < max(periods, default=0):
            checks.warn(
                f"The MHE's horizon ({T}) is too short for a period of {max(periods):g}: part of "
                "a cycle looks like a drift, so any error is amplified. Give P0, or a whole period."
            )


def _same_bounds(now: object, before: Box) -> bool:
    return isinstance(now, tuple) and all(map(np.array_equal, now, before))


def _restore_state_bounds(model: Model, design: Design) -> None:
    """The estimator relies on `x_bounds` and `d_bounds`, so a change to those is undone."""
    x_bounds, d_bounds = design.fixed_bounds
    if not (_same_bounds(model.x_bounds, x_bounds) and _same_bounds(model.d_bounds, d_bounds)):
        model.x_bounds = deepcopy(x_bounds)
        model.d_bounds = deepcopy(d_bounds)
        checks.warn(
            "x_bounds and d_bounds cannot change under a controller, so they were put back. Build "
            "a new model for that; controller.retuned(...) changes the rest."
        )


def _copy_of(estimator: AnyEstimator) -> AnyEstimator:
    """An estimator that goes its own way from here. One that cannot be copied is shared."""
    if estimators.describe(estimator):
        return copy(estimator)  # ours replace their past, and never change it
    try:
        return deepcopy(estimator)
    except TypeError:
        return estimator


SAME_INPUT = 1e-6  # inputs that differ by less than this share of their size are the same


class _Planner:
    """The three steps of `control` from a known state, with which `tuned` rehearses a move."""

    def __init__(self, model: Model, xud: Array, settings: Settings) -> None:
        start = Start(*np.split(xud, [model.nx, model.nx + model.nu]))
        self.design = checked_design(model, start, settings)
        self.warm = _first_warm_starts(self.design, start)
        self.d = join(start.d, model.p0)

    def plan(self, x: Array, u_prev: Array, r_sp: Array) -> tuning.Planned:
        """One sample. A limit without a back-off has no measure for its excess, and is left out."""
        design, warm = self.design, self.warm
        sample = Sample(x, u_prev, r_sp[None], self.d[None])
        targets = solve_target(design, sample, warm)
        terminal = terminal_ingredients(design, sample, targets.last, warm)
        plan = solve_regulator(design, sample, targets, terminal, warm)

        is_steady = np.all(np.abs(plan.u - u_prev) < SAME_INPUT * design.ranges.scale[x.size :])
        excess = design.c(x, plan.u[0], self.d) / design.backoff
        worst = np.max(excess, where=design.backoff > 0, initial=0)
        target = targets.first
        return tuning.Planned(plan.x, plan.u, target.u, target.reachable, bool(is_steady), worst)

    def move_on(self, samples: int) -> None:
        self.warm.move_on(samples)


def _equations_for_tuning() -> tuning.PaperEquations:
    """The paper's equations, handed down to `_tuning` so that it need not state them again."""

    def target_jacobians(model: Model, xud: Array, settings: Settings) -> TargetTerms:
        """From these the tuning learns how the target moves with d, which is part of the loop."""
        start = Start(*np.split(xud, [model.nx, model.nx + model.nu]))
        design = checked_design(model, start, settings)

        def goals(xud: Array) -> TargetTerms:
            xu, d = np.split(xud, [model.nx + model.nu], axis=-1)
            r_sp = np.zeros((*d.shape[:-1], model.nr))
            return target_problem(design, xu, join(r_sp, d, model.p0))

        _, slopes = solvers.linearise_sstp(goals, xud, design.all_ranges)
        return slopes

    return tuning.PaperEquations(
        stage_weight=lambda Q, R, S: StageCost(Q, R, S).W,
        terminal_matrix=terminal_matrix,
        target_jacobians=target_jacobians,
        joint_model=estimators.joint_model,
        steady_kalman=estimators.steady_kalman,
        planner=_Planner,
    )


# What `closed_loop` and `stability` work from ====================================================


class Description(NamedTuple):
    """A controller as it stands. `estimator` is None if that is the user's own."""

    design: Design
    estimator: estimators.Description | None
    u_prev: Array
    p: Array


def describe(controller: OffsetFreeMPC) -> Description:
    checks.as_instance("controller", controller, OffsetFreeMPC)
    estimator = estimators.describe(controller.estimator)
    memory = controller._memory
    return Description(controller._refreshed_design(), estimator, memory.u_prev, memory.p)


class OperatingPoint(NamedTuple):
    r_sp: Array
    d: Array


def operating_points(
    controller: OffsetFreeMPC,
    setpoints: Iterable[ArrayLike],
    disturbances: Iterable[ArrayLike] | None,
) -> list[OperatingPoint]:
    """Every pair from two lists. Without a list of disturbances, d is the estimate."""
    model = describe(controller).design.model
    if disturbances is None:
        disturbances = [controller.estimator.d]
    each_r_sp = checks.as_list("setpoints", setpoints, model.nr)
    each_d = checks.as_list("disturbances", disturbances, model.nd)
    return [OperatingPoint(r_sp, d) for r_sp in each_r_sp for d in each_d]


def reachable_targets(
    controller: OffsetFreeMPC,
    setpoints: Iterable[ArrayLike],
    disturbances: Iterable[ArrayLike] | None,
    p: ArrayLike | None,
) -> list[Target]:
    """The target at each operating point. An unreachable one is refused."""
    targets = []
    for r_sp, d in operating_points(controller, setpoints, disturbances):
        target = controller.solve_target(r_sp, d, p=p)
        if not target.reachable:
            raise ValueError(f"setpoints must be reachable; r_sp = {r_sp} is not, with d = {d}.")
        targets.append(target)
    return targets
