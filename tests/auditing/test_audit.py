"""Faults in a survey's labels, and surveys that have none."""

import dataclasses
import importlib
import re

import numpy as np
import pytest

import csi_jax
from csi_jax import Survey
from csi_jax.auditing.audit import audited
from csi_jax.formats.datasets import munich
from tests import surveys

ROOM, UTM = surveys.room(400), np.array([691_000.0, 5_335_000.0])
GROUP = np.arange(400) % 5


def relabelled(position, **more):
    return Survey(ROOM.csi, position, station=ROOM.station, **more)


def with_rows(position, rows, values):
    position = position.copy()
    position[rows] = values
    return position


def wander(count=900, seconds=0.25):
    """A walk through the room that crosses itself, and a function for its position at any time."""

    def at(time):
        return (6, 4.5) + (5, 3.5) * np.sin(time[:, None] * (0.17, 0.263) + (0, 1))

    time = np.arange(count) * seconds
    return surveys.room(0, position=at(time)).csi, time, at


WILD = {
    "zeros in UTM": (ROOM.position + UTM, [7], 0),
    "a placeholder": (ROOM.position, [0], -9999),
    "a placeholder in x alone": (ROOM.position, [399], (-999, 3)),
    "centimetres": (ROOM.position, [3, 50, 51, 200], 100 * ROOM.position[[3, 50, 51, 200]]),
    "most rows lost": (ROOM.position + UTM, list(range(100, 350)), 0),
    "the largest float": (ROOM.position, [5, 6], np.finfo(float).max),
    "infinity": (ROOM.position, [5], np.inf),
}


@pytest.mark.parametrize("name", WILD)
def test_impossible_positions_are_found_and_named(name):
    position, rows, values = WILD[name]
    found = csi_jax.audit(relabelled(with_rows(position, rows, values)))
    assert np.flatnonzero(found.impossible).tolist() == rows
    np.testing.assert_array_equal(found.suspect, found.impossible)
    assert f"{len(rows)} of 400 samples" in str(found)
    assert re.search(rf"rows? {rows[0]}\b", str(found))


@pytest.mark.parametrize(("lon", "lost"), [(11.57, 0), (121.5, 0), (-74.0, -9999)])
def test_lost_fixes_in_degrees_are_named_with_their_files(lon, lost, tmp_path, cli):
    degrees = with_rows((40.1, lon) + ROOM.position * 1e-5, range(210, 218), lost)
    for name, rows in (("a", slice(200)), ("b", slice(200, None))):
        np.savez(tmp_path / name, csi=ROOM.csi[rows], latlon=degrees[rows])
    out = cli("inspect", f"--data={tmp_path}").out
    assert "rows 210-217 (in b.npz)" in out
    assert re.search(r"extent: .*\(\d\.?\d* m\)", out)


@pytest.mark.slow
def test_wild_labels_cost_no_accuracy_and_are_never_tested_on(room_model, caplog):
    train, test = surveys.room(700), surveys.room(200, seed=1)
    wild = np.r_[np.full((7, 2), -9999), 100 * train.position[7:14]]
    train.position[:14] = wild
    model = csi_jax.fit(train, surveys.ROOM)
    assert "14 of 700 samples have impossible positions" in caplog.text
    np.testing.assert_array_equal(train.position[:14], wild)
    assert surveys.errors(model, test).mean() < 1.1 * surveys.errors(room_model, test).mean()
    assert np.nanmax(csi_jax.compare(train, ["cmd"], test_fraction=0.5).errors()) < 15


@pytest.mark.slow
def test_a_model_is_neither_tested_on_nor_extended_by_an_impossible_label(room_model, caplog):
    more = surveys.room(3, seed=1)
    more.position[1] = -9999
    assert np.isnan(csi_jax.evaluate(room_model, more).errors()).tolist() == [False, True, False]
    assert "702 surveyed points" in str(room_model.extend(more))
    assert caplog.text.count("impossible positions") == 2


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda p: p * (1, -1), "have y mirrored"),
        (lambda p: (12, 0) + p * (-1, 1), "have x mirrored"),
        (lambda p: p[:, ::-1], "have x and y swapped"),
        (lambda p: p + np.array([0, 2]), r"be shifted by \(-?0.*, (2|1.9|2.0)"),
        (lambda p: p[:, ::-1] * (-1, 1), "be turned by (89|9[01])°"),
        (lambda p: p / 0.3048, "be in feet"),
    ],
)
def test_a_group_in_another_frame_is_named_and_counts_as_unlabelled(change, cause):
    position = with_rows(ROOM.position, GROUP == 3, change(ROOM.position[GROUP == 3]))
    survey = relabelled(position, group=np.array(list("abcde"))[GROUP])
    found = csi_jax.audit(survey)
    (text,) = found.findings
    assert re.search(f"group d disagree.*{cause}.*80 samples count as unlabelled", text)
    np.testing.assert_array_equal(found.suspect, GROUP == 3)
    np.testing.assert_array_equal(found.impossible, GROUP == 3)
    np.testing.assert_array_equal(survey.position, position)


def mirrored(rows):
    return with_rows(ROOM.position, rows, ROOM.position[rows] * (1, -1))


def test_two_wrong_groups_of_five_are_outvoted():
    found = csi_jax.audit(relabelled(mirrored(GROUP < 2), group=GROUP))
    np.testing.assert_array_equal(found.impossible, GROUP < 2)


def test_a_group_that_is_mixed_up_is_named_but_kept():
    position = with_rows(ROOM.position, GROUP == 3, ROOM.position[GROUP == 3][::-1])
    found = csi_jax.audit(relabelled(position, group=GROUP))
    (text,) = found.findings
    assert re.search("group 3 disagree.*the same channels were measured.*kept", text)
    np.testing.assert_array_equal(found.suspect, GROUP == 3)
    assert not found.impossible.any()


@pytest.mark.parametrize(
    ("group", "wrong"),
    [(GROUP == 3, [True]), (np.arange(400) % 4, [0, 1]), (np.arange(400) % 10 * (GROUP == 3), [0])],
    ids=["one against one", "two against two", "most of the labels"],
)
def test_a_group_that_is_not_outvoted_is_named_but_kept(group, wrong):
    found = csi_jax.audit(relabelled(mirrored(np.isin(group, wrong)), group=group))
    assert "They are kept" in str(found)
    assert not found.impossible.any()


@pytest.mark.slow
@pytest.mark.parametrize("is_kept", [False, True])
def test_a_mirrored_file_is_named_once_in_the_log_and_in_the_report(is_kept, tmp_path, cli):
    for at in range(5):
        part = ROOM[at == GROUP]
        part.position *= (1, -1) if at == 1 else 1
        surveys.save(tmp_path / f"<run{at}>.npz", part)
    given = f"--data={tmp_path}/*.npz", "--stations=0,0,0,1,1,1,2,2,2", "--methods=cmd"
    outcome = cli("compare", *given, f"--workdir={tmp_path}/w", *["--keep_labels"] * is_kept)
    assert outcome.err.count("<run1>.npz disagree") == 1
    page = (tmp_path / "w" / "report.html").read_text()
    assert "file &lt;run1&gt;.npz disagree" in page
    assert ('id="suspects"' in page) == is_kept
    assert ("against the repaired labels: those of file &lt;run1&gt;.npz" in page) != is_kept


def test_single_labels_from_elsewhere_in_the_site_are_named_but_kept():
    field = surveys.field(600)
    field.position[10:20] = (field.position[10:20] + 50) % 100
    found = csi_jax.audit(field)
    assert found.suspect[10:20].sum() == found.suspect.sum() >= 7
    assert "rows 10, " in str(found)
    assert not found.impossible.any()


@pytest.mark.parametrize("late", [0.5, 1.5, -2.2, 5.0])
def test_a_late_position_log_is_found_and_the_advised_flag_mends_it(late, tmp_path, cli):
    csi, time, at = wander()
    np.savez(tmp_path / "csi", csi=csi, time=time, station=surveys.STATION)
    logged = np.arange(-10, 240, 0.2)
    table = np.c_[logged + late, at(logged)]
    np.savetxt(tmp_path / "log.csv", table, delimiter=",", header="time,x,y", comments="")
    given = f"--data={tmp_path}/csi.npz", f"--positions={tmp_path}/log.csv"
    flag, offset = re.search(r"(--time_offset=(-?\d+\.\d+))", cli("inspect", *given).out).groups()
    assert float(offset) == pytest.approx(-late, abs=0.2)
    assert "No fault" in cli("inspect", *given, flag).out
    again = re.search(r"--time_offset=(\S+)\.", cli("inspect", *given, "--time_offset=3").out)
    assert float(again[1]) == pytest.approx(-late, abs=0.2)


def test_an_offset_also_moves_positions_that_stand_beside_the_samples(tmp_path):
    csi, time, at = wander(100)
    np.savez(tmp_path / "a", csi=csi, time=time, position=at(time - 1))
    position = csi_jax.load_survey(tmp_path / "a.npz", time_offset=-1).position
    np.testing.assert_allclose(position[:96], at(time[:96]))
    assert np.isnan(position[96:]).all()
    with pytest.raises(csi_jax.InputError, match="needs samples with times"):
        csi_jax.load_survey(surveys.save(tmp_path / "b.npz", ROOM), time_offset=1)


def test_a_lost_fix_in_a_log_spoils_no_sample_beside_it(tmp_path, caplog):
    csi, time, at = wander(200)
    np.savez(tmp_path / "csi", csi=csi, time=time)
    logged = np.arange(51.0)
    table = np.c_[logged, with_rows(at(logged) + UTM, [20], 0)]
    np.savetxt(tmp_path / "log.csv", table, delimiter=",", header="time,x,y", comments="")
    survey = csi_jax.load_survey(tmp_path / "csi.npz", positions=tmp_path / "log.csv")
    np.testing.assert_allclose(survey.position - UTM, at(time), atol=0.2)
    assert "1 impossible positions" in caplog.text


X, Y = ROOM.position.T
JITTER = np.random.default_rng(0).normal(1.2, 0.1, 400)


@pytest.mark.parametrize(
    ("position", "cause"),
    [
        (np.c_[X, Y, JITTER + 3 * (GROUP < 2)], "storeys.*--dimensions=2"),
        (np.c_[X, JITTER, Y], "y seems to be the height.*--position_key=x,z"),
        (np.c_[X, Y, Y[::-1]], "volume.*--dimensions=2"),
    ],
)
def test_a_spanned_z_is_kept_and_a_dropped_one_is_named(position, cause):
    survey = relabelled(position)
    assert audited(survey, None).dimensions == 3
    assert re.search(cause, str(csi_jax.audit(survey)))
    assert "z is dropped: give --dimensions=3" in str(csi_jax.audit(survey, dimensions=2))
    assert "z" not in str(csi_jax.audit(survey, dimensions=3))


def test_the_numbers_of_floors_are_kept_as_z():
    survey = relabelled(np.c_[3 * ROOM.position, GROUP < 2])
    assert audited(survey, None).dimensions == 2  # heights a metre apart are no storeys
    survey.provenance = dataclasses.replace(survey.provenance, z_is_floor=True)
    assert audited(survey, None).dimensions == 3
    assert re.search("2 floors.*z is kept", str(csi_jax.audit(survey)))
    assert re.search("2 floors.*z is dropped", str(csi_jax.audit(survey, dimensions=2)))
    assert csi_jax.audit(survey, dimensions=3).findings == []
    assert audited(survey[GROUP < 2], None).dimensions == 2
    survey.position[:7, 2] = np.nan
    assert "7 samples without z count as unlabelled" in str(csi_jax.audit(survey))


def test_storeys_by_the_heights_of_gnss_are_only_named():
    survey = relabelled(np.c_[ROOM.position + UTM, JITTER + 3 * (GROUP < 2)], crs="EPSG:32632")
    found = audited(survey, None)
    assert found.dimensions == 2
    assert re.search("storeys.*z is dropped", found.findings[0].text)


def second_site():
    far = surveys.room(40, seed=1, size=(20, 5))
    return Survey(np.r_[ROOM.csi, far.csi], np.r_[ROOM.position, far.position + 5000])


CLEAN = {
    "a room": lambda: relabelled(ROOM.position, group=GROUP),
    "groups that are areas": lambda: relabelled(ROOM.position, group=(X // 3).astype(int)),
    "hand-held heights": lambda: relabelled(np.c_[X, Y, JITTER]),
    "a ramp": lambda: relabelled(np.c_[X, Y, X / 2]),
    "a small second site": second_site,
    "a walk": lambda: Survey(wander()[0], wander()[2](wander()[1]), time=wander()[1]),
    "a circle": lambda: Survey(
        surveys.path(4000).csi, surveys.path(4000).position, time=range(4000)
    ),
    "repeats": lambda: surveys.wifi(5),
    "noise": lambda: Survey(surveys.noise_like(ROOM.csi), ROOM.position, GROUP, time=range(400)),
    "one antenna and one tone": lambda: Survey(ROOM.csi[:, :1, :1], ROOM.position),
    "two samples": lambda: ROOM[:2],
    "no sample": lambda: ROOM[:0],
    "no label": lambda: relabelled(ROOM.position * np.nan),
    "no usable CSI": lambda: Survey(ROOM.csi * np.nan, ROOM.position),
}


def assert_untouched(survey):
    found = audited(survey, None)
    assert found.survey is survey
    assert (found.dimensions, found.findings) == (2, ())


@pytest.mark.parametrize("name", CLEAN)
def test_a_clean_survey_has_no_finding(name):
    found = csi_jax.audit(CLEAN[name]())
    assert str(found) == "No fault was found in the labels."
    assert not found.suspect.any()
    assert_untouched(CLEAN[name]())


@pytest.mark.slow
def test_right_labels_at_the_edges_of_shadows_are_not_named(tmp_path):
    munich.write(tmp_path / "city", samples=2400, subcarriers=66)
    on_disk = csi_jax.load_survey(tmp_path / "city")
    city = Survey(np.asarray(on_disk.csi), on_disk.position)
    for seed in range(10):
        assert csi_jax.audit(city.split(0.15, seed)[0]).findings == []


@surveys.needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(
    "file", sorted(surveys.SHARED.glob("measured/*.n*")) or [None], ids=lambda f: f and f.name
)
def test_measured_surveys_are_untouched(file):
    assert_untouched(csi_jax.load_survey(file))


@surveys.needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("site", ["munich", "room", "factory", "campus"])
def test_simulated_surveys_and_their_walks_are_untouched(site, monkeypatch):
    monkeypatch.syspath_prepend(surveys.SHARED / "trials")
    cases = importlib.import_module("cases")
    case, file = cases.by_name(site, 0), surveys.SHARED / "surveys" / f"{site}.npz"
    if site == "munich":
        walks = cases.city_walks(0)
    else:
        walks = cases.wandering(site if site == "room" else file, 0).train
    for samples in (case.train, case.query, walks):
        assert_untouched(Survey(**samples._asdict(), station=case.station))
