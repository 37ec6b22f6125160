"""The numerical claims of the paper's section 6."""

from collections.abc import Iterator

import numpy as np

from jaxalloc.solvers._switching import SwitchingCurves
from jaxalloc.validation._paper import sweeps
from jaxalloc.validation._paper.claim import Claim, judged, listed, percent_range, tally
from jaxalloc.validation._paper.sweeps import Contest, Experiments, Result
from jaxalloc.validation._problems import two_creators

# What the paper's words are taken to mean, as a percentage gap.
_NEGLIGIBLE, _CLOSE = 0.005, 0.05


def heuristic_claims(found: Experiments) -> Iterator[Claim]:
    """The claims on the three heuristics and on Figures 3 to 8."""
    yield from _follower_base(found)
    yield from _comparative_statics(found)
    yield from _follower_growth(found)
    yield from _ecosystem(found)


def _gap(optimal: Result, rule: Result) -> np.ndarray:
    return optimal.npv / rule.npv - 1


def _follower_base(found: Experiments) -> Iterator[Claim]:
    scan, followed = found.weights[0], {"followers": [1, 9]}
    same = np.isclose(scan.rule.npv, scan.myopic.npv, rtol=1e-9)[scan.rule.parameter >= 0].all()
    rule, myopic = sweeps.follower_base(parameter=1.0, **followed), sweeps.myopic(**followed)
    yield judged(
        "Section 6.1",
        "With r̂ ≥ 0, follower-base is the myopic rule.",
        "Only while the most capable creator has the top score, as in the figures. From "
        f"S = (1, 9), r̂ = 1 earns {rule.npv:.2f} and myopic {myopic.npv:.2f}.",
        same and np.isclose(rule.npv, myopic.npv),
        same,
    )
    limit = sweeps.follower_base(parameter=-1e9).followers * [2, 1.5]
    yield judged(
        "Section 6.1",
        "As r̂ → −∞ it serves the smaller ρS.",
        f"With r̂ = −1e9 it levels ρS, to {listed(limit)} in the long run.",
        np.isclose(limit[0], limit[1], rtol=1e-6),
    )
    contest = found.capabilities
    for name, result, low, high in (
        ("Myopic", contest.myopic, 10, 25),
        ("Tuned follower-base", contest.tuned, 5, 10),
    ):
        gap = _gap(contest.optimal, result)
        yield judged(
            "Figure 3",
            f"{name} leaves a gap of {low}–{high} %.",
            f"{percent_range(gap)} for ρ1 from 1.6 to 3 and ρ2 = 1.5; the paper gives no range.",
            low - 0.5 <= 100 * gap.min() and 100 * gap.max() <= high + 0.5,
        )
    growth = (contest.optimal, contest.myopic)
    best, rule_slope = (one.slopes["capability"][:, 0] / one.npv for one in growth)
    yield judged(
        "Figure 3",
        "Myopic loses the most where the creators are alike in capability.",
        f"By autodiff its gap falls with ρ1 at {tally(best < rule_slope, 'points')}.",
        (best < rule_slope).all(),
    )
    contests = (found.capabilities, *found.patience, found.growth)
    gains = np.concatenate(
        [(one.tuned.npv / one.myopic.npv).ravel() > 1 + 1e-9 for one in contests]
    )
    weights = np.concatenate([one.tuned.parameter.ravel() for one in contests])
    yield judged(
        "Section 6.2",
        "The best weight r̂ is always negative.",
        f"It is in {tally(weights[gains] < 0, 'problems')} in which any weight beats myopic.",
        (weights[gains] < 0).all(),
    )
    peak = scan.rule.npv.argmax()
    gain = scan.rule.npv / scan.myopic.npv - 1
    yield judged(
        "Figure 4",
        "The gain over myopic peaks at a negative r̂, and shrinks if r̂ is set too low.",
        f"It peaks at {100 * gain[peak]:.1f} % near r̂ = {scan.rule.parameter[peak]:.2f}, and is "
        f"{100 * gain[0]:.1f} % at r̂ = {scan.rule.parameter[0]:g}.",
        scan.rule.parameter[peak] < 0 and gain[0] < gain[peak],
    )
    printed, swapped = (
        SwitchingCurves(two_creators(**one)).peaks for one in (sweeps.AS_PRINTED, {})
    )
    yield judged(
        "Figures 4 and 5",
        "With p = 20 and q = 1, small creators gain from traffic in their accelerating stage.",
        f"Those values have no such stage: the peaks are at {listed(printed)}. The other figures' "
        f"p = 1 and q = 20 put them at {listed(swapped)}. Both readings are drawn.",
        printed.any(),
        swapped.all(),
    )


def _widens(contest: Contest, rule: Result, signs: dict[str, int]) -> np.ndarray:
    """Whether the NPV lost moves as told. A tuned weight may be held still: it is optimal."""
    slopes = (
        sign * (contest.optimal.slopes[name] - rule.slopes[name]) for name, sign in signs.items()
    )
    return np.array([slope >= -1e-9 for slope in slopes])


def _comparative_statics(found: Experiments) -> Iterator[Claim]:
    trials = [
        ("Figure 5", "as δ falls or r rises", found.patience, {"discount_rate": -1, "fee": 1}),
        ("Figure 6", "as p rises", [found.growth], {"conversion": 1}),
        ("Figure 6", "as q rises", [found.growth], {"word_of_mouth": 1}),
    ]
    for place, words, contests, signs in trials:
        myopic = np.array([_widens(one, one.myopic, signs) for one in contests])
        tuned = np.array([_widens(one, one.tuned, signs) for one in contests])
        yield judged(
            place,
            f"The NPV that both rules lose grows {words}.",
            f"Autodiff gives that sign for {tally(myopic, 'derivatives')} of myopic's loss, and "
            f"for {tally(tuned, 'derivatives')} of follower-base's.",
            myopic.all() and tuned.all(),
            myopic.all(),
        )
    contest = found.patience[0]
    scaled = {"discount_rate": np.array([0.5, 1, 2]), "fee": np.array([1, 2, 4])}
    lost = sweeps.optimal(**scaled).npv - sweeps.myopic(**scaled).npv
    yield judged(
        "Figure 5",
        "The NPV lost is monotone in the ratio δ/r.",
        f"It is monotone in each, but no function of the ratio: at δ/r = 0.5 and δ = (0.5, 1, 2), "
        f"myopic loses {listed(lost, 3)}.",
        np.ptp(lost) < 0.01 * lost.mean(),
        _widens(contest, contest.myopic, {"discount_rate": -1, "fee": 1}).all(),
    )
    yield from _tuned_against_myopic([*found.patience, found.growth])


def _tuned_against_myopic(contests: list[Contest]) -> Iterator[Claim]:
    # At r̂ ≥ 0 the rule is the myopic one here, so only a weight below zero puts this to the test.
    tuned = (
        sweeps.follower_base(parameter=one.tuned.parameter.clip(max=-3e-3), **one.values)
        for one in contests
    )
    better = np.array(
        [rule.npv >= one.myopic.npv * (1 - 1e-9) for rule, one in zip(tuned, contests, strict=True)]
    )
    statement = "Tuned follower-base loses no more than myopic."
    yield judged(
        "Figures 5 and 6",
        statement,
        f"With r̂ below zero, true at {tally(better, 'points')}.",
        better.all(),
    )


def _follower_growth(found: Experiments) -> Iterator[Claim]:
    gap = _gap(found.capabilities.optimal, found.true_kappa)
    yield judged(
        "Figure 7, left",
        f"Follower-growth's gap is negligible (taken as under {100 * _NEGLIGIBLE:g} %).",
        f"{percent_range(gap)} at κ = r/δ, for ρ1 from 1.6 to 3.",
        gap.max() < _NEGLIGIBLE,
    )
    usual, extreme = found.kappas
    gap, kappa = _gap(usual.optimal, usual.rule), usual.rule.parameter
    yield judged(
        "Figure 7, left",
        f"It stays close to the optimum (taken as {100 * _CLOSE:g} %) unless κ is far too low.",
        f"{percent_range(gap[kappa >= 0.5])} for κ from a quarter of r/δ to four times, and "
        f"{100 * gap[0]:.1f} % at κ = 0.",
        gap[kappa >= 0.5].max() < _CLOSE < gap[0],
    )
    gap = _gap(extreme.optimal, extreme.rule)
    yield judged(
        "Figure 7, right",
        "With a low fee and a dominant star, a moderate κ is safe and a far too high one is not.",
        f"At most {100 * abs(gap[kappa <= 0.4].max()):.1f} % up to twice r/δ, and "
        f"{100 * gap[-1]:.1f} % at κ = {kappa[-1]:g}.",
        gap[kappa <= 0.4].max() < _NEGLIGIBLE < gap[-1],
    )


def _ecosystem(found: Experiments) -> Iterator[Claim]:
    scan = found.ecosystem
    printed = sweeps.optimal(capability=[10, 15], capacity=[5, 2.5]).followers
    yield judged(
        "Figure 8",
        "The caption has ρ = (10, 15) and m = (5, 2.5); the text has ρ1 > ρ2 and m2 = 15.",
        f"As printed, type 2 is the star and ends at {printed[1]:.3g} followers. With ρ and m "
        f"swapped it can reach {scan.rule.followers[:, 1].max():.3g}, as the text says.",
        np.isclose(printed[1], 15),
        np.isclose(scan.rule.followers[:, 1].max(), 15),
    )
    second, weight = scan.rule.followers[:, 1], scan.rule.parameter
    yield judged(
        "Figure 8",
        "Under follower-base, type 2 fills up if r̂ is very negative, and gets nothing if r̂ ≥ 0.",
        f"It ends at {second[0]:.4g} for r̂ = {weight[0]:g}, and at "
        f"{second[weight >= 0].max():.4g} for r̂ ≥ 0.",
        np.isclose(second[0], 15) and not second[weight >= 0].any(),
    )
    ceiling = scan.optimal.followers[1]
    yield judged(
        "Figure 8",
        "The optimum stops type 2 at about 10 followers.",
        f"It stops it at {ceiling:.4f}, which is also what Proposition 2 gives.",
        abs(ceiling - 10) < 1,
        np.isclose(ceiling, 15 / 40 * (17.5 + np.sqrt(22.5**2 - 40))),
    )
