"""What a run writes as it goes, and the refusal of a survey that cannot fit."""

import csv
import importlib.util
import re

import jax
import numpy as np
import pytest
from tensorboardX.proto.event_pb2 import Event

import csi_jax
from csi_jax import InputError, TrainingStopped
from csi_jax.runtime import progress
from csi_jax.survey.lazy import LazyCsi
from csi_jax.training import capacity, loop
from tests import surveys
from tests.surveys import PAPER


def rows(file):
    return list(csv.DictReader(file.read_text().splitlines()))


def scalars(folder):
    """Each record is its length, a checksum, an event and another checksum."""
    for file in sorted(folder.iterdir()):
        data = file.read_bytes()
        while data:
            length = int.from_bytes(data[:8], "little")
            event, data = Event.FromString(data[12 : 12 + length]), data[16 + length :]
            yield from (
                (value.tag, event.step, value.simple_value) for value in event.summary.value
            )


def test_the_files_grow_during_training_and_go_on_after_a_stop(
    parts, trained, tmp_path, monkeypatch
):
    advance, options = loop.advance, {"checkpoint_seconds": 0, "tensorboard": True}

    def until_the_second_epoch(state, data, until):
        if until > state.plan.steps_per_epoch + 1:
            raise TrainingStopped("preempted")
        return advance(state, data, until)

    with monkeypatch.context() as patch, pytest.raises(TrainingStopped):
        patch.setattr(loop, "advance", until_the_second_epoch)
        csi_jax.fit(parts[0], PAPER, workdir=tmp_path, **options)
    first_epoch, early = rows(tmp_path / "history.csv"), rows(tmp_path / "held_out.csv")
    assert [row["epoch"] for row in first_epoch] == ["1"]
    assert len(early) > 2
    events = list(scalars(tmp_path / "tensorboard"))
    assert ("loss", len(early) - 1, pytest.approx(float(first_epoch[0]["loss"]))) in events

    model = csi_jax.fit(parts[0], PAPER, workdir=tmp_path, **options)
    assert rows(tmp_path / "history.csv")[:1] == first_epoch
    errors = rows(tmp_path / "held_out.csv")
    assert errors[: len(early)] == early
    assert [int(row["step"]) for row in errors] == [*range(1, len(errors)), len(errors) - 1]
    assert model.history.equals(trained("paper").history)
    assert [row["readout"] for row in errors[-2:]] == ["nearest", "calibrated"]
    tested = surveys.errors(model, surveys.field(100, seed=1)).mean()
    assert [float(row["mean_error"]) for row in errors[-2:]] == pytest.approx([tested] * 2, rel=0.5)


def test_tensorboard_without_its_package_or_a_folder_is_refused(parts, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="need a workdir"):
        csi_jax.fit(parts[0], PAPER, tensorboard=True)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="pip install tensorboardX"):
        csi_jax.fit(parts[0], PAPER, workdir=tmp_path, tensorboard=True)


def test_without_a_terminal_progress_is_plain_lines(capsys, monkeypatch):
    now = [0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    with progress.showing("training", 50, "step", initial=10) as advance_by:
        for seconds in (9, 4, 4, 4):  # the first with compiling, which the time left ignores
            now[0] += seconds
            advance_by(10, "loss 2")
    assert capsys.readouterr().err == (
        "training: 30 of 50 steps in 00:13, 00:08 left, loss 2\n"
        "training: 50 of 50 steps in 00:21, loss 2\n"
    )


@pytest.mark.parametrize(("limit", "where"), [("host", "this host"), ("device", "each device")])
@pytest.mark.slow
def test_a_survey_that_cannot_fit_is_refused_before_it_is_read(limit, where, parts, monkeypatch):
    count, read = 4_000_000, []

    def samples(wanted):
        read.append(len(wanted))
        return parts[0].csi[wanted % len(parts[0])]

    position = np.random.default_rng(0).random((count, 2))
    survey = csi_jax.Survey(LazyCsi((count, 8, 16), samples), position)
    monkeypatch.setattr(capacity, f"{limit}_bytes", lambda: 2e9)
    with pytest.raises(InputError, match=f"GB on {where}, which has 2 GB: use more") as refusal:
        csi_jax.fit(survey, PAPER)
    assert float(re.search(r"at least (\S+) GB", str(refusal.value))[1]) > 2
    assert sum(read) < 20_000  # the audit's sample, whatever the survey's size


def test_a_device_that_runs_out_all_the_same_gives_one_line(parts, monkeypatch):
    def exhausted(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Used 17G of 16G hbm.\nA long report")

    monkeypatch.setattr(loop, "advance", exhausted)
    with pytest.raises(InputError, match=r"17G of 16G hbm.\): use more hosts.*--batch_size$"):
        csi_jax.fit(parts[0], PAPER)
