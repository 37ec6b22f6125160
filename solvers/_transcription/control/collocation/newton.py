"""Newton's step for the programme, in time linear in the number of intervals.

Once the slacks and duals are eliminated, the step δz solves the quadratic programme

    minimise  g·δz + ½ δzᵀ (∇²L + Jᵀ Σ J) δz   subject to   defects + ∇defects · δz = 0,

where g is the Lagrangian's gradient, J the Jacobian of the other constraints, and Σ a diagonal. The
multipliers of this programme are the step in the costates. It is solved in three stages:

1. `condense` uses the linearised defects to eliminate the states inside each interval. What is left
   of an interval is its own vector  v = (u, x),  where u is the change of its control knots, and
   x = (change of its first state, change of the free unknowns, 1) is carried from one to the next.
   The constant 1 lets one matrix hold both the quadratic and the linear terms.
2. `factorise` runs the Riccati recursion backwards. Its pivots are all positive exactly when the
   KKT matrix has the inertia of a minimum; if not, a shift is added to the Hessian.
3. `substitute` runs forwards, and recovers the inner states and the costates.

For the recursion, see Rao, Wright and Rawlings, "Application of Interior-Point Methods to Model
Predictive Control", Journal of Optimization Theory and Applications 99 (1998).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxalloc._core.numerics import invert_small
from jaxalloc.solvers._transcription.control import radau
from jaxalloc.solvers._transcription.control.collocation.derivatives import Derivatives, add_at_end
from jaxalloc.solvers._transcription.control.collocation.program import (
    Constraints,
    Layout,
    Program,
    Unknowns,
    product,
)
from jaxalloc.solvers._transcription.control.collocation.tuning import INTERIOR_POINT

# Up to this many pivots an interval, unrolling their loop runs faster and compiles no slower.
_MOST_UNROLLED = 8
# Beyond this many inner states an interval, LAPACK is faster than elimination across all intervals.
_MOST_INVERTED = 24
# The last entry of x.
_ONE = -1


class Condensed(NamedTuple):
    """The quadratic programme in each interval's own vector v.

    Attributes:
        hessian: M, such that the interval costs ½ vᵀ M v.
        transition: T, such that the next interval's x is T v.
        to_knots: the matrix that takes v to the change of the control knots. Its first axis has
            length 1 if all intervals share it.
        to_points: G, such that the interval's points change by G v.
        state_gradient: the matrix that takes v to the cost's gradient in the inner states.
        defect_inverse: A⁻¹, where A is the Jacobian of the interval's defects in those states; for
            many states, A's LU factors.
        to_first: E, such that the first interval's x is E δp + (0, 0, 1), for free unknowns p.
        free_gradient: g for those, which belong to no one interval.
        free_curvature: Σ of their bounds.
    """

    hessian: Float[Array, "intervals v v"]
    transition: Float[Array, "intervals x v"]
    to_knots: Float[Array, "#intervals u v"]
    to_points: Float[Array, "intervals points inputs v"]
    state_gradient: Float[Array, "intervals stages states v"]
    defect_inverse: Float[Array, "intervals inner inner"] | tuple[Array, Array]
    to_first: Float[Array, "x free"]
    free_gradient: Float[Array, " free"]
    free_curvature: Float[Array, " free"]


# For each interval, the feedback gain K above the Hessian P of the cost to go.
Factors = Float[Array, "intervals v x"]


def condense(
    program: Program, found: Derivatives, defects: Array, gradient: Unknowns, sigma: Constraints
) -> Condensed:
    """Eliminate the inner states X. `gradient` is g, and `sigma` is Σ.

    X holds the states at an interval's collocation points, of which the last is its end. D is
    Radau's differentiation matrix, h w_j is point j's quadrature weight, and `motion` is the
    dynamics' right-hand side. The linearised defects read  A δX = B v,  with

        A   = D[:, 1:] ⊗ I − the block diagonal of h w_j ∂motion_j/∂state
        B v = h w_j ∂motion_j/∂(controls, free) · their change − D[:, 0] δX_0 − defects

    So δX = A⁻¹ B v, and the change of all the interval's points is G v for some G.
    """
    at = Layout.of(program.problem)
    intervals, stages, states = defects.shape
    _, knots, controls = gradient.controls.shape
    free = len(gradient.free)
    u_size = knots * controls
    x_size = states + free + 1

    # Rows of the identity pick the parts of v.
    picks = np.eye(u_size + x_size)
    pick_u = picks[:u_size]
    pick_first_state = picks[u_size : u_size + states]
    pick_one = picks[_ONE]

    # G with the inner states held still.
    basis = _control_basis(program, sigma.control_bounds.sum(2))
    to_knots = product(basis, pick_u.reshape(knots, controls, -1))
    weights = radau.knot_weights(radau.POINTS, knots)
    to_controls = (weights[..., None, None] * to_knots[:, None]).sum(2)
    to_state_and_free = np.tile(picks[u_size:_ONE], (len(basis), stages + 1, 1, 1))
    to_state_and_free[:, 1:, :states] = 0
    to_points_directly = jnp.concatenate([to_controls, to_state_and_free], axis=2)

    # A and B, and with them the whole of G.
    motion = program.quadrature[:, 1:, None, None] * found.running[:, 1:, at.motion]
    block_diagonal = np.eye(stages)[:, None, :, None] * motion[:, :, :, None, at.state]
    block_diagonal = block_diagonal.reshape(intervals, stages * states, -1)
    a = jnp.kron(radau.DIFFERENCES[:, 1:], np.eye(states)) - block_diagonal
    b = product(motion, to_points_directly[:, 1:]) - defects[..., None] * pick_one
    b = b - radau.DIFFERENCES[:, :1, None] * pick_first_state
    to_inner_flat, a_inverse = _solve_defects(a, b.reshape(intervals, stages * states, -1))
    to_inner = to_inner_flat.reshape(b.shape)
    to_points = to_points_directly + jnp.pad(to_inner, ((0, 0), (1, 0), (controls, free), (0, 0)))

    # The quadratic terms: Gᵀ (∇²L + JᵀΣJ) G over the points, and the bounds on the knots.
    hessian_g = product(_hessian_with_constraints(found, sigma, at), to_points)
    stacked = (intervals, -1, u_size + x_size)
    hessian = to_points.reshape(stacked).mT @ hessian_g.reshape(stacked)
    to_knots = to_knots.reshape(len(basis), u_size, -1)
    sigma_of_knots = sigma.control_bounds.sum(2).reshape(intervals, -1, 1)
    hessian += product(to_knots.mT, sigma_of_knots * to_knots)
    # A blocked direction has no effect, and any curvature keeps it at 0.
    is_blocked = (to_knots == 0).all(1) & pick_u.any(0)
    hessian += is_blocked[:, None] * picks

    # The linear terms go into the row and the column of the constant 1.
    linear = (gradient.states.reshape(intervals, -1, 1) * to_inner_flat).sum(1)
    linear += (gradient.controls.reshape(intervals, -1, 1) * to_knots).sum(1)
    hessian = hessian + linear[:, :, None] * pick_one + linear[:, None, :] * pick_one[:, None]

    # The last collocation point is the next interval's start. The free unknowns and 1 pass through.
    to_free_and_one = np.tile(picks[u_size + states :], (intervals, 1, 1))
    to_first = np.eye(x_size, free, -states)
    if program.problem.initial_bounds is not None:
        to_first[:states, -states:] = np.eye(states)
    return Condensed(
        hessian=hessian,
        transition=jnp.concatenate([to_inner[:, -1], to_free_and_one], axis=1),
        to_knots=to_knots,
        to_points=to_points,
        state_gradient=hessian_g[:, 1:, at.state] + gradient.states[..., None] * pick_one,
        defect_inverse=a_inverse,
        to_first=program.has_choice * to_first,
        free_gradient=gradient.free * program.has_choice,
        free_curvature=sigma.free_bounds.sum(0) + ~program.has_choice,
    )


def factorise(
    program: Program, at: Unknowns, system: Condensed, last_shift: Array, least_shift: Array
) -> tuple[Factors, Float[Array, ""]]:
    """The factors, with the first of a rising series of shifts that gives the right inertia.

    The series starts at `least_shift`. `last_shift` is the last one that was needed, or 0. The last
    shift tried is returned too; if it has reached `most_shift`, the factors may be invalid.
    """
    # A shift weighs changes by their interval's discounted time, and measures a state's change
    # relative to that state's size.
    around_state = ((0, 0), (at.controls[0].size, len(at.free) + 1))
    metric = jnp.pad(program.growth(at)[:, 0] ** -2, around_state, constant_values=1.0)
    metric *= program.volumes[:, None]
    first_correction = jnp.where(
        last_shift > 0, last_shift / INTERIOR_POINT.shift_fall, INTERIOR_POINT.first_shift
    )

    def attempt(tried: tuple[Factors, Array, Array]) -> tuple[Factors, Array, Array]:
        _, _, shift = tried
        raised = jnp.maximum(INTERIOR_POINT.shift_rise * shift, first_correction)
        shift = jnp.where(shift > 0, raised, jnp.maximum(least_shift, INTERIOR_POINT.least_shift))
        factors, is_convex = _riccati(system, shift * metric)
        return factors, is_convex, shift

    def has_failed(tried: tuple[Factors, Array, Array]) -> Array:
        _, is_convex, shift = tried
        return ~is_convex & (shift < INTERIOR_POINT.most_shift)

    untried = (jnp.zeros_like(system.transition.mT), jnp.zeros((), bool), jnp.zeros(()))
    factors, _, shift = jax.lax.while_loop(has_failed, attempt, untried)
    return factors, shift


def substitute(program: Program, system: Condensed, factors: Factors) -> tuple[Unknowns, Array]:
    """The step in the unknowns, and that in the costates.

    The free unknowns minimise ½ x_0ᵀ P_0 x_0, plus their own terms in `system`. Then

        u_k = −K_k x_k        x_{k+1} = T_k v_k

    The costates' step δλ makes the gradient in the inner states vanish:

        Aᵀ δλ = −(the interval's own gradient + that of the cost to go, at its last point)
    """
    at = Layout.of(program.problem)
    intervals, _, states, v_size = system.state_gradient.shape
    u_size = v_size - factors.shape[2]
    gains, to_go = factors[:, :u_size], factors[:, u_size:]
    free_gradient = (to_go[0, :, _ONE:] * system.to_first).sum(0) + system.free_gradient
    free_inverse, _ = _free_inverse(system, to_go[0])
    free_step = -(free_inverse * free_gradient).sum(1)

    def forward(x: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        gain, transition = stage
        v = jnp.append(-(gain * x).sum(1), x)
        return (transition * v).sum(1), v

    first_x = (system.to_first * free_step).sum(1).at[_ONE].set(1.0)
    _, v = jax.lax.scan(forward, first_x, (gains, system.transition))
    x = v[:, u_size:]
    knot_steps = (system.to_knots * v[:, None]).sum(2)
    step = Unknowns(
        controls=knot_steps.reshape(intervals, -1, program.problem.controls),
        states=(system.to_points[:, 1:, at.state] * v[:, None, None]).sum(3),
        free=free_step,
    )

    own_gradient = (system.state_gradient * v[:, None, None]).sum(3)
    to_go_gradient = (to_go[1:, :states] * x[1:, None]).sum(2)
    at_last_point = jnp.pad(to_go_gradient[:, None], ((0, 1), (radau.STAGES - 1, 0), (0, 0)))
    state_gradient = (own_gradient + at_last_point).reshape(intervals, -1, 1)
    if isinstance(system.defect_inverse, tuple):
        costate_step = -jax.scipy.linalg.lu_solve(system.defect_inverse, state_gradient, trans=1)
    else:
        costate_step = -(system.defect_inverse * state_gradient).sum(1)
    return step, costate_step.reshape(step.states.shape)


def _solve_defects(a: Array, b: Array) -> tuple[Array, Array | tuple[Array, Array]]:
    """A⁻¹ B for each interval, and `Condensed.defect_inverse`."""
    if a.shape[1] > _MOST_INVERTED:
        factors = jax.vmap(jax.scipy.linalg.lu_factor)(a)
        return jax.scipy.linalg.lu_solve(factors, b), factors
    # A needs no pivoting: the collocation's own matrix, or a decay, fills its diagonal.
    inverse = invert_small(a.transpose(1, 2, 0)).transpose(2, 0, 1)
    return product(inverse, b), inverse


def _riccati(system: Condensed, shifts: Array) -> tuple[Factors, Bool[Array, ""]]:
    """Run the recursion with `shifts` on each interval's diagonal, and say whether it is convex.

    With ½ xᵀ P x as the cost to go, and P = 0 after the last interval:

        Q   = M_k + T_kᵀ P_{k+1} T_k
        K_k = Q_uu⁻¹ Q_ux
        P_k = Q_xx − Q_xu K_k

    Gauss–Jordan elimination of u's columns leaves K and P in the x columns of Q.
    """
    x_size, v_size = system.transition.shape[1:]
    u_size = v_size - x_size

    def eliminate(place: int, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        q, least_pivot = so_far
        pivot = q[place, place]
        pivot_row = q[place] / pivot
        is_pivot_row = (jnp.arange(v_size) == place)[:, None]
        q = jnp.where(is_pivot_row, pivot_row, q - q[:, place, None] * pivot_row)
        return q, jnp.minimum(least_pivot, pivot)

    def backward(later: tuple[Array, Array], stage: tuple[Array, Array]) -> tuple[tuple, Array]:
        p_next, least_pivot = later
        m, t = stage
        q = m + product(t.T, product(p_next, t))
        q, least_pivot = jax.lax.fori_loop(
            0, u_size, eliminate, (q, least_pivot), unroll=u_size <= _MOST_UNROLLED
        )
        p = q[u_size:, u_size:]
        return ((p + p.T) / 2, least_pivot), q[:, u_size:]

    stages = (system.hessian + shifts[:, None] * np.eye(v_size), system.transition)
    after_the_end = (jnp.zeros((x_size, x_size)), jnp.ones(()))
    (p_first, least_pivot), factors = jax.lax.scan(backward, after_the_end, stages, reverse=True)
    _, is_convex_in_free = _free_inverse(system, p_first)
    return factors, (least_pivot > 0) & is_convex_in_free


def _free_inverse(system: Condensed, p_first: Array) -> tuple[Array, Bool[Array, ""]]:
    """The inverse of Eᵀ P_0 E + Σ, the Hessian in the free unknowns, and whether it is positive."""
    hessian = product(system.to_first.T, product(p_first, system.to_first))
    hessian += jnp.diag(system.free_curvature)
    if len(hessian) <= 1:
        return 1 / hessian, (hessian > 0).all()
    factor = jnp.linalg.cholesky(hessian)
    return jax.scipy.linalg.cho_solve((factor, True), jnp.eye(len(factor))), jnp.isfinite(
        factor
    ).all()


def _hessian_with_constraints(found: Derivatives, sigma: Constraints, at: Layout) -> Array:
    """∇²L + JᵀΣJ at each point, for the path and the terminal constraints."""
    path = found.running[:, :, at.path]
    terminal = found.closing[1:]
    hessian = found.hessian + product(path.mT, sigma.path[..., None] * path)
    return add_at_end(hessian, product(terminal.T, sigma.terminal[:, None] * terminal))


def _control_basis(program: Program, sigma: Array) -> Array:
    """Z, such that the controls at each knot change by Z u. A blocked direction's column is 0.

    Shares keep their sum, so one of them takes up what the others change by: the one that is
    freest of its limits, whose Σ is least. An orthogonal basis would mix a share that is pressed
    against its limit with the others, and its huge Σ would drown their curvature in rounding.
    """
    low, high = program.limits
    is_free = high > low
    basis = jnp.diag(is_free * 1.0)
    if program.problem.control_bounds is not None:
        return basis[None, None]
    is_pivot = jnp.arange(len(low)) == jnp.where(is_free, sigma, jnp.inf).argmin(2, keepdims=True)
    units = program.units.unknowns.controls
    return basis - (is_pivot / units)[..., None] * (is_free * units)
