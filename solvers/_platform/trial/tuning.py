"""The tuning numbers of a trial on held-out creators."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TrialTuning:
    """The design of a trial, and the robust estimate of its effect."""

    # With fewer creators in a group, the power calculation's normal approximation means little.
    fewest_in_a_group: int = 10
    # At twice the traffic, followers per view change by less than this factor. From 2 on, more
    # traffic could win fewer followers, and the estimate would not be unique.
    most_bend: float = 1.9

    # With fewer creators in a group, its variance cannot be estimated beside the effect.
    fewest_to_evaluate: int = 3
    # Covariates are winsorised at this part of either tail.
    covariate_tail: float = 0.01
    # In standard errors. Chance alone puts the groups so far apart about once in a thousand draws.
    clear_imbalance: float = 3.0

    # Outcomes under so many steps of their rounding are compared as they are, and larger ones by
    # their logarithm. The logarithm of a small count would be biased.
    linear_steps: int = 20
    # No outcome is divided by less than this, which would magnify its noise without bound.
    least_factor: float = 0.25
    # Residuals are winsorised at this quantile of their size, so that no burst decides alone.
    winsorised_above: float = 0.95
    # With fewer creators for each, covariates would fit the noise.
    rows_a_covariate: int = 20
    # A planned ratio this near to the proposed one is taken to be the same.
    same_ratio: float = 0.01
    # The search for the effect starts a little beyond 0 to 1, and doubles its radius up to a limit.
    middle_effect: float = 0.5
    radii: tuple[float, ...] = (0.75, 1.5, 3.0, 6.0)
    # A residual is corrected for a hat value of at most 1 less this.
    least_unfitted: float = 0.05
    # Winsorising makes the equation's slope uneven, so it is taken over about one standard error.
    # That is found from a first step, in two passes, within a range.
    first_step: float = 0.05
    slope_passes: int = 2
    step_range: tuple[float, float] = (1e-6, 0.5)

    # An outcome counts towards the gain up to so many times its scale, so that no burst decides
    # alone.
    burst: float = 10

    # In standard errors. Ratios are what a plan asks for, so the evidence against them must be
    # clear.
    clear_non_delivery: float = 2.5


TRIAL = TrialTuning()
