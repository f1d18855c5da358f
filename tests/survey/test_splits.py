import numpy as np
import pytest

from csi_jax import InputError, Survey
from csi_jax.metrics import difficulty
from tests import surveys


@pytest.mark.parametrize("split", ["random", "block"])
def test_case_17_no_position_is_on_both_sides(split):
    train, test = surveys.wifi().split(split=split)
    assert not {*map(tuple, train.position)} & {*map(tuple, test.position)}
    assert len(test) == pytest.approx(540, rel=0.4)
    assert len(train) + len(test) == 5400


def test_a_seed_fixes_the_split_and_blocks_are_harder():
    survey = surveys.field(2000, 1, 1)
    first, again, other = (survey.split(seed=seed)[1].position for seed in (0, 0, 1))
    assert len(first) == 200
    assert (first == again).all()
    assert (first != other).any()
    near, far = (
        difficulty(*(part.position for part in survey.split(split=kind)))[
            "median_distance_to_training"
        ]
        for kind in ("random", "block")
    )
    assert far > 2 * near


def test_groups_stay_whole():
    survey = surveys.field(60)
    with pytest.raises(InputError, match="needs groups"):
        survey.split(split="group")
    train, test = Survey(survey.csi, survey.position, np.repeat(list("abcdef"), 10)).split(
        split="group"
    )
    assert len(set(test.group)) == 1
    assert not set(test.group) & set(train.group)


def test_fractions_at_the_edges():
    survey = surveys.field(10)
    assert [len(part) for part in survey.split(0)] == [10, 0]
    assert [len(part) for part in survey.split(0.001)] == [9, 1]
    with pytest.raises(InputError, match="below 1"):
        survey.split(1)
