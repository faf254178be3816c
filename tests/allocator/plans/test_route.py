"""The draw, and what each kind of plan says."""

from hashlib import shake_128

import numpy as np
import pytest
from scipy import stats
from xxhash import xxh3_64_digest

from tests.allocator.example_plans import ARMS, all_to, make_plan, users, visit
from trackstop_allocator.common.keys import ASSIGNMENT
from trackstop_allocator.plans.route import Route

USERS = 30_000
CHANCE = 1e-4
SEGMENTS = ("mobile", "Smart TV")


def cells(plan, segment=None, ids=None):
    """Rows of the arm's index, the segment's index and the epoch."""
    route = Route(plan)
    return np.array([ASSIGNMENT.unpack(route.propose(visit(u, segment))) for u in ids or users(USERS)])


def fits(choices, probabilities):
    counts = np.bincount(choices, minlength=len(probabilities))
    return stats.chisquare(counts, np.array(probabilities) * len(choices)).pvalue > CHANCE


def are_independent(first, second):
    return stats.chi2_contingency(stats.contingency.crosstab(first, second).count).pvalue > CHANCE


@pytest.mark.parametrize("split", [(0.5, 0.25, 0.25), (0.95, 0.049, 0.001), (0.05,) * 20])
def test_arms_follow_the_probabilities(split):
    plan = make_plan(split, arms=tuple(map(str, range(len(split)))))
    assert fits(cells(plan)[:, 0], split)


def test_the_check_of_probabilities_sees_two_points_in_a_hundred():
    assert not fits(cells(make_plan((0.52, 0.24, 0.24)))[:, 0], (0.5, 0.25, 0.25))


def test_consecutive_numbers_get_unrelated_arms():
    arms = cells(make_plan(), ids=[str(number) for number in range(USERS)])[:, 0]
    assert fits(arms, (0.5, 0.25, 0.25))
    assert are_independent(arms[::2], arms[1::2])


def test_each_segment_has_its_own_probabilities():
    plan = make_plan(segments=SEGMENTS, probabilities=((0.8, 0.1), (0.1, 0.3), (0.1, 0.6)))
    assert fits(cells(plan, "mobile")[:, 0], (0.8, 0.1, 0.1))
    assert fits(cells(plan, "Smart TV")[:, 0], (0.1, 0.3, 0.6))


def test_an_arm_with_no_probability_gets_nobody():
    assert set(cells(make_plan((0, 0.5, 0.5)))[:, 0]) == {1, 2}


@pytest.mark.parametrize("other", [{"experiment": "search"}, {"uid": 8}])
def test_experiments_are_independent(other):
    assert are_independent(cells(make_plan())[:, 0], cells(make_plan(**other))[:, 0])


def test_the_active_mode_draws_the_segment_and_ignores_the_callers():
    probabilities = ((0.8, 0.1), (0.1, 0.3), (0.1, 0.6))
    plan = make_plan(segments=SEGMENTS, probabilities=probabilities, segment_probabilities=(0.3, 0.7))
    drawn = cells(plan, "mobile")
    assert fits(drawn[:, 0] * 2 + drawn[:, 1], (0.24, 0.07, 0.03, 0.21, 0.03, 0.42))


def test_equal_columns_give_a_user_one_arm_in_every_segment():
    plan = make_plan(segments=SEGMENTS)
    assert (cells(plan, "mobile")[:, 0] == cells(plan, "Smart TV")[:, 0]).all()


@pytest.mark.parametrize(
    ("before", "after"), [((0.5, 0.5), (0.6, 0.4)), ((0.25,) * 4, (1 / 3, 0, 1 / 3, 1 / 3))]
)
def test_drawing_again_moves_no_more_users_than_the_new_probabilities_force(before, after):
    arms = tuple("abcd"[: len(before)])
    moved = cells(make_plan(before, arms=arms))[:, 0] != cells(make_plan(after, arms=arms, epoch=9))[:, 0]
    least = np.abs(np.subtract(before, after)).sum() / 2
    assert stats.binomtest(int(moved.sum()), USERS, least).pvalue > CHANCE


def test_a_new_arm_moves_users_only_into_itself():
    before = cells(make_plan((0.5, 0.5), arms=ARMS[:2]))[:, 0]
    after = cells(make_plan((0.4, 0.4, 0.2)))[:, 0]
    assert set(after[before != after]) == {2}


def test_the_draw_never_changes_between_releases():
    """Sidecars of two releases run side by side, and users with no stored arm are drawn by both."""

    def slowly(user):
        noise = shake_128(b"arm\0\0\0\7\0\0\0\x08checkout" + xxh3_64_digest(user.encode())).digest(24)
        return np.argmax((np.frombuffer(noise, ">u8") / 2**64) ** (1 / np.array([0.5, 0.25, 0.25])))

    assert list(cells(make_plan(), ids=users(200))[:, 0]) == [slowly(user) for user in users(200)]


@pytest.mark.parametrize(
    ("given", "default", "index"),
    [
        ("Smart TV", None, 1),
        (" smart  tv", None, 1),
        ("Smart \N{FULLWIDTH LATIN CAPITAL LETTER T}V", "mobile", 1),
        (2, None, 2),
        (True, None, 3),
        ("watch", "Smart TV", 1),
        (None, "mobile", 0),
        ("", "mobile", 0),
        ("watch", None, None),
        (None, None, None),
        (["mobile"], None, None),
    ],
)
def test_a_segment_is_found_as_the_consumer_finds_it(given, default, index):
    route = Route(make_plan(segments=(*SEGMENTS, "2", "true"), default_segment=default))
    offer = route.propose(visit("u", given))
    assert offer.reason == "unknown_segment" if index is None else ASSIGNMENT.unpack(offer)[1] == index


def test_a_loose_spelling_of_two_segments_is_neither():
    assert Route(make_plan(segments=("TV", "tv"))).propose(visit("u", "Tv")).reason == "unknown_segment"


def test_a_plan_without_segments_ignores_the_callers():
    route = Route(all_to("long"))
    answer = route.answer(visit("u"), route.propose(visit("u", "mobile")), "assigned")
    assert (answer.arm, answer.segment, answer.in_experiment) == ("long", None, True)


@pytest.mark.parametrize("packed", [ASSIGNMENT.pack(3, 0, 5), ASSIGNMENT.pack(1, 2, 5)])
def test_an_assignment_from_a_later_plan_gives_the_control_outside(packed):
    answer = Route(make_plan(segments=SEGMENTS)).answer(visit("u"), packed, "assigned")
    assert (answer.arm, answer.in_experiment, answer.reason) == ("control", False, "stale_plan")
