"""`adapt` with wrong labels, and where adding the points is what helps."""

import re

import numpy as np
import pytest

import csi_jax
from csi_jax import InputError, Positioner, Survey
from tests import surveys

TEST = surveys.room(200, seed=1)


def relabelled(count, change):
    new = surveys.room(count, seed=2)
    return Survey(new.csi, change(new.position), station=new.station)


def without_radius(model):
    return Positioner(surveys.fitted(model).replace(radius=None))


@pytest.mark.parametrize(
    ("count", "change", "cause"),
    [
        (60, lambda p: p[:, ::-1], "x and y swapped"),
        (60, lambda p: p * (1, -1) + (0, 9), "y mirrored"),
        (60, lambda p: p + np.array([1, 0]), r"shifted by \((1|0.9)"),
        (20, lambda p: p * 100, "in cm"),
        (20, lambda p: p + 5000, "shifted by"),
        (6, lambda p: p[:, ::-1], "x and y swapped"),
    ],
)
@pytest.mark.slow
def test_labels_in_another_frame_are_refused(room_model, count, change, cause):
    for model in (room_model, without_radius(room_model)):
        with pytest.raises(InputError, match=f"not in the survey's frame.*{cause}"):
            model.adapt(relabelled(count, change))


@pytest.mark.slow
def test_labels_of_other_samples_are_refused_without_a_radius_too(room_model):
    with pytest.raises(InputError, match="Check their positions"):
        without_radius(room_model).adapt(relabelled(20, lambda p: np.roll(p, 1, axis=0)))


@pytest.mark.slow
def test_a_few_labels_in_centimetres_are_named_and_do_no_harm(room_model, caplog):
    adapted = room_model.adapt(relabelled(20, lambda p: np.r_[100 * p[:5], p[5:]]))
    assert re.search("5 of 20 samples have impossible positions.*rows 0-4", caplog.text)
    assert surveys.errors(adapted, TEST).mean() < 1.05 * surveys.errors(room_model, TEST).mean()


@pytest.mark.slow
def test_where_the_site_has_changed_at_the_surveyed_spots_the_points_are_added(caplog):
    spots = surveys.field(8).position

    def day(number, packets, seed):
        """Later, each spot's channel is mostly that of some other place."""
        position = spots.repeat(packets, axis=0)
        csi = surveys.channels(position, seed=seed)
        other = surveys.channels(
            surveys.field(8, seed=5).position.repeat(packets, axis=0), seed=seed
        )
        return Survey(csi + number * other, position)

    model, later = csi_jax.fit(day(0, 12, 0), surveys.FAST), day(2, 10, 2)
    caplog.set_level("INFO", "csi_jax")
    adapted = model.adapt(day(2, 8, 1))
    before, after = map(
        float, re.search(r"was (\S+) m before and is (\S+) m", caplog.text).groups()
    )
    assert re.search("Kept: .*the new points", caplog.text)
    assert after < before / 3
    assert surveys.errors(adapted, later).mean() < surveys.errors(model, later).mean() / 3


@surveys.needs_shared
@pytest.mark.slow
def test_a_late_day_of_a_measured_survey_does_no_harm():
    file = surveys.SHARED / "measured" / "days.npz"
    survey, is_late = csi_jax.load_survey(file), np.load(file)["is_query"]
    model, late = csi_jax.fit(survey[~is_late][::4], surveys.FAST), survey[is_late]
    day = late[late.group == late.group[-1]]
    new, test = day[::2], day[1::2]
    assert surveys.errors(model.adapt(new), test).mean() < 0.5 * surveys.errors(model, test).mean()
