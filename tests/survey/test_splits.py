import numpy as np
import pytest

from csi_jax import InputError, Survey
from csi_jax.metrics import difficulty
from csi_jax.survey import splits
from csi_jax.survey.survey import is_withheld
from tests import surveys


@pytest.mark.parametrize("split", ["random", "block"])
def test_no_position_is_on_both_sides(split):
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


def test_a_time_split_holds_out_whole_stretches_and_no_unlabelled_sample():
    walks = surveys.joined(surveys.walk(500), surveys.walk(500, seed=1), surveys.field(50))
    walks.position[::5] = np.nan
    shuffled = walks[np.random.default_rng(0).permutation(len(walks))]
    train, test = shuffled.split(0.2, split="time")
    assert len(test) == pytest.approx(160, abs=16)
    assert np.isfinite(test.position).all() and np.isfinite(test.time).all()
    is_test = np.isin(walks.time, test.time)[np.isfinite(walks.position[:, 0])]
    assert np.abs(np.diff(is_test.astype(int))).sum() <= 2 * 12
    assert is_withheld(train).sum() == pytest.approx(len(test) / 4, abs=6)
    with pytest.raises(InputError, match="a time split needs labelled samples with times"):
        surveys.field().split(split="time")


@pytest.mark.parametrize("by", ["track", "group"])
def test_a_time_split_withholds_nothing_of_other_devices_on_the_same_clock(by):
    walks = surveys.joined(*[surveys.walk(200)] * 11)
    walks.position[200:], walks.position[:200:2] = np.nan, np.nan
    train, _ = Survey(walks.csi, walks.position, time=walks.time, **{by: walks.track}).split(
        0.2, split="time"
    )
    assert set(getattr(train, by)[is_withheld(train)]) == {0}


def test_folds_test_each_unit_once_and_whole():
    units = np.array([-1, 0, 0, 1, 4, 5, 5])
    found = [(train.tolist(), units[test].tolist()) for train, test in splits.folds(units, 4)]
    assert [tested for _, tested in found] == [[0, 0, 4], [1, 5, 5]]
    assert found[0][0] == [True, False, False, True, False, True, True]
