"""What training and testing make of a late log, a mirrored group, and a third axis."""

import dataclasses
import json
import re
import shutil

import numpy as np
import pytest

import csi_jax
from csi_jax import Survey
from csi_jax.auditing.audit import audited
from csi_jax.baselines import baseline_estimate
from csi_jax.survey import spots
from tests import surveys
from tests.auditing.test_audit import GROUP, ROOM, mirrored, relabelled, wander

CSI, TIME, AT = wander()


def walk(late, **more):
    return Survey(CSI, AT(TIME - late), time=TIME, station=surveys.STATION, **more)


def logged(folder, late):
    """The flags of a walk and of its position log."""
    np.savez(folder / "csi", csi=CSI, time=TIME, station=surveys.STATION)
    times = np.arange(-10, 240, 0.2)
    table = np.c_[times + late, AT(times)]
    np.savetxt(folder / "log.csv", table, delimiter=",", header="time,x,y", comments="")
    return f"--data={folder}/csi.npz", f"--positions={folder}/log.csv"


def storeys(kind, count=300, seed=0):
    """Two rooms above each other, whose antennas differ; and the height's axis."""
    lower, upper = surveys.room(count, seed), surveys.room(count, seed + 9)
    csi = np.r_[
        lower.csi, upper.csi[:, [1, 2, 0, 3, 4, 5, 8, 7, 6]] * (1 + surveys.STATION[:, None])
    ]
    floor, axis = np.repeat([0, 1], count), 1 if kind == "y" else 2
    height = floor if kind == "floor" else 3 * floor
    position = np.insert(np.r_[lower.position, upper.position], axis, height, axis=1)
    survey = Survey(csi, position, station=surveys.STATION)
    survey.provenance = dataclasses.replace(survey.provenance, z_is_floor=kind == "floor")
    return survey, axis


def mean_error(survey, **options):
    return np.nanmean(csi_jax.compare(survey, ["cmd"], test_fraction=0.3, **options).errors())


@pytest.mark.parametrize("late", [1.5, -2.2])
def test_an_offset_is_applied_to_a_copy(late):
    survey = walk(late)
    position = audited(survey, None).survey.position
    is_kept = np.isfinite(position[:, 0])
    assert (~is_kept).sum() <= abs(late) / 0.25 + 1
    np.testing.assert_allclose(position[is_kept], AT(TIME)[is_kept], atol=0.1)
    np.testing.assert_array_equal(survey.position, AT(TIME - late))


def test_packets_that_come_in_bursts_keep_their_labels():
    time = (np.arange(350)[:, None] * 0.65 + np.arange(3) * 0.01).ravel()
    csi = surveys.room(0, position=AT(time)).csi
    survey = Survey(csi, AT(time - 1.5), time=time, station=surveys.STATION)
    miss = np.linalg.norm(audited(survey, None).survey.position - AT(time), axis=1)
    assert np.mean(miss < 0.1) > 0.98


def test_an_offset_that_one_track_lacks_is_named_but_not_applied():
    track = np.arange(900) // 225
    survey = walk(np.where(track == 0, 0, 1.5), track=track)
    found = audited(survey, None)
    assert found.survey is survey
    assert "but not on every track" in found.findings[0].text


def test_spots_keep_their_labels_beside_a_walk_that_is_moved():
    still = surveys.room(0, position=np.repeat(ROOM.position[:10], 4, axis=0))
    still.time = np.arange(40) * 0.1
    both = surveys.joined(walk(1.5), *(still[at : at + 4] for at in range(0, 40, 4)))
    both.station = surveys.STATION
    found = audited(both, None)
    assert "--time_offset=-1.5" in found.repairs[0]
    np.testing.assert_array_equal(found.survey.position[900:], still.position)


def test_a_late_log_costs_nothing_unless_a_flag_keeps_it(tmp_path, cli, numbers_only):
    def run(name, late, *flags):
        given = *logged(tmp_path, late), "--methods=cmd", "--test_fraction=0.3"
        outcome = cli("compare", *given, *flags, f"--workdir={tmp_path}/{name}")
        return outcome, json.loads((tmp_path / name / "metrics.json").read_text())

    clean = run("clean", 0)[1]
    outcome, repaired = run("late", 1.5)
    assert re.search(r"--time_offset=-1\.\d+ is applied", outcome.err)
    assert "Errors are against the repaired labels" in outcome.out
    assert (len(clean["repairs"]), len(repaired["repairs"])) == (0, 1)
    assert repaired["mean_error"] < 1.15 * clean["mean_error"]
    for flag in ("--time_offset=0", "--keep_labels"):
        outcome, kept = run(flag[2:6], 1.5, flag)
        assert re.search(r"s late.*They are kept", outcome.err)
        assert "repaired" not in outcome.out
        assert kept["mean_error"] > 1.5 * clean["mean_error"]


def test_a_mirrored_group_is_neither_a_reference_nor_tested_on():
    survey = relabelled(mirrored(GROUP == 3), group=GROUP)
    results = csi_jax.compare(survey, ["cmd"], test_fraction=0.3)
    assert "against the repaired labels: those of group 3 are left out" in str(results)
    without = mean_error(survey[GROUP != 3])
    assert np.mean(results.errors()) == pytest.approx(without)
    assert mean_error(survey, keep_labels=True) > 2 * without


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["late", "mirrored"])
def test_fit_is_as_good_as_on_right_labels(fault, caplog):
    right, wrong = walk(0), walk(1.5)
    if fault == "mirrored":
        right, wrong = ROOM[GROUP != 3], relabelled(mirrored(GROUP == 3), group=GROUP)
    test = surveys.room(200, seed=1)

    def error(survey, **changes):
        model = csi_jax.fit(survey, dataclasses.replace(surveys.ROOM, **changes))
        return surveys.errors(model, test).mean()

    repaired = error(wrong)
    assert re.search("is applied|group 3.*count as unlabelled", caplog.text)
    assert repaired < 1.15 * error(right)
    assert repaired < 0.6 * error(wrong, keep_labels=True)


@pytest.mark.parametrize("kind", ["z", "y", "floor"])
def test_errors_count_every_axis_that_is_spanned(kind):
    survey, _ = storeys(kind, 100)
    assert "Errors count x, y and z" in str(csi_jax.compare(survey, ["cmd"]))
    assert "Errors count" not in str(csi_jax.compare(survey, ["cmd"], dimensions=2))
    assert baseline_estimate("cmd", survey, survey[:5]).shape == (5, 3)
    assert baseline_estimate("cmd", survey, survey[:5], dimensions=2).shape == (5, 2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["z", "y", "floor"])
def test_estimates_tell_the_storey(kind):
    (survey, axis), (test, _) = storeys(kind), storeys(kind, 100, seed=1)
    model = csi_jax.fit(survey, surveys.ROOM)
    assert model.recipe.dimensions == 3
    miss = model.locate(test).position - test.position
    assert np.mean(abs(miss[:, axis]) < test.position[:, axis].max() / 2) > 0.97
    errors = csi_jax.evaluate(model, test).errors()
    np.testing.assert_allclose(errors, np.linalg.norm(miss, axis=1), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("flags", "has_z"), [([], True), (["--dimensions=2"], False)])
def test_train_keeps_z_unless_a_flag_drops_it(flags, has_z, tmp_path, cli, numbers_only):
    data = surveys.save(tmp_path / "a.npz", storeys("z", 100)[0])
    given = f"--data={data}", f"--workdir={tmp_path}/w", *surveys.flags_for(surveys.FAST)
    assert f"z is {'kept' if has_z else 'dropped'}" in cli("train", *given, *flags).err
    assert csi_jax.Positioner.load(tmp_path / "w").recipe.dimensions == 2 + has_z


def test_spots_above_each_other_are_no_jitter():
    grid = np.stack(np.meshgrid(range(4), range(4), [0, 1]), axis=-1).reshape(-1, 3) * 3.0
    rng, exact = np.random.default_rng(0), np.repeat(grid, 10, axis=0)
    position = exact + rng.normal(0, 0.01, exact.shape)
    merged = spots.without_jitter(position, rng.normal(size=(320, 2, 4)).astype(np.complex64))
    assert len(np.unique(merged, axis=0)) == 32
    np.testing.assert_allclose(merged, exact, atol=0.02)


@pytest.mark.slow
def test_evaluate_names_wrong_test_labels_and_repairs_none(room_model, caplog):
    assert np.isfinite(csi_jax.evaluate(room_model, walk(0)).errors()).all()
    assert "By the model's estimates" not in caplog.text
    assert csi_jax.evaluate(room_model, walk(1.5)).errors().mean() > 1
    assert re.search(r"test positions are logged 1\.\d+ s late.*--time_offset=-1\.", caplog.text)
    survey = relabelled(mirrored(GROUP == 3), group=GROUP)
    assert csi_jax.evaluate(room_model, survey).errors()[GROUP == 3].mean() > 3
    assert "test positions of group 3 seem to have y mirrored" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("command", ["train", "compare"])
def test_a_run_of_the_last_release_finishes_without_repairs(command, tmp_path, cli, numbers_only):
    position, workdir = np.c_[mirrored(GROUP == 3), 3 * (np.arange(400) % 2)], tmp_path / "w"
    np.savez(tmp_path / "a", csi=ROOM.csi, position=position, group=GROUP, station=ROOM.station)
    recipe, *flags = surveys.flags_for(surveys.FAST)
    given = command, f"--data={tmp_path}/a.npz", f"--workdir={workdir}", *flags
    given += (recipe if command == "train" else "--methods=fast",)
    assert cli(*given, "--keep_labels", "--dimensions=2").status == 0
    before = (workdir / "predictions.csv").read_text()
    for file in workdir.rglob("config.json"):
        config = json.loads(file.read_text())
        config.get("recipe", {}).pop("keep_labels", None)
        config = {key: config[key] for key in config.keys() - {"edition", "groups", "format"}}
        versions = config.pop("versions")
        file.write_text(json.dumps({"format": 5, **config, "versions": versions}, indent=2))
    for records in list(workdir.rglob(".csi-jax")):
        shutil.rmtree(records)
    shutil.rmtree(next(workdir.rglob("model")))
    outcome = cli(*given)
    assert "Resuming" in outcome.err
    assert "They are kept" in outcome.err
    assert (workdir / "predictions.csv").read_text() == before
