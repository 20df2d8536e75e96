"""The paper's assumptions and theorems, checked on a given design.

    `check`                     do the conditions for offset-free control hold?
    `matching_steady_state`     where will the loop settle? (Assumption 8)
    `spectral_radius`           will it settle there, and how fast?
    `mismatch_margin`           how wrong may the model be before it does not?
    `radius_map`                the spectral radius, for many plants at once
    `appendix_d_level`          a terminal level by the paper's Taylor bound
    `cost_decrease`, `noises`   Theorem 4 and Section 6.2, on the record of a run

All of it is local: it holds near the steady states examined. Nothing here changes a controller.

An argument `w` is the paper's w_P, which holds the plant's disturbances and its mismatch. The
model's functions take d followed by the measured disturbances p; the two together are called `dp`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

import estimators
import plants
from _checks import as_count, as_floats, as_instance, as_list, as_positive, as_vector
from _numerics import (
    MIN_RANK_MARGIN,
    TINY,
    Array,
    Failure,
    Mask,
    Ranges,
    Result,
    ScaleHints,
    StateSpace,
    finite,
    is_singular,
    jacobian,
    join,
    quietly,
    radius,
    raising,
    rank_margin,
    typical_ranges,
)
from _solvers import unit_ellipsoid_samples
from _tuning import regulator_gain
from closed_loop import Run
from ofmpc import (
    VERIFICATION_POINTS,
    Design,
    OffsetFreeMPC,
    OperatingPoint,
    Target,
    Terminal,
    describe,
    largest_level,
    operating_points,
    reachable_targets,
    stage_jacobians,
    target_problem,
    terminal_law,
)
from plants import Linearisation, Plant, plant_functions

__all__ = [
    "Condition",
    "Margin",
    "Report",
    "SteadyState",
    "appendix_d_level",
    "check",
    "cost_decrease",
    "matching_steady_state",
    "mismatch_margin",
    "noises",
    "radius_map",
    "spectral_radius",
]

# A number of processes, or a function like `map`.
Workers = int | Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
Item = TypeVar("Item")
Answer = TypeVar("Answer")


# The conditions of the theory --------------------------------------------------------------------


def check(
    controller: OffsetFreeMPC,
    setpoints: Iterable[ArrayLike],
    disturbances: Iterable[ArrayLike] | None = None,
    *,
    plant: Plant | None = None,
    w: ArrayLike = (),
    workers: Workers = map,
    x0: ArrayLike | None = None,
    p: ArrayLike | None = None,
) -> Report:
    """Test the paper's conditions on a `controller`, at each of the `setpoints` and each d.

    `disturbances` lists the values of the model's d; by default there is one, the estimate. With
    a `plant` and its `w`, the matching steady state and the loop's stability are tested at each
    setpoint as well. `x0` and `p` are as in `matching_steady_state`, and `workers` as in
    `radius_map`.
    """
    points = operating_points(controller, setpoints, disturbances)
    results = _sweep(partial(_check_design, controller, p=p), points, workers)
    places = [f"r_sp = {point.r_sp}, d = {point.d}" for point in points]

    if plant is not None:
        # The plant determines d, so each setpoint is tested only once.
        distinct = list({point.r_sp.tobytes(): point.r_sp for point in points}.values())
        check_plant = partial(_check_plant, plant, controller, w=as_vector("w", w), x0=x0, p=p)
        results += _sweep(check_plant, distinct, workers)
        places += [f"r_sp = {r_sp}" for r_sp in distinct]

    design, estimator, _, _ = describe(controller)
    criteria = CONDITIONS
    if design.fixed_level == np.inf:
        criteria = CONDITIONS | {"terminal": WITHOUT_TERMINAL_SET}

    conditions = {}
    for key, criterion in criteria.items():
        findings = [
            result[key]._replace(place=place)
            for result, place in zip(results, places, strict=True)
            if key in result
        ]
        if findings:
            conditions[key] = _summarise(criterion, findings)

    return Report(conditions, len(points), _notes(conditions, design, estimator))


def _notes(
    conditions: dict[str, Condition], design: Design, estimator: estimators.Description | None
) -> tuple[str, ...]:
    """What the table's numbers mean for this design."""
    notes = []
    if design.fixed_level == np.inf and conditions["terminal"].holds:
        notes.append(
            "There is no terminal constraint, so the theorems are not proved. Theorem 4's decrease "
            f"still holds for a plan that ends with V_f <= {conditions['terminal'].number:.3g}."
        )
    if "stable" in conditions and 0 < conditions["stable"].number < 1:
        samples = np.log(0.5) / np.log(conditions["stable"].number)
        time = f" ({samples * design.model.dt:.3g} in the units of dt)" if design.model.dt else ""
        notes.append(
            f"The loop's slowest errors halve in {samples:.{int(samples < 10)}f} samples{time}."
        )
    if estimator is None:
        notes.append("Not checked: Assumption 6 (estimator stability), as the estimator is yours.")
    elif _d_moves(estimator):
        notes.append(MOVING_D_NOTE)
    return tuple(notes)


@dataclass(frozen=True)
class Report:
    """The result of `check`: `conditions` by their keys, and `notes`. It prints as a table.

    `points` counts the pairs of a setpoint and a disturbance that were tested.
    """

    conditions: dict[str, Condition]
    points: int
    notes: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether every condition was tested and holds."""
        return all(condition.holds for condition in self.conditions.values())

    def __str__(self) -> str:
        lines = [
            *map(_table_row, self.conditions.values()),
            f"Sampled, not proved: {self.points} operating point(s), "
            f"{VERIFICATION_POINTS} states about each.",
            *self.notes,
        ]
        return "\n".join(lines)


class Condition(NamedTuple):
    """A line of a `Report`: its `text` says what is tested, and `number` is the worst `measure`.

    `holds` is None if it failed nowhere but could not be tested everywhere; `remedy` then says why.
    """

    text: str
    measure: str
    number: float
    holds: bool | None
    remedy: str


def _table_row(condition: Condition) -> str:
    if condition.holds is None:
        verdict = f"not tested: {condition.remedy}"
    else:
        verdict = "holds" if condition.holds else f"FAILS: {condition.remedy}"
    return f"{condition.text:<42} {condition.measure:>19} = {condition.number:<9.4g} {verdict}"


class Criterion(NamedTuple):
    """What a line of the report says, and how its numbers from several points combine."""

    text: str
    remedy: str  # the usual one; a `Finding` may know better
    measure: str = "rank margin"  # what the number is
    larger_is_worse: bool = False
    summed: bool = False  # the line gives the total over the points, rather than the worst


CONDITIONS = {
    "rk4": Criterion(
        "RK4 is stable",
        remedy="give from_ode more substeps",
        measure="growth (at most 1)",
        larger_is_worse=True,
    ),
    "model": Criterion(
        "The estimator has the same model",
        remedy="build both on the same model",
        measure="relative difference",
        larger_is_worse=True,
    ),
    "target": Criterion(
        "The setpoint is reachable (Assumption 7a)",
        remedy="move the setpoint",
        measure="unreachable points",
        larger_is_worse=True,
        summed=True,
    ),
    "room": Criterion(
        "The target has room to its limits",
        remedy="move r_sp or u_sp",
        measure="least relative room",
    ),
    "M1": Criterion(
        "M1 has full row rank (Lemma 1)",
        remedy="choose references that steady inputs can move independently",
    ),
    "M2": Criterion(
        "M2 is invertible (Lemma 2)",
        remedy="put the disturbances elsewhere; see Model.with_disturbances(at=)",
    ),
    "stabilisable": Criterion(
        "(A, B) is stabilisable", remedy="add an input that reaches the unstable state"
    ),
    "detectable": Criterion(
        "(A, C) is detectable", remedy="measure the unstable or integrating state"
    ),
    "cost": Criterion(
        "(A, Q) is detectable (Appendix D)", remedy="weigh the unstable or integrating state in Q"
    ),
    "periods": Criterion("Each period shows in y", remedy="take it out of periods="),
    "noise": Criterion(
        "Noise reaches each unstable mode",
        remedy="give that state or disturbance a variance in Qw or Qd",
    ),
    "window": Criterion("The MHE's window determines (x, d)", remedy="give the MHE P0"),
    "estimator": Criterion(
        "Estimates converge locally (Assumption 6)",
        remedy="give the estimator more noise in Qw or Qd",
        measure="spectral radius",
        larger_is_worse=True,
    ),
    "terminal": Criterion(
        "Assumption 4 holds in the terminal set",
        remedy="take terminal_level from sampled_level",
        measure="largest level / c_f",
    ),
    "matching": Criterion(
        "Plant and model match (Assumption 8)",
        remedy="correct the model",
        measure="least relative room",
    ),
    "stable": Criterion(
        "The loop is locally stable",
        remedy="check the sign of the model's gain, and the plant's substeps; if both are right, "
        "detune (raise R or S, lower Qd), or correct the model",
        measure="spectral radius",
        larger_is_worse=True,
    ),
}

WITHOUT_TERMINAL_SET = Criterion(
    "Assumption 4 holds near the target", remedy="weigh every state in Q", measure="up to the level"
)

MOVING_D_NOTE = (
    "Theorems 4 to 6 do not apply: they hold d constant over the horizon, and with ramp= or "
    "periods= it moves. The spectral radius does apply."
)
ZONE_REMEDY = (
    "zone control rests on a limit, where the loop is not linear; to study the loop there, "
    "make the limited output a reference"
)

LEVEL_ROUNDING = 1e-9  # Two computations of the same level may differ by this share.
RANK_SAFETY = 10  # A rank margin is trusted once it is this many times a derivative's error.


class Finding(NamedTuple):
    """A condition at one point. Without a `remedy` of its own, the usual one applies."""

    number: float
    holds: bool | None  # None if it could not be tested, and then `remedy` says why
    remedy: str = ""
    place: str = ""  # the point, as the report prints it


def _untested(why: str) -> Finding:
    return Finding(np.nan, None, why)


def _summarise(criterion: Criterion, findings: list[Finding]) -> Condition:
    """One line for all the points: the worst failure, and the first point that went untested."""
    untested = [finding for finding in findings if finding.holds is None]
    tested = [finding for finding in findings if finding.holds is not None]
    failed = [finding for finding in tested if not finding.holds]

    worst_of = max if criterion.larger_is_worse else min
    worst = worst_of(failed or tested or untested, key=lambda finding: finding.number)
    number = worst.number
    if criterion.summed and tested:
        number = sum(finding.number for finding in tested)

    remarks = []
    if failed:
        remark = worst.remedy or criterion.remedy
        if len(findings) > 1:
            remark += f" (at {worst.place})"
        remarks.append(remark)
    if untested:
        first = untested[0]
        remark = f"also not tested: {first.remedy}" if failed else first.remedy
        if len(findings) > 1:
            remark += f" (at {len(untested)} of {len(findings)} points, first {first.place})"
        remarks.append(remark)
    remedy = "; ".join(remarks) or criterion.remedy

    holds = None if untested and not failed else not failed
    return Condition(criterion.text, criterion.measure, float(number), holds, remedy)


@quietly
def _check_design(
    controller: OffsetFreeMPC, point: OperatingPoint, *, p: ArrayLike | None
) -> dict[str, Finding]:
    """Every condition that applies to this design, at one operating point."""
    described = describe(controller)
    design, estimator = described.design, described.estimator
    dp = join(point.d, described.p if p is None else as_vector("p", p))

    try:
        target = controller.solve_target(point.r_sp, point.d, p=p)
        x, u = target.x, target.u
    except RuntimeError:
        # Testing the model at the present state may show why there is no target.
        target = None
        x = as_vector("x", controller.estimator.x)
        u = described.u_prev

    findings = {}
    rk4 = _check_rk4(design, x, u, dp)
    if rk4 is not None:
        findings["rk4"] = rk4
    if estimator:
        xud = join(x, u, point.d)
        gap = plants.disagreement(design.model, estimator.noisy.model, xud, design.all_ranges)
        findings["model"] = Finding(gap, gap <= plants.SAME_MODEL)

    # An unstable integration spoils every other test, and their remedies would mislead.
    if rk4 is not None and not rk4.holds:
        return _all_untested(estimator, "RK4 is unstable") | findings

    if target is None:
        findings["target"] = Finding(1, False, "keep r_sp and d to where the model is finite")
    else:
        findings |= _check_target(controller, target, dp)
    return _all_untested(estimator, "the model is not finite near the target") | findings


def _all_untested(estimator: estimators.Description | None, why: str) -> dict[str, Finding]:
    """Each condition that `_check_target` tests, marked so that none is skipped in silence."""
    keys = ["target", "room", "M1", "M2", "stabilisable", "detectable", "cost", "terminal"]
    if estimator and not estimator.fixed_d.size:
        keys.append("estimator")
    if estimator and estimator.periods:
        keys.append("periods")
    if estimator and is_singular(estimator.noisy.Q):
        keys.append("noise")
    if estimator and estimator.window:
        keys.append("window")
    return dict.fromkeys(keys, _untested(why))


def _check_rk4(design: Design, x: Array, u: Array, dp: Array) -> Finding | None:
    """Whether the model's integration is stable at this point, or None if it has no ODE."""
    growth = plants.rk4_growth(design.model, x, u, dp, design.all_ranges)
    if growth == 0:
        return None
    remedy = plants.rk4_remedy(design.model, x, u, dp, design.all_ranges)
    return Finding(growth, not remedy, remedy)


def _check_target(controller: OffsetFreeMPC, target: Target, dp: Array) -> dict[str, Finding]:
    """The conditions at a target. Those at which the model is not finite are left out."""
    described = describe(controller)
    design = described.design

    # A target may rest on a backed-off limit: the back-off is its room (Example 2).
    room = _room(design, target.x, target.u, dp, backed_off=False)
    in_the_way = _room(design, target.x, target.u, dp).active
    or_widen = f", or {in_the_way.remedy}" if in_the_way else ""
    room_remedy = f"move r_sp or u_sp{or_widen}"
    if room.active == SOFT_CONSTRAINT and target.reachable:
        room_remedy = "give the soft constraint a back-off (Example 2)"
    points_without = 0 if target.reachable else 1
    findings = {
        "target": Finding(points_without, target.reachable, f"move r_sp or d{or_widen}"),
        "room": Finding(room.least, room.active is None, room_remedy),
    }

    with suppress(Failure):
        linear = Linearisation(design.model, target.x, target.u, dp, design.all_ranges)
        findings |= _check_ranks(design, described.estimator, linear, target)
        if described.estimator and not described.estimator.fixed_d.size:
            findings["estimator"] = _check_estimator(described.estimator, linear, target)
        findings["terminal"] = _check_terminal(controller, design, target, room)
    return findings


def _check_estimator(
    estimator: estimators.Description, linear: Linearisation, target: Target
) -> Finding:
    """Assumption 6 for the linearised estimator: without noise, its error dies away.

    The paper asks for that globally, which is unproved for the MHE. The radius is 0 for an MHE
    without a prior, whose estimate is exact once its window is full.
    """
    d, p = np.split(target.d, [estimator.noisy.model.nd])
    steady = SteadyState(target.x, target.x, target.u, d, target.y)
    try:
        rho = radius(linear_estimator(estimator, linear, steady, p, current=False).A)
    except (Failure, np.linalg.LinAlgError) as failure:
        return Finding(np.inf, False, f"{failure}: see above")
    return Finding(rho, rho < 1)


def _check_ranks(
    design: Design, estimator: estimators.Description | None, linear: Linearisation, target: Target
) -> dict[str, Finding]:
    """The rank conditions of Section 7 and Appendix D, and those that the estimator adds."""
    derivative_error = design.ranges.precision ** (2 / 3)  # that of a central difference

    def judge(margin: float, remedy: str = "") -> Finding:
        if MIN_RANK_MARGIN < margin < RANK_SAFETY * derivative_error:
            return Finding(margin, None, "the model's rounding hides the rank; use float64")
        return Finding(margin, margin > MIN_RANK_MARGIN, remedy)

    M2_margin = rank_margin(linear.M2)
    detectability = linear.detectability(linear.C)
    findings = {
        "M1": judge(rank_margin(linear.M1.T)),
        "M2": judge(M2_margin),
        "stabilisable": judge(linear.stabilisability()),
        "detectable": judge(detectability),
        "cost": judge(linear.detectability(design.stage_cost.Q)),
    }
    if estimator and estimator.fixed_d.size:
        findings["M2"] = judge(0, "estimate d: drop state_only")
    elif design.model.nd < design.model.ny:
        findings["M2"] = judge(0, "estimate one disturbance for each measurement")
    if estimator is None:
        return findings

    if estimator.periods:
        period = min(sorted(estimator.periods), key=linear.visibility)
        visibility = linear.visibility(period)
        remedy = f"take {period:g} out of periods=, or put d elsewhere"
        findings["periods"] = judge(visibility, remedy)
        detectability = min(detectability, visibility)

    if is_singular(estimator.noisy.Q):
        joint = estimator.noisy.linearised(target.x, target.u, target.d)
        findings["noise"] = judge(_excitation(estimator, joint.A))

    if estimator.window:
        T, A_d = estimator.window, estimator.noisy.A_d
        if min(detectability, M2_margin) < MIN_RANK_MARGIN:
            remedy = "first make the model detectable, as above"
        else:
            remedy = plants.short_window(linear, T, A_d)
        findings["window"] = judge(linear.observability(T, A_d), remedy)
    return findings


def _check_terminal(
    controller: OffsetFreeMPC, design: Design, target: Target, room: Room
) -> Finding:
    """The largest level at which the controller's own law meets Assumption 4, over its c_f.

    Without a terminal set, it is that level itself, and any will do.
    """
    has_terminal_set = design.fixed_level != np.inf
    design = replace(design, fixed_level=None)  # so that `terminal_law` gives what the limits allow
    try:
        law = controller.terminal_ingredients(target)
        allowed = terminal_law(design, target).c_f
    except (RuntimeError, Failure):
        conserved = plants.has_conserved_quantity(
            design.model, target.x, target.u, target.d, design.all_ranges
        )
        why = plants.CONSERVED if conserved else "see (A, B) and (A, Q) above"
        return Finding(0, False, f"there is no stabilising law: {why}")

    largest = largest_level(design, target, replace(law, c_f=allowed))
    if largest > 0 and not has_terminal_set:
        return Finding(largest, True)
    if largest > 0:
        if law.c_f == 0:
            ratio = 0.0
        elif law.c_f == largest:  # Both may be infinite.
            ratio = 1.0
        else:
            ratio = largest / law.c_f
        remedy = f"set terminal_level to less than {largest:.3g}"
        return Finding(ratio, ratio > 1 - LEVEL_ROUNDING, remedy)

    # No level will do. Either V_f does not decrease, or the limits leave the law no room.
    if allowed > 0:
        return Finding(0, False, "weigh every state in Q, and make the model smooth at the target")
    if room.active == SOFT_CONSTRAINT and target.reachable:
        return Finding(0, False, "give the soft constraint a back-off (Example 2)")
    return Finding(0, False, "move the target off its limit")


@quietly
def _check_plant(
    plant: Plant,
    controller: OffsetFreeMPC,
    r_sp: Array,
    *,
    w: Array,
    x0: ArrayLike | None,
    p: ArrayLike | None,
) -> dict[str, Finding]:
    """The two conditions that need a plant, at one setpoint."""
    try:
        loop = Loop(plant, controller, r_sp, w, x0=x0, p=p)
        solution = loop.match(w)
    except Obstacle as obstacle:
        return {
            "matching": Finding(-np.inf, False, obstacle.detail),
            "stable": _untested("there is no matching steady state"),
        }

    room = loop.room(solution)
    if not room.active:
        stable = _check_stability(loop, solution, w)
        return {"matching": Finding(room.least, True), "stable": stable}

    matching = Finding(room.least, False, f"{room.active.remedy}, or correct the model")
    real_room = loop.room(solution, backed_off=False)
    just_on_it = room.least > -_resolution(loop.design.ranges)
    if room.active == SOFT_CONSTRAINT and just_on_it and not real_room.active:
        matching = Finding(real_room.least, True)
    elif room.active == SOFT_CONSTRAINT and loop.has_spare_inputs:
        matching = _untested(
            "the target rests on a soft limit, which `matching_steady_state` omits"
        )
    return {"matching": matching, "stable": _untested(f"a limit is active ({room.active.name})")}


def _check_stability(loop: Loop, solution: Unknowns, w: Array) -> Finding:
    """The spectral radius at a matching steady state where no limit is active."""
    estimator = loop.estimator
    if estimator is None or estimator.fixed_d.size:
        return _untested("it takes an MHE or an EKF that estimates d")

    steady = loop.steady_state(solution, w)
    try:
        rho = radius(loop_matrix(loop, steady, w))
    except (Failure, np.linalg.LinAlgError) as failure:
        return _untested(str(failure))

    remedy = CONDITIONS["stable"].remedy
    if estimator.window and _d_moves(estimator):
        # A slope or a sinusoid that is fitted to a short window extrapolates badly.
        remedy = f"give the MHE P0 or a longer horizon, or {remedy}"
    return Finding(rho, rho < 1, remedy)


def _d_moves(estimator: estimators.Description) -> bool:
    """Whether the estimator gives d a slope or a sinusoid, where the paper holds it constant."""
    return len(estimator.noisy.A_d) > estimator.noisy.model.nd


def _sweep(
    function: Callable[[Item], Answer], items: Iterable[Item], workers: Workers
) -> list[Answer]:
    """The function's answer for each item. With `workers=-1`, every processor is used."""
    if callable(workers):
        return list(workers(function, items))
    if workers == 1:
        return list(map(function, items))
    processes = None if workers == -1 else as_count("workers", workers)
    with ProcessPoolExecutor(processes) as pool:
        return list(pool.map(function, items))


# The matching steady state (Assumption 8) --------------------------------------------------------


@quietly
def matching_steady_state(
    plant: Plant,
    controller: OffsetFreeMPC,
    r_sp: ArrayLike,
    w: ArrayLike,
    *,
    x0: ArrayLike | None = None,
    p: ArrayLike | None = None,
) -> SteadyState:
    """The steady state at `r_sp` that the `plant`, under its `w`, shares with the `controller`.

        x_P = f_P(x_P, u_s, w),    h_P(x_P, u_s, w) = y_s,    (x_s, u_s, y_s) = target(r_sp, d_s)

    `x0` is a guess of the plant's state; by default the model's target, padded with zeros. `p`
    holds the measured disturbances; by default the last that the controller was given. A
    ValueError says so if no steady state is found, or if it lies on or beyond a limit.
    """
    w = as_vector("w", w)
    loop = Loop(plant, controller, r_sp, w, x0=x0, p=p)
    return loop.steady_state(loop.match(w), w)


@dataclass(frozen=True)
class SteadyState(Result):
    """Where plant and model agree. `x_plant` is x_Ps, and `x`, `u`, `d`, `y` are the model's."""

    x_plant: Array
    x: Array
    u: Array
    d: Array
    y: Array


class Obstacle(ValueError):
    """The loop has no offset-free steady state free of constraints. `kind` says why."""

    def __init__(self, kind: str, detail: str) -> None:
        super().__init__(kind, detail)
        self.kind = kind
        self.detail = detail

    def __str__(self) -> str:
        return f"The analysis does not apply ({self.kind}): {self.detail}."


class Unknowns(NamedTuple):
    """The parts of the vector v that `Loop.match` solves for."""

    x_P: Array  # (n_P,), where the plant's n_P need not be the model's nx
    x: Array  # (nx,)
    u: Array  # (nu,)
    d: Array  # (nd,)


NEWTON_STEPS = 60  # Even at a double root, where a step only halves the error, these are enough.
STEP_SHARES = 0.5 ** np.arange(14)  # A step cut to less than about 1e-4 makes no useful progress.
RESIDUAL_TOLERANCE = 1e-6  # A converged equation that is off by more of its size cannot be met.
RANK_CUTOFF = 1e-11  # Smaller relative singular values are below the error of a central difference.
EXTRA_STATES = 50  # The search for the plant's n_P must end, so a much larger plant needs `x0`.


class Loop:
    """A plant and a controller at one setpoint, and the equations of their steady state.

    Assumption 8 asks for a d at which the plant, given the target's input, rests at the target's
    output. The target is itself the solution of a problem in d. While no limit is active, that
    problem's optimality conditions can take its place, which leaves one system of equations in
    v = (x_P, x, u, d), with y = h(x, u, d):

        f_P(x_P, u, w) - x_P = 0      n_P rows        the plant is at rest
        h_P(x_P, u, w) - y   = 0      ny rows         its output is the model's
        f(x, u, d) - x       = 0      nx rows         the model is at rest
        g(u, y) - r_sp       = 0      nr rows         the references are on their setpoints
        Z E' e               = 0      nx + nu rows    the target's cost l_s = |e|^2 is stationary

    The first four are a square system if nd = ny and nu = nr. The last is added only if there are
    inputs to spare. In it, E is the derivative of e in (x, u), so E' e is half the gradient of l_s.
    The two equations above it have the derivative M1 of Lemma 1, and Z = I - pinv(M1) M1 projects
    onto the directions that keep them true. Only nu - nr of these last rows are independent, so
    Newton's steps are found by least squares. The limits are tested afterwards.
    """

    def __init__(
        self,
        plant: Plant,
        controller: OffsetFreeMPC,
        r_sp: ArrayLike,
        w: Array,
        *,
        x0: ArrayLike | None,
        p: ArrayLike | None,
    ) -> None:
        as_instance("plant", plant, Plant)
        described = describe(controller)
        self.design = described.design
        self.estimator = described.estimator
        model = self.design.model
        self.r_sp = as_vector("r_sp", r_sp, model.nr)
        self.has_spare_inputs = _unlocked(self.design).sum() > model.nr

        # The search starts from the model's target for the d that is nearest to zero.
        d = np.clip(0, *model.d_bounds)
        try:
            target = controller.solve_target(r_sp, d, p=p)
        except RuntimeError:
            raise Obstacle("no steady state", "the model has none") from None
        x_P = _guess_plant_state(plant, target, w) if x0 is None else as_vector("x0", x0)
        self.start = Unknowns(x_P, target.x, target.u, d)
        self.p = target.d[model.nd :]

        self.n_P = x_P.size
        self.f_P, self.h_P = plant_functions(plant, self.n_P, model.ny)
        self.plant_ranges = self._ranges_of_plant(w)
        self.ranges = self._ranges_of_unknowns()

    def match(self, w: Array, guess: Unknowns | None = None) -> Unknowns:
        """Solve the equations above, from `guess` or from the model's own target."""
        v = join(*(self.start if guess is None else guess))
        try:
            return self.split(self._newton(w, v))
        except Failure:
            raise Obstacle(
                "no steady state",
                f"none found at which plant and model agree, for r_sp = {self.r_sp} and w = {w}. "
                "There may be too few disturbances, or x0= may be needed as a guess of the plant's "
                "state",
            ) from None

    def steady_state(self, solution: Unknowns, w: Array) -> SteadyState:
        """A solution of `match` with its output, or an `Obstacle` if a limit is active there."""
        model = self.design.model
        x, u, d = solution.x, solution.u, solution.d
        active = self.room(solution).active
        if active:
            detail = (
                f"for w = {w} the steady state needs x = {x}, u = {u}, d = {d}, "
                "where that constraint is active"
            )
            if model.nr == 0:
                detail += f". {ZONE_REMEDY.capitalize()}"
            raise Obstacle(active.name, detail)
        return SteadyState(solution.x_P, x, u, d, model.output(x, u, join(d, self.p)))

    def room(self, solution: Unknowns, *, backed_off: bool = True) -> Room:
        """The room of a solution of `match` to the target's limits and to the bounds on d."""
        model = self.design.model
        d_ranges = self.design.all_ranges[model.nx + model.nu :]
        d_room = _room_to_bounds(solution.d, d_ranges)
        dp = join(solution.d, self.p)
        return _room(self.design, solution.x, solution.u, dp, d_room, backed_off=backed_off)

    # The equations. Each takes one point or a stack of points, as `jacobian` requires.

    def split(self, v: Array) -> Unknowns:
        model = self.design.model
        ends = np.cumsum([self.n_P, model.nx, model.nu])
        return Unknowns(*np.split(v, ends, axis=-1))

    def residuals(self, w: Array, v: Array) -> Array:
        """The left-hand sides of all the equations, in the order given above."""
        x_P, x, u, d = self.split(v)
        y = self.design.model.output(x, u, join(d, self.p))
        of_plant = self.plant_response(w, join(x_P, u)) - join(x_P, y)
        return join(of_plant, self.target_residuals(join(x, u, d)))

    def plant_response(self, w: Array, xu: Array) -> Array:
        """The plant's next state and its output, at xu = (x_P, u)."""
        x_P, u = np.split(xu, [self.n_P], axis=-1)
        return join(self.f_P(x_P, u, w), self.h_P(x_P, u, w))

    def target_residuals(self, xud: Array) -> Array:
        """The last three equations: zero where (x, u) is the target for d, with no limit active."""
        model, ranges = self.design.model, self.design.ranges
        xu, d = np.split(xud, [model.nx + model.nu], axis=-1)
        r_sp = np.broadcast_to(self.r_sp, (*d.shape[:-1], model.nr))
        beta = join(r_sp, d, self.p)

        goals = target_problem(self.design, xu, beta)
        equalities = join(goals.steady_state_residual, goals.setpoint_error)
        if not self.has_spare_inputs:
            return equalities

        def errors_and_equalities(xu: Array) -> Array:
            nearby = target_problem(self.design, xu, beta)
            return join(nearby.cost_residuals, nearby.steady_state_residual, nearby.setpoint_error)

        # The columns and the rows are scaled, so that the projection does not depend on units.
        J = finite(jacobian(errors_and_equalities, xu, ranges)) * ranges.scale
        E, M1 = np.split(J, [goals.cost_residuals.shape[-1]], axis=-2)
        M1 = M1 / np.maximum(np.linalg.norm(M1, axis=-1, keepdims=True), TINY)
        Z = np.eye(model.nx + model.nu) - np.linalg.pinv(M1) @ M1
        gradient = goals.cost_residuals[..., None, :] @ E @ Z  # Z E' e, as a row
        return join(equalities, gradient[..., 0, :])

    # Newton's method, with every variable and equation measured against its own size.

    def _newton(self, w: Array, v: Array) -> Array:
        """A zero of `residuals`, by damped Newton steps from v. A `Failure` if none is found."""
        resolution = _resolution(self.ranges)
        for _ in range(NEWTON_STEPS):
            size = self.ranges.scale_at(v)
            residuals = finite(self.residuals(w, v))
            J = jacobian(partial(self.residuals, w), v, self.ranges)
            step = self._newton_step(J, residuals, size)

            if np.linalg.norm(step / size) < resolution:
                # A least-squares step also vanishes where the equations contradict each other.
                tolerance = max(RESIDUAL_TOLERANCE, resolution) * self._equation_sizes(J, size)
                if np.any(np.abs(residuals) > tolerance):
                    raise Failure("the equations cannot all be met")
                return v + step
            v = self._line_search(w, v, step, J)
        raise Failure("Newton's method did not converge")

    def _line_search(self, w: Array, v: Array, step: Array, J: Array) -> Array:
        """The point along `step` from which the next step, taken with the same J, is shorter.

        Comparing steps, rather than residuals, makes the test independent of the equations' units.
        """
        size = self.ranges.scale_at(v)
        for share in STEP_SHARES:
            trial = v + share * step
            residuals = self.residuals(w, trial)
            if np.isfinite(residuals).all():
                next_step = self._newton_step(J, residuals, size)
                if np.linalg.norm(next_step / size) < np.linalg.norm(step / size):
                    return trial
        raise Failure("the line search found no better point")

    def _newton_step(self, J: Array, residuals: Array, size: Array) -> Array:
        return -self.solve(J, residuals[:, None], size)[:, 0]

    def solve(self, J: Array, right: Array, size: Array) -> Array:
        """The least-squares solution X of J X = right, for variables of the given `size`."""
        row_size = self._equation_sizes(J, size)[:, None]
        scaled, *_ = np.linalg.lstsq(J * size / row_size, right / row_size, rcond=RANK_CUTOFF)
        return size[:, None] * scaled

    def _equation_sizes(self, J: Array, size: Array) -> Array:
        """How far each equation can move if each variable moves by its `size`."""
        row_size = np.abs(finite(J)) @ size
        if self.has_spare_inputs:
            # Some rows of Z E' e are only rounding error, which a size of their own would magnify.
            count = self.design.model.nx + self.design.model.nu
            row_size[-count:] = row_size[-count:].max()
        return np.where(row_size > 0, row_size, 1)

    # The bounds in these ranges keep finite differences where the functions are defined. Newton's
    # steps may cross them, which is how a steady state beyond a limit is found and reported.

    def _ranges_of_plant(self, w: Array) -> Ranges:
        """The sizes and bounds of (x_P, u). A plant with nx states takes the model's as a hint."""
        nx = self.design.model.nx
        x_ranges = self.design.ranges[:nx]
        u_ranges = self.design.ranges[nx:]
        x_hint = x_ranges.scale if self.n_P == nx else np.zeros(self.n_P)
        unbounded = np.full(self.n_P, np.inf)
        return typical_ranges(
            partial(self.plant_response, w),
            join(self.start.x_P, self.start.u),
            low=join(-unbounded, u_ranges.low),
            high=join(unbounded, u_ranges.high),
            nx=self.n_P,
            nu=u_ranges.scale.size,
            hints=ScaleHints(x=x_hint, u=u_ranges.scale),
        )

    def _ranges_of_unknowns(self) -> Ranges:
        """The sizes and bounds of v: the plant's for x_P, and the model's for (x, u, d)."""
        return self.plant_ranges[: self.n_P].followed_by(self.design.all_ranges)


def _guess_plant_state(plant: Plant, target: Target, w: Array) -> Array:
    """The model's state, padded or cut to the first length that the plant's equations accept."""
    nx = target.x.size
    errors = []
    for n_P in [*range(nx, nx + EXTRA_STATES), *range(nx - 1, 0, -1)]:
        x_P = np.pad(target.x, (0, n_P))[:n_P]
        try:
            f_P, h_P = plant_functions(plant, n_P, target.y.size)
            f_P(x_P, target.u, w)
            h_P(x_P, target.u, w)
            return x_P
        except (IndexError, ValueError) as error:
            errors.append(error)
    raise ValueError(
        f"The plant's equations accept no state with w = {w}; with one of length {nx} they raise "
        f"{errors[0]!r}. Check the length of w, or pass the plant's state as x0=."
    ) from errors[0]


class Limit(NamedTuple):
    """A kind of constraint that can be active at a steady state, and how to relieve it."""

    name: str
    remedy: str


INPUT_BOUND = Limit("saturated input", "widen u_bounds")
STATE_BOUND = Limit("state bound", "widen x_bounds")
SOFT_CONSTRAINT = Limit("soft constraint", "widen the soft constraint")
DISTURBANCE_BOUND = Limit("disturbance bound", "widen d_bounds")


class Room(NamedTuple):
    """How far a steady state lies inside its limits, as a share of the variables' sizes."""

    least: float  # negative beyond a limit
    active: Limit | None  # the first limit that it lies on or beyond


def _room(
    design: Design,
    x: Array,
    u: Array,
    dp: Array,
    d_room: float = np.inf,
    *,
    backed_off: bool = True,
) -> Room:
    """The room of the target (x, u). Where d is solved for too, `d_room` is that to its bounds.

    The soft constraints count with their back-offs, as in the target problem, or without.
    """
    nx = design.model.nx
    backoff = design.backoff if backed_off else 0
    unlocked = _unlocked(design)
    rooms = {
        INPUT_BOUND: _room_to_bounds(u[unlocked], design.ranges[nx:][unlocked]),
        STATE_BOUND: _room_to_bounds(x, design.ranges[:nx]),
        SOFT_CONSTRAINT: _room_to_soft_constraints(design, x, u, dp, backoff),
        DISTURBANCE_BOUND: d_room,
    }
    least = min(rooms.values())
    for limit, room in rooms.items():
        if np.isnan(room) or room <= _resolution(design.ranges):
            return Room(least, limit)
    return Room(least, None)


def _room_to_bounds(values: Array, ranges: Ranges) -> float:
    distance = np.minimum(values - ranges.low, ranges.high - values)
    return float((distance / ranges.scale_at(values)).min(initial=np.inf))


def _room_to_soft_constraints(
    design: Design, x: Array, u: Array, dp: Array, backoff: Array | float
) -> float:
    """The slack in c + backoff <= 0, over how far c moves if x and u move by their sizes."""
    nx = design.model.nx
    xu = join(x, u)
    slopes = jacobian(lambda xu: design.c(xu[..., :nx], xu[..., nx:], dp), xu, design.ranges)
    c_scale = np.abs(slopes) @ design.ranges.scale_at(xu)
    slack = -(design.c(x, u, dp) + backoff)
    return float((slack / (c_scale + TINY)).min(initial=np.inf))


def _unlocked(design: Design) -> Mask:
    """Which inputs can move. One with equal bounds is a constant of the model, not saturated."""
    low, high = design.u_bounds
    return low < high


def _resolution(ranges: Ranges) -> float:
    """The share of its size to which a steady state is known: about 1e-8, or 1e-4 in float32."""
    return ranges.precision**0.5


# The whole loop, linearised ----------------------------------------------------------------------


@quietly
def spectral_radius(
    plant: Plant,
    controller: OffsetFreeMPC,
    r_sp: ArrayLike,
    w: ArrayLike,
    *,
    x0: ArrayLike | None = None,
    p: ArrayLike | None = None,
) -> float:
    """The spectral radius of plant, estimator, target and regulator, at the matching steady state.

    Below 1, the loop is locally stable and offset-free, and small errors shrink by this factor at
    each sample. A ValueError says why if there is no such steady state, or a constraint is active.
    `plant`, `controller`, `r_sp`, `w`, `x0` and `p` are as in `matching_steady_state`.
    """
    w = as_vector("w", w)
    _require_known_estimator(controller)
    loop = Loop(plant, controller, r_sp, w, x0=x0, p=p)
    return _radius_at(loop, loop.match(w), w)


def _require_known_estimator(controller: OffsetFreeMPC) -> None:
    estimator = describe(controller).estimator
    if estimator is None:
        kind = type(controller.estimator).__name__
        raise TypeError(f"The controller's estimator must be an MHE or an EKF; got {kind}.")
    if estimator.fixed_d.size:
        raise ValueError("A state-only MHE does not estimate d, so its loop is not offset-free.")


def _radius_at(loop: Loop, solution: Unknowns, w: Array) -> float:
    steady = loop.steady_state(solution, w)
    try:
        return radius(loop_matrix(loop, steady, w))
    except (Failure, np.linalg.LinAlgError) as failure:
        raise Obstacle("singular design", f"{failure}; see `check`") from None


def loop_matrix(loop: Loop, steady: SteadyState, w: Array) -> Array:
    """The matrix that moves the loop's state (x_P, u_prev, memory) one sample on.

    Every signal here is a deviation from the matching steady state. There the estimator's noises
    and the regulator's errors vanish, so the second derivatives of f and h drop out of both, and
    each acts as its linear-quadratic counterpart would:

        estimate      (x_hat, m_hat) = C_e memory + D_e (C_P x_P + D_P u_prev)
        regulator     u       = -K (x_hat, u_prev, m_hat)
        measurement   y       = C_P x_P + D_P u
        plant         x_P+    = A_P x_P + B_P u
        last input    u_prev+ = u
        estimator     memory+ = A_e memory + B_e (u, y)

    m is the state of the disturbance model, of length n_m; in the paper it is d itself. K, of shape
    (nu, nx + nu + n_m), includes the target's response to d. D_e is zero unless the controller
    takes the current measurement; y is then read before u is applied, so it sees u_prev instead.
    (A_e, B_e, C_e, D_e) is from `linear_estimator`, whose memory has length n_e.

    Substituting each line into those below it gives a square matrix of order n_P + nu + n_e.
    """
    design, model, estimator = loop.design, loop.design.model, loop.estimator
    assert estimator is not None
    nx, nu, n_P = model.nx, model.nu, loop.n_P
    dp = join(steady.d, loop.p)
    xud = join(steady.x, steady.u, steady.d)
    linear = Linearisation(model, steady.x, steady.u, dp, design.all_ranges)

    plant_point = join(steady.x_plant, steady.u)
    J_P = finite(jacobian(partial(loop.plant_response, w), plant_point, loop.plant_ranges))
    A_P, B_P = np.split(J_P[:n_P], [n_P], axis=1)
    C_P, D_P = np.split(J_P[n_P:], [n_P], axis=1)

    gap = plants.disagreement(model, estimator.noisy.model, xud, design.all_ranges)
    if gap > plants.SAME_MODEL:
        raise Failure("the estimator's model is not the controller's")
    A_e, B_e, C_e, D_e = linear_estimator(
        estimator, linear, steady, loop.p, design.current_measurement
    )

    # The target's residuals stay zero as d moves, so J_xu (x_s, u_s) + J_d d = 0.
    J = jacobian(loop.target_residuals, xud, design.all_ranges)
    J_xu, J_d = np.split(J, [nx + nu], axis=1)
    target_gain = -loop.solve(J_xu, J_d, design.ranges.scale)  # (nx + nu, nd)

    # The regulator's gain is N Riccati steps back from P_f.
    target = Target(steady.x, steady.u, steady.y, loop.r_sp, dp, reachable=True)
    P_f = terminal_law(design, target).P_f
    K = regulator_gain(linear, design.W, P_f, design.N, target_gain, estimator.noisy.A_d)

    # Each name below is the matrix that maps the loop's state to that signal.
    x_P, u_prev, memory = np.split(np.eye(n_P + nu + len(A_e)), [n_P, n_P + nu])
    y_before_move = C_P @ x_P + D_P @ u_prev
    x_hat, m_hat = np.split(C_e @ memory + D_e @ y_before_move, [nx])
    u = -K @ np.vstack([x_hat, u_prev, m_hat])
    y = y_before_move if design.current_measurement else C_P @ x_P + D_P @ u
    x_P_next = A_P @ x_P + B_P @ u
    memory_next = A_e @ memory + B_e @ np.vstack([u, y])
    return np.vstack([x_P_next, u, memory_next])


def linear_estimator(
    estimator: estimators.Description,
    linear: Linearisation,
    steady: SteadyState,
    p: Array,
    current: bool,
) -> StateSpace:
    """The estimator near a steady state. `current` says whether it takes y(k) as well.

    memory+ = A memory + B (u, y),    (x_hat, m_hat) = C memory + D y
    """
    noisy = estimator.noisy
    if min(rank_margin(linear.M2), linear.detectability(linear.C)) < MIN_RANK_MARGIN:
        raise Failure("the model is undetectable")
    if estimator.window:
        if linear.observability(estimator.window, noisy.A_d) < MIN_RANK_MARGIN:
            raise Failure("the MHE's window does not determine the state")
        y_ranges = Ranges.unbounded(linear.y_scale, steady.y)
        return _linear_mhe(noisy, steady, p, y_ranges, estimator.window, current)

    joint = noisy.linearised(steady.x, steady.u, join(steady.d, p))
    if _excitation(estimator, joint.A) < MIN_RANK_MARGIN:
        raise Failure("no noise reaches an unstable or integrating mode, so the EKF ignores it")

    # The EKF and the MHE with a prior settle into the steady Kalman filter, whose memory is its
    # prediction. In units of each variable's size, its Riccati equation is well scaled.
    s_scale, y_scale = noisy.ranges.scale, linear.y_scale
    scaled = joint.scaled(s_scale, np.ones(steady.u.size), y_scale)
    Q = noisy.Q / np.outer(s_scale, s_scale)
    Rv = noisy.Rv / np.outer(y_scale, y_scale)
    L = s_scale[:, None] * estimators.steady_kalman(scaled, Q, Rv).L / y_scale

    A, B, C, D = joint
    L_now = L if current else np.zeros_like(L)
    return StateSpace(A - A @ L @ C, join(B - A @ L @ D, A @ L), np.eye(len(A)) - L_now @ C, L_now)


def _linear_mhe(
    noisy: estimators.NoisyModel,
    steady: SteadyState,
    p: Array,
    y_ranges: Ranges,
    T: int,
    current: bool,
) -> StateSpace:
    """Without a prior the estimate is a weighted sum of the last T pairs (u, y): the memory.

    To first order, the errors of the MHE's `Window` are  J s + E data,  for the states s(0..T) and
    the pairs (u, y)(0..T). Their squared length is least at  s = -(J'J)^-1 J'E data.
    """
    s = noisy.joint_state(steady.x, steady.d)
    n, nu, ny = s.size, steady.u.size, steady.y.size
    readings = T + 1 if current else T
    data = noisy.data(steady.u, p, steady.y).repeated(readings)

    def errors(variables: Array, *, process: bool) -> Array:
        s_now, s_next, u, y = np.split(variables, np.cumsum([n, n, nu]), axis=-1)
        window = estimators.Window(noisy, data._replace(u=u, y=y), s, np.zeros((n, 0)))
        return (
            window.process_residuals(s_now, s_next)
            if process
            else window.measurement_residuals(s_now)
        )

    # Each sample's errors depend on these variables, which `picks` takes out of (s, data). Sample T
    # has no next state, so s(0) stands in: its measurement errors do not depend on that.
    point = join(s, s, steady.u, steady.y)
    ranges = (
        noisy.ranges.followed_by(noisy.ranges).followed_by(noisy.u_ranges).followed_by(y_ranges)
    )
    states = np.arange((T + 2) * n).reshape(T + 2, n) % ((T + 1) * n)
    pairs = (T + 1) * n + np.arange((T + 1) * (nu + ny)).reshape(T + 1, nu + ny)
    picks = np.hstack([states[:-1], states[1:], pairs])
    identity = sparse.identity(pairs.max() + 1, format="csr")

    rows = []
    for process, count in [(True, T), (False, readings)]:
        slopes = jacobian(partial(errors, process=process), np.tile(point, (count, 1)), ranges)
        rows.append(sparse.block_diag(list(finite(slopes))) @ identity[picks[:count].ravel()])
    both = sparse.vstack(rows).tocsc()
    J = both[:, : (T + 1) * n] @ sparse.diags(np.tile(noisy.ranges.scale, T + 1))  # well scaled
    E = both[:, (T + 1) * n :]

    last_state = np.eye((T + 1) * n, n, -T * n) * noisy.ranges.scale
    gain = -(E.T @ (J @ splu((J.T @ J).tocsc()).solve(last_state))).T

    n_e = T * (nu + ny)
    shift = np.eye(n_e, k=nu + ny)
    newest = np.eye(n_e, nu + ny, nu + ny - n_e)
    return StateSpace(shift, newest, gain[:, :n_e], gain[:, -ny:])


POLE_TOLERANCE = 1e-6  # Poles come from finite differences, so closer ones cannot be told apart.


def _excitation(estimator: estimators.Description, A: Array) -> float:
    """The rank margin by which noise reaches every mode on or outside the unit circle.

    This is Hautus's test of [A - pole I, Q], for the joint state's A. If it fails, the filter
    gives some such mode no gain, and never becomes the steady Kalman filter. Outside the unit
    circle the prior covariance P0 serves as well as Q; on the circle, the gain from it dies away.
    """
    Q = estimator.noisy.Q
    if not is_singular(Q):
        return 1.0

    margin = 1.0
    for pole in np.linalg.eigvals(A):
        if abs(pole) <= 1 - POLE_TOLERANCE:
            continue
        covariance = Q
        if estimator.P0 is not None and abs(pole) > 1 + POLE_TOLERANCE:
            covariance = Q + estimator.P0

        # `rank_margin` rescales rows and columns, so it would count rounding error as rank.
        shifted = A - pole * np.eye(len(A))
        shifted[np.diag(np.abs(shifted.diagonal()) < POLE_TOLERANCE)] = 0
        margin = min(margin, rank_margin(join(shifted, covariance).T))
    return margin


# How wrong may the model be? ---------------------------------------------------------------------


@quietly
def mismatch_margin(
    plant: Plant,
    controller: OffsetFreeMPC,
    r_sp: ArrayLike,
    w: ArrayLike,
    direction: ArrayLike,
    *,
    limit: float = 100,
    x0: ArrayLike | None = None,
    p: ArrayLike | None = None,
) -> Margin:
    """The interval of t around 0, up to `limit`, where w + t * direction is stable and offset-free.

    This is a local result: it says that a loop near its steady state stays there, not that it gets
    there from afar. The search goes outward in steps of half the distance covered, and then
    bisects to four digits, so it can miss a narrow band of instability.

    `plant`, `controller`, `r_sp`, `w`, `x0` and `p` are as in `matching_steady_state`.
    """
    w = as_vector("w", w)
    t_max = as_positive("limit", limit)
    direction = as_vector("direction", direction, w.size)
    if not direction.any():
        raise ValueError("direction must have a nonzero entry; got all zeros.")
    _require_known_estimator(controller)

    loop = Loop(plant, controller, r_sp, w, x0=x0, p=p)
    solution = loop.match(w)
    rho = _radius_at(loop, solution, w)
    if rho >= 1:
        raise ValueError(f"The loop must be stable at w = {w}; got a radius of {rho:.4f}.")

    backward = _find_edge(loop, solution, w, -direction, t_max)
    forward = _find_edge(loop, solution, w, direction, t_max)
    return Margin(-backward.t, forward.t, backward.reason, forward.reason)


class Margin(NamedTuple):
    """The interval of t, from `low` to `high`, and what ends it on each side.

    `low_reason` and `high_reason` are each "instability", "saturated input", "disturbance bound",
    "state bound", "soft constraint", "no steady state", "singular design" or "search limit".
    """

    low: float
    high: float
    low_reason: str
    high_reason: str


class Edge(NamedTuple):
    """The last t at which the loop was found stable, and what goes wrong beyond it."""

    t: float
    reason: str


FIRST_STEP = 1e-4  # The first t is this small a share of t_max, as the margin's scale is unknown.
GROWTH = 1.5  # Steps that grow slowly keep each steady state a good warm start for the next.
EDGE_RTOL = 1e-4  # Four digits are more than a local result needs.
EDGE_ATOL = 1e-10  # This share of t_max ends the bisection if the edge is at t = 0.


def _find_edge(loop: Loop, solution: Unknowns, w: Array, direction: Array, t_max: float) -> Edge:
    """Follow the steady state from `solution`, at t = 0, until the loop stops being stable."""
    t_good = 0.0
    t_bad = np.inf
    reason = "search limit"
    while t_good < t_max and t_bad - t_good > EDGE_RTOL * t_good + EDGE_ATOL * t_max:
        if t_bad == np.inf:
            t = max(GROWTH * t_good, FIRST_STEP * t_max)
            t = min(t, t_max)
        else:
            t = (t_good + t_bad) / 2

        w_t = w + t * direction
        try:
            trial = loop.match(w_t, solution)
            rho = _radius_at(loop, trial, w_t)
        except Obstacle as obstacle:
            t_bad, reason = t, obstacle.kind
            continue

        if rho < 1:
            t_good, solution = t, trial
        else:
            t_bad, reason = t, "instability"
    return Edge(t_good, reason)


@quietly
def radius_map(
    plant: Plant,
    controller: OffsetFreeMPC,
    r_sp: ArrayLike,
    w: ArrayLike,
    *,
    workers: Workers = map,
    x0: ArrayLike | None = None,
    p: ArrayLike | None = None,
) -> Array:
    """`spectral_radius` for each vector along the last axis of `w`; NaN where it does not apply.

    `workers` is a map-like function, such as a pool's `map`, or a number of processes. Other
    processes need functions that can be pickled, which lambdas cannot. `plant`, `controller`,
    `r_sp`, `x0` and `p` are as in `matching_steady_state`.
    """
    w = as_floats("w", w)
    if w.ndim < 2:
        raise ValueError(f"w must hold vectors along its last axis; got shape {w.shape}.")
    vectors = as_list("w", w.reshape(-1, w.shape[-1]), w.shape[-1])
    _require_known_estimator(controller)

    loop = Loop(plant, controller, r_sp, vectors[0], x0=x0, p=p)
    radii = _sweep(partial(_radius_or_nan, loop), vectors, workers)
    return np.reshape(radii, w.shape[:-1])


@quietly
def _radius_or_nan(loop: Loop, w: Array) -> float:
    try:
        return _radius_at(loop, loop.match(w), w)
    except Obstacle:
        return np.nan


# Appendix D's terminal level ---------------------------------------------------------------------


@quietly
def appendix_d_level(
    controller: OffsetFreeMPC,
    setpoints: Iterable[ArrayLike],
    disturbances: Iterable[ArrayLike] | None = None,
    *,
    c_x: float | None = None,
    p: ArrayLike | None = None,
) -> float:
    """The level of Appendix D, corrected; smaller than `ofmpc.sampled_level`, and tied to units.

        c_f = min eig(P_f) s^2,   where s is the positive root of  c - a s - b s^2

    `c_x` bounds sum_i |Hessian of f_i|. With a true bound the level is proved at the listed
    targets. By default it is sampled over their terminal sets. `controller`, `setpoints`,
    `disturbances` and `p` are as in `ofmpc.sampled_level`.

    The paper prints the polynomial with a and b exchanged. Its bound also leaves out the input's
    share of the Taylor remainder, and the limits that the terminal law must keep.
    """
    targets = reachable_targets(controller, setpoints, disturbances, p)
    design = replace(describe(controller).design, fixed_level=None)
    with raising():
        laws = [terminal_law(design, target) for target in targets]
        if c_x is None:
            c_x = max(map(partial(_sampled_c_x, design), targets, laws))
        else:
            c_x = as_positive("c_x", c_x)

    levels = []
    for target, law in zip(targets, laws, strict=True):
        # The Hessians are in (x, u), and |(dx, du)|^2 <= (1 + |K|^2) |dz|^2.
        remainder = c_x * (1 + np.linalg.norm(law.K, 2) ** 2)
        a, b, c, least_P_f = taylor_terms(design, target, law, remainder)

        # This form of the root also serves a linear model, for which a = b = 0 and s is infinite.
        s = 2 * c / (a + np.sqrt(a**2 + 4 * b * c))
        level = least_P_f * s**2 if least_P_f * c > 0 else 0
        levels.append(min(level, law.c_f))  # The law's own c_f is what the limits allow.
    return float(min(levels))


class TaylorTerms(NamedTuple):
    """Under the terminal law,  V_f(z+) - V_f(z) + l  <=  -c |dz|^2 + a |dz|^3 + b |dz|^4."""

    a: float
    b: float
    c: float
    least_P_f: float  # the least eigenvalue of P_f


def taylor_terms(design: Design, target: Target, law: Terminal, c_x: float) -> TaylorTerms:
    """Appendix D's terms, for a model that is within c_x |dz|^2 of its linearisation."""
    nz = len(law.P_f)
    n = (
        nz if design.W[design.model.nx : nz].any() else design.model.nx
    )  # Without S, the state is x alone.
    P_f = law.P_f[:n, :n]
    AB = stage_jacobians(design, target.x, target.u, target.d).AB

    under_law = np.vstack([np.eye(nz), -law.K])[:, :n]  # (dz, du) = under_law dz
    A_K = AB[:n] @ under_law  # A - BK
    Q_K = under_law.T @ design.W @ under_law  # Q + K'RK, with the move penalty if there is one
    return TaylorTerms(
        a=float(2 * c_x * np.linalg.norm(A_K.T @ P_f, 2)),
        b=float(c_x**2 * np.linalg.norm(P_f, 2)),
        c=max(np.linalg.eigvalsh(Q_K).min(), 0),
        least_P_f=max(np.linalg.eigvalsh(P_f).min(), 0),
    )


HESSIAN_SAMPLES = 200  # These are few, as each takes a full set of Hessians.
HESSIAN_STEP_FACTOR = 20  # Rounding harms second differences more, so they need longer steps.


def _sampled_c_x(design: Design, target: Target, law: Terminal) -> float:
    """The largest sum of the norms of the Hessians of f, on the sampled terminal set."""
    nx, nu = design.model.nx, design.model.nu
    level = largest_level(design, target, law)
    if level == np.inf:
        level = 1  # Only a bounded set can be sampled.
    dz = np.sqrt(level) * unit_ellipsoid_samples(law.P_f, law.K, design.W, HESSIAN_SAMPLES)
    x = target.x + dz[:, :nx]
    u = target.u - dz @ law.K.T
    points = design.ranges.clip(join(x, u))

    wide = replace(design.ranges, scale=HESSIAN_STEP_FACTOR * design.ranges.scale)

    def f(xu: Array) -> Array:
        return design.model.step(xu[..., :nx], xu[..., nx:], target.d)

    def gradients(xu: Array) -> Array:
        return jacobian(f, xu, wide).reshape(*xu.shape[:-1], -1)

    hessians = finite(jacobian(gradients, points, wide))
    hessians = hessians.reshape(len(points), nx, nx + nu, nx + nu)
    norms = np.linalg.norm(hessians, 2, axis=(2, 3))  # (points, nx)
    return float(norms.sum(axis=1).max())


# The theorems, on a run --------------------------------------------------------------------------


def cost_decrease(run: Run) -> tuple[Array, Array]:
    """V_N(k) - V_N(k+1), and the stage cost l(k), for each sample of a `run` but the last.

    The proof of Theorem 4 shows that the first is at least the second, given an exact model and
    estimate, and a constant setpoint and d. Under mismatch it falls short by an amount that
    vanishes with the `noises`.
    """
    as_instance("run", run, Run)
    return -np.diff(run.cost), run.stage_cost[:-1].copy()


@quietly
def noises(plant: Plant, controller: OffsetFreeMPC, run: Run) -> tuple[Array, Array, Array]:
    """(w, w_d, v) of Section 6.2, for each sample but the last: the mismatch, seen as noise.

        w = x+ - f(x, u, d_s),    w_d = d_s+ - d_s,    v = y - h(x, u, d_s)

    where x = x_P - (x_Ps - x_s), with the matching steady state for each sample's setpoint and w_P.
    They vanish as the loop settles, although the model stays wrong. `run` is what `simulate` gave
    for this `plant` and this `controller`.
    """
    as_instance("run", run, Run)
    as_instance("controller", controller, OffsetFreeMPC)
    model = controller.model
    if run.x.shape[1] != model.nx:
        raise ValueError(f"The plant must have the model's nx = {model.nx}; got {run.x.shape[1]}.")

    steady = matching_steady_states(plant, controller, run)
    x = run.x - (steady.x_plant - steady.x)
    dp = join(steady.d, run.p)

    w = x[1:] - model.step(x, run.u, dp)[:-1]
    w_d = np.diff(steady.d, axis=0)
    v = run.y[:-1] - model.output(x, run.u, dp)[:-1]
    return w, w_d, v


@quietly
def matching_steady_states(plant: Plant, controller: OffsetFreeMPC, run: Run) -> SteadyState:
    """The matching steady state at each sample of a run, with time first; NaN where none is."""
    signals = [run.x, run.x_hat, run.u, run.d_hat, run.y]
    missing = SteadyState(*[np.full(signal.shape[1], np.nan) for signal in signals])

    x0 = None if run.x.shape == run.x_hat.shape else run.x[0]
    loop: Loop | None = None
    solution: Unknowns | None = None

    def steady_state(r_sp: Array, w: Array, p: Array) -> SteadyState:
        """From the last sample's solution if possible, since a new `Loop` takes far longer."""
        nonlocal loop, solution
        if loop is not None:
            loop.r_sp, loop.p = r_sp, p
            with suppress(Obstacle):
                solution = loop.match(w, guess=solution)
                return loop.steady_state(solution, w)
        try:
            loop = Loop(plant, controller, r_sp, w, x0=x0, p=p)
            solution = loop.match(w)
            return loop.steady_state(solution, w)
        except Obstacle:
            return missing

    solved: dict[bytes, SteadyState] = {}  # Most samples repeat an earlier (r_sp, w, p).
    states = []
    for r_sp, w, p in zip(run.r_sp, run.w, run.p, strict=True):
        key = join(r_sp, w, p).tobytes()
        if key not in solved:
            solved[key] = steady_state(r_sp, w, p)
        states.append(solved[key])

    return SteadyState(
        x_plant=np.array([steady.x_plant for steady in states]),
        x=np.array([steady.x for steady in states]),
        u=np.array([steady.u for steady in states]),
        d=np.array([steady.d for steady in states]),
        y=np.array([steady.y for steady in states]),
    )
