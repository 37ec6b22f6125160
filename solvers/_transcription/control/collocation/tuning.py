"""The tuning numbers of collocation.

docs/methods/tuning.md says which of them matter, from the study `collocation`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class InteriorPointTuning:
    """The interior-point method. A number that names IPOPT is Wächter and Biegler's (2006).

    μ is the barrier parameter, and Σ a constraint's dual over its slack.
    """

    # A search is given up after the first number of steps, or the second once μ is small. Rivals
    # who grow for endless time need those.
    max_steps: int = 250
    max_steps_when_near: int = 1000
    small_barrier: float = 1e-4
    # A step's work is intervals · (states + controls + the first number)³. The second takes
    # seconds.
    overhead: int = 6
    work_at_once: int = 400_000_000
    # This caps Σ of an active constraint at its inverse. The recursion would lose digits to more.
    dual_shift: float = 1e-8
    # A barrier problem is nearly solved once its error is below this many times μ, or below 1.
    error_per_barrier: float = 100
    # μ falls to the smaller of μ/5 and μ^1.5, as in IPOPT.
    barrier_fall: float = 5
    barrier_power: float = 1.5
    # With equalities alone there is no central path to follow, and from here μ drops to its last
    # value.
    skip_from: float = 0.01
    # The iterates are jammed after so many steps in a row that a bound cuts below this length. If
    # they are also this infeasible, μ rises towards a hundredth of the multipliers, at most
    # tenfold.
    jams: int = 3
    short_step: float = 0.03
    jam_infeasibility: float = 1e-3
    multipliers_per_barrier: float = 100
    most_barrier_rise: float = 10
    # A step leaves the part μ of each slack, but within this range.
    part_left: tuple[float, float] = (1e-4, 0.01)
    # A step that the line search cuts below this part of the longest asks for damping: a shift of
    # at least the first value, raised by one of two factors. After a full step it falls, and then
    # ends.
    much_shortened: float = 5
    first_damping: float = 1e-4
    damping_rise: float = 3.0
    damping_rise_on_failure: float = 30.0
    damping_fall: float = 10
    least_damping: float = 1e-7
    # An elastic constraint's first slack is at least √μ over this number.
    first_slack_divisor: float = 10

    # The bounds' weights differ by this fraction. That keeps the central path off the symmetries,
    # on which saddles lie.
    unevenness: float = 0.02

    # This shift is always added, which makes a control without any effect harmless.
    least_shift: float = 1e-9
    # A stationary point that needs a larger shift has negative curvature: it is a saddle.
    saddle_shift: float = 2e-6
    # No step is found if even this shift does not give the right inertia.
    most_shift: float = 1e12
    # The inertia correction starts at a third of the last shift that was needed, or else at the
    # first value, and rises eightfold. The two factors are IPOPT's.
    first_shift: float = 1e-6
    shift_fall: float = 3
    shift_rise: float = 8


@dataclass(frozen=True)
class LineSearchTuning:
    """The filter line search of Wächter and Biegler (2006), in which θ is the infeasibility."""

    # The filter has a fixed shape, and forgets all but so many of its latest pairs.
    filter_size: int = 16
    # A step that fails after so many halvings is better replaced by a more damped one.
    halvings: int = 14
    # IPOPT's defaults: the margins γ_θ and γ_φ, Armijo's η_φ, the switching condition's exponents
    # s_θ and s_φ, and θ_min, below which that condition applies.
    infeasibility_margin: float = 1e-5
    objective_margin: float = 1e-8
    armijo: float = 1e-8
    infeasibility_exponent: float = 1.1
    descent_exponent: float = 2.3
    nearly_feasible: float = 1e-4
    # One step may raise θ by at most this factor, counting from at least 1.
    most_infeasibility_rise: float = 10


@dataclass(frozen=True)
class GuessTuning:
    """The first iterate of a start, and its barrier parameter μ."""

    # A guessed state has blown up beyond this multiple of the initial one, or, where that is all
    # zero, beyond the second number. Both grow as fast as the discount shrinks.
    most_growth: float = 1e4
    largest_state: float = 1e30
    # A step is stable if Heun's correction is within Euler's step and this part of the state.
    stable_change: float = 1e-2
    # The dynamics are stiff if over this part of the steps are not.
    stiff: float = 0.1
    # Controls that use up a stock are divided by this, at most so many times.
    easing_factor: float = 4
    most_easings: int = 10
    # The first controls lie √μ/10 of their unit inside their bounds, with μ counted up to 0.1.
    inset_divisor: float = 10
    largest_barrier: float = 0.1
    # After a failure, they get a wave of this size and frequency, and shares move this far to the
    # middle.
    nudge: float = 0.05
    nudge_frequency: float = 7
    nudged_inset: float = 0.3

    # Another start moves the controls this part of the way to a bound. Towards an open side, it
    # moves them by this many times their largest magnitude.
    towards_bound: float = 0.9
    towards_open_side: float = 2.0
    # From the fourth start on, the controls' directions follow a wave whose frequency rises by
    # this.
    frequency_step: float = 2.5
    # This part of a warm start's nodes follows the first mesh, which covers what the earlier one
    # lacks.
    by_first_mesh: float = 0.1
    # An earlier solution is taken up before this part of its horizon, so that some of it is left.
    latest_resumption: float = 0.99

    # The first barrier parameter: from nothing, from the user's guess, and from a solution nearby.
    cold_barrier: float = 1.0
    guessed_barrier: float = 1e-3
    warm_barrier: float = 1e-5
    # The first penalty on an excess. It must be above the constraint's multiplier, or it is raised.
    first_penalty: float = 1e3


@dataclass(frozen=True)
class RoundTuning:
    """What follows a round: another mesh, other units, a higher penalty, or the end."""

    # The last barrier parameter is this part of the allowed loss, within a range that rounding
    # allows.
    last_barrier: float = 1e-3
    last_barrier_range: tuple[float, float] = (1e-12, 1e-8)
    # After so many failures, the next round starts from rest in any case. Constraints may look
    # infeasible from one start alone.
    failures_before_rest: int = 3
    # A free horizon below this part of its guess has collapsed, and no step leads back from there.
    collapsed: float = 1e-4
    # Where the functions are bounded in a control, as in an angle, a long step can throw each knot
    # to a maximum of its own. Controls that turn back by over a unit at so many knots are found
    # again, in steps of no more than the second part of a unit.
    jagged_turns: int = 3
    cautious_reach: float = 0.25

    # A solution is nearby for the next mesh if its controls lose less than this part of the scale.
    nearby: float = 2e-3
    # While an excess is left the penalty rises by this factor, up to the most.
    penalty_rise: float = 100
    most_penalty: float = 1e7
    # So many rounds may fail.
    most_failures: int = 6
    # Controls whose slopes and curvatures sum to less than this have no effect. Such a point is
    # tried again from both sides.
    no_effect: float = 1e-6
    sides_to_try: int = 2
    # The most rounds. From the second number on, an error that is still so many times too large
    # must halve in each.
    most_rounds: int = 8
    rounds_to_settle: int = 3
    far_too_large: float = 3
    # Constant controls place a switch less well than the estimate says. So in the first few rounds
    # they aim at this part of what is allowed.
    aim_for_constant: float = 0.05
    rounds_aiming_lower: int = 4
    # The time at which a constraint begins to bind matters little to the NPV, but to first order to
    # the controls' derivatives. So many rounds bring the nodes close around it.
    rounds_for_derivatives: int = 3
    # A scaled constraint this near to zero binds.
    binding: float = 1e-4
    # Units that a poor guess made far too large hide errors. A unit is suspect in the first round,
    # or when it has just fallen tenfold, for at most so many rounds. The search then goes on while
    # the cost or a state is below these parts of its unit.
    unit_fall: float = 10
    rounds_of_suspicion: int = 6
    least_cost_in_units: float = 1e-2
    least_state_in_units: float = 1e-3

    # Two NPVs within this many tolerances of each other are the same optimum.
    same_optimum: float = 20
    # The tolerance is a fraction of the cost, but of at least this part of the cost's unit.
    least_scale: float = 1e-2

    # From one round to the next a unit falls by at most this factor, since a path may pass through
    # zero.
    largest_fall_of_unit: float = 1e-3
    # A bounded control's unit is its range, but at most this many times its magnitude once that is
    # known.
    range_per_magnitude: float = 100
    # At the bottom of a bowl the cost has neither size nor slope. So it is also read this part of a
    # unit aside. If it is far larger there, its unit is what a quadratic would reach at a whole
    # unit.
    aside: float = 1e-2
    far_larger: float = 100


@dataclass(frozen=True)
class ErrorTuning:
    """The estimate of each interval's error."""

    # A scaled constraint this near to zero binds.
    binding: float = 1e-5
    # Between the points the polynomials miss the dynamics to order s + 1 = 5, and at the nodes the
    # error has order 2s = 8. So that error is about this power of the miss.
    superconvergence: float = 1.5
    # The order at which the sum of those errors is taken to fall, a little below the method's 7.
    integration_order: int = 6
    # A state whose disturbances fade by more than e to this power in an interval counts as stiff
    # there.
    stiff: float = 10
    # Every control is taken to be uncertain by this part of its unit, even where it runs straight.
    least_uncertainty: float = 1e-4
    # Between its points a path equality is missed to second order, so it may be by this factor
    # more.
    equality_lenience: float = 20
    # Functions of time are also read in so many parts of the horizon, at four points in each.
    scanned_parts: int = 4096


INTERIOR_POINT = InteriorPointTuning()
LINE_SEARCH = LineSearchTuning()
GUESS = GuessTuning()
ROUNDS = RoundTuning()
ERRORS = ErrorTuning()
