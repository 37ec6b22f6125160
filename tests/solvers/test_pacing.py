"""`Pacer`, against a linear programme and a ranker that share no code with it."""

import equinox as eqx
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog

from jaxalloc import InputError
from jaxalloc.solvers import Pacer

SIZE, SLOTS = 20, 3
APPEAL = np.linspace(0.5, -0.5, SIZE)
WEIGHTS = np.ones(SLOTS)


def draw(requests, seed):
    return 5 + APPEAL + np.random.default_rng(seed).normal(size=(requests, SIZE))


def rank(scores, boosts=0.0, weights=WEIGHTS):
    slates = np.argsort(-(scores + np.asarray(boosts)), axis=1)[:, : len(weights)]
    views = np.bincount(slates.ravel(), np.tile(weights, len(scores)), scores.shape[1])
    return views, (np.take_along_axis(scores, slates, axis=1) * weights).sum()


def planned(scores, seed=0):
    views = rank(scores)[0] * np.random.default_rng(seed).uniform(0.5, 2, SIZE)
    return views / views.sum()


def best_relevance(scores, shares, weights=WEIGHTS):
    """HiGHS assigns each request's positions to creators."""
    count, slots = len(scores), len(weights)

    def product(first, second, third):
        return sparse.kron(sparse.kron(first, second), third)

    each, every = sparse.eye(count), np.ones((1, count))
    filled = product(each, np.ones((1, SIZE)), sparse.eye(slots))
    met = product(every, sparse.eye(SIZE), weights[None])
    return -linprog(
        -(scores[:, :, None] * weights).ravel(),
        A_ub=product(each, sparse.eye(SIZE), np.ones((1, slots))),
        b_ub=np.ones(count * SIZE),
        A_eq=sparse.vstack([filled, met]),
        b_eq=np.r_[np.ones(count * slots), shares * count * weights.sum()],
    ).fun


def misplaced(views, shares):
    return abs(views / views.sum() - shares).sum() / 2


def serve(pacer, scores, updates=50, report=lambda number, views: [views]):
    total, relevance = 0, 0
    for number, batch in enumerate(np.array_split(scores, updates), 1):
        views, shown = rank(batch, pacer.boosts)
        total, relevance = total + views, relevance + shown
        for counts in report(number, views):
            pacer = pacer.update(counts, elapsed=number / updates)
    return pacer, total, relevance


PAST, NOW = draw(3000, 1), draw(10_000, 2)
SHARES = planned(PAST)


@given(st.integers(0, 10**6), st.sampled_from([(1, 1), (1, 0.6, 0.2)]))
def test_the_first_boosts_solve_the_linear_programme(seed, weights):
    scores, weights = draw(120, seed), np.array(weights, float)
    shares = planned(PAST, seed)
    pacer = Pacer(shares, scores, weights)
    views, relevance = rank(scores, pacer.boosts, weights)
    # Whole views cannot meet a target more closely than to half a view each.
    assert misplaced(views, shares) < SIZE / 2 / views.sum()
    # Whatever the boosts deliver, no assignment delivers it with more score.
    assert relevance == pytest.approx(best_relevance(scores, views / views.sum(), weights))
    assert pacer.relevance_kept == pytest.approx(relevance / rank(scores, 0, weights)[1])


def test_a_period_meets_the_plan_though_tastes_have_changed():
    now = NOW + np.random.default_rng(3).normal(0, 0.2, SIZE)
    first = Pacer(SHARES, PAST, SLOTS)
    _, views, relevance = serve(first, now)
    assert misplaced(rank(now, first.boosts)[0], SHARES) > 0.05
    assert misplaced(views, SHARES) < 0.005
    assert relevance > 0.998 * rank(now, Pacer(SHARES, now, SLOTS).boosts)[1]
    assert not first.delivered.any()


@pytest.mark.parametrize("scale", [2.0**-20, 2.0**20])
def test_the_scale_of_scores_does_not_matter(scale):
    plain = serve(Pacer(SHARES, PAST, SLOTS), NOW)[0]
    scaled = serve(Pacer(SHARES, scale * PAST, SLOTS), scale * NOW)[0]
    np.testing.assert_allclose(scaled.boosts, scale * plain.boosts, rtol=1e-9)


@pytest.mark.parametrize("stated", [0.2, 1, 5])
def test_a_rough_scale_can_stand_in_for_a_log(stated):
    pacer = Pacer(SHARES, score_scale=stated)
    assert not pacer.boosts.any() and np.isnan(pacer.relevance_kept)
    assert misplaced(serve(pacer, NOW)[1], SHARES) < 0.01


@pytest.mark.parametrize("is_in_log", [True, False])
def test_a_rare_candidate_is_named_and_the_others_get_their_due(is_in_log):
    past, now = PAST.copy(), NOW.copy()
    for scores in (past, now) if is_in_log else (now,):
        scores[np.arange(len(scores)) % 50 > 0, 0] = -np.inf
    first = Pacer(SHARES, past, SLOTS, max_boost=4)
    last, views, _ = serve(first, now)
    expected = 1 - 1 / 50 / SLOTS / SHARES[0]
    assert first.shortfall[0] == pytest.approx(expected * is_in_log, abs=0.02)
    assert last.shortfall[0] == pytest.approx(expected, abs=0.03)
    assert not last.shortfall[1:].any() and abs(last.boosts).max() <= 4
    assert (views[1:] / views.sum() > SHARES[1:]).all()
    assert misplaced(views[1:], SHARES[1:] / SHARES[1:].sum()) < 0.01


def delayed():
    """A reporter that sends every third count with the next."""
    held = []

    def report(number, views):
        held.append(views)
        return [] if number % 3 == 1 else [sum(held.pop() for _ in range(len(held)))]

    return report


@pytest.mark.parametrize(
    "report",
    [
        delayed(),
        lambda number, views: [views, views],
        lambda number, views: [views * (number % 7 > 0)],
        lambda number, views: [np.where(np.arange(SIZE) == number % SIZE, np.nan, views)],
    ],
    ids=["late", "repeated", "lost", "partial"],
)
def test_faulty_counts_do_no_harm(report):
    assert misplaced(serve(Pacer(SHARES, PAST, SLOTS), NOW, report=report)[1], SHARES) < 0.01


def test_a_ragged_table_with_several_items_a_creator_and_strangers():
    random = np.random.default_rng(4)
    requests = np.repeat(np.arange(3000), random.integers(1, 30, 3000))
    log = pl.DataFrame(
        {
            "request": requests,
            "creator": random.choice(["a", "b", "held", "stranger"], len(requests)),
            "score": random.normal(5, 1, len(requests)),
        }
    ).sample(fraction=1, shuffle=True, seed=0)

    def views(boosts):
        boosted = pl.col("score") + pl.col("creator").replace_strict(boosts, default=0.0)
        shown = log.filter(boosted.rank(descending=True).over("request") <= SLOTS)
        return dict(shown["creator"].value_counts().iter_rows())

    usual = views({"a": 0.0})
    plan = {"a": usual["a"] + 1000, "b": usual["b"] - 1000, "held": usual["held"]}
    pacer = Pacer({"name": list(plan), "traffic": list(plan.values())}, log, SLOTS)
    found = views(dict(zip(pacer.names, pacer.boosts.tolist(), strict=True)))
    assert found == pytest.approx(plan | {"stranger": usual["stranger"]}, rel=0.005)


def test_an_update_can_be_compiled():
    pacer, views = Pacer(SHARES, PAST, SLOTS), rank(NOW)[0]
    compiled = eqx.filter_jit(Pacer.update)(pacer, views, np.array(0.5))
    np.testing.assert_allclose(compiled.boosts, pacer.update(views, 0.5).boosts)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Pacer(SHARES), "either scores"),
        (lambda: Pacer(-SHARES, PAST), "none negative"),
        (lambda: Pacer(SHARES, PAST[:, 1:]), "20 creators"),
        (lambda: Pacer(SHARES, PAST, SIZE), "fewer slots"),
        (lambda: Pacer(SHARES, PAST, [0.5, 1]), "none above the one before"),
        (lambda: Pacer(SHARES, score_scale=0), "above zero"),
        (lambda: Pacer(SHARES, score_scale=1).update(SHARES[1:], 0.5), "one count for each"),
        (lambda: Pacer(SHARES, score_scale=1).update(-SHARES, 0.5), "zero or more"),
        (lambda: Pacer(SHARES, score_scale=1).update(SHARES, np.nan), "0 to 1"),
    ],
)
def test_bad_input_names_its_remedy(call, words):
    with pytest.raises(InputError, match=words):
        call()
