"""A sample keeps its file, group, track and device, and positions are joined by them."""

import numpy as np
import pandas as pd
import pytest

from csi_jax import InputError, load_survey
from csi_jax.formats.load import load
from csi_jax.formats.part import Hints
from csi_jax.survey.provenance import Edition, Reading
from csi_jax.survey.survey import order_of
from tests import surveys
from tests.formats import capture_writers as tools
from tests.formats import writers
from tests.formats.capture_writers import integers

TIME, LOGGED, UNIX = np.arange(20) / 10, np.arange(-1, 10) / 4, 1.7e9
WALKS = np.r_[np.c_[TIME, 0 * TIME], np.c_[5 + 0 * TIME, TIME]]


def log(folder, **columns):
    """Of both walks, the second one first."""
    table = {"time": np.r_[LOGGED, LOGGED], "x": np.r_[5 + 0 * LOGGED, LOGGED]}
    table["y"] = np.r_[LOGGED, 0 * LOGGED]
    table |= {name: np.repeat(labels[::-1], len(LOGGED)) for name, labels in columns.items()}
    pd.DataFrame(table).to_csv(folder / "log.csv", index=False)
    return folder / "log.csv"


def two_files(folder, **arrays):
    for at in range(2):
        own = {name: np.repeat(labels[at], 20) for name, labels in arrays.items()}
        np.savez(folder / f"walk{at + 1}.npz", csi=integers(20, 2, 8) + at, time=TIME, **own)
    return str(folder / "walk*.npz")


@pytest.mark.parametrize(
    ("arrays", "columns"),
    [
        ({}, {"file": ["walk1.npz", "walk2.npz"]}),
        ({}, {"file": ["C:\\survey\\WALK1.npz", "C:\\survey\\walk2.npz"]}),
        ({}, {"group": ["walk1", "walk2"]}),
        ({}, {"track": ["walk1", "walk2"]}),
        ({}, {"track": [1, 2]}),
        ({}, {"group": [0, 1]}),
        ({}, {"file": ["walk1", "walk2"], "group": ["monday", "monday"]}),
        ({"group": [7, 3]}, {"group": [7.0, 3.0]}),
        ({"group": [7, 3]}, {"track": [7, 3]}),
        ({"track": [0, 0]}, {"file": ["walk1", "walk2"], "track": [0, 0]}),
    ],
)
def test_each_file_gets_its_own_walk_of_a_log(tmp_path, arrays, columns, caplog):
    survey = load_survey(two_files(tmp_path, **arrays), positions=log(tmp_path, **columns))
    np.testing.assert_allclose(survey.position, WALKS, atol=1e-9)
    assert order_of(survey).track.tolist() == [0] * 20 + [1] * 20
    assert caplog.text == ""


def test_one_file_gets_its_walk_and_its_day_from_a_log_of_all(tmp_path):
    two_files(tmp_path)
    positions = log(tmp_path, file=["walk1", "walk2"], group=["monday", "friday"])
    survey = load_survey(tmp_path / "walk2.npz", positions=positions)
    np.testing.assert_allclose(survey.position, WALKS[20:], atol=1e-9)
    assert set(survey.group) == {"friday"}


@pytest.mark.parametrize("columns", [{}, {"track": ["left", "right"]}, {"track": [0, 0]}])
@pytest.mark.parametrize("receivers", [None, "one"])
def test_a_log_that_does_not_say_whose_it_is_is_refused(tmp_path, columns, receivers):
    with pytest.raises(InputError, match="does not say whose each position is.*`file`"):
        load_survey(two_files(tmp_path), positions=log(tmp_path, **columns), receivers=receivers)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [("device", "device"), ("group", "group"), ("track", "track"), ("track", "device")],
)
@pytest.mark.parametrize("names", [["a", "b"], [20240501.0, 20240502.0], [2**60, 2**60 + 1]])
def test_two_devices_at_once_get_their_own_positions(tmp_path, ours, theirs, names):
    np.savez(
        tmp_path / "a.npz",
        csi=integers(40, 2, 8),
        time=TIME.repeat(2),
        **{ours: np.tile(names, 20)},
    )
    survey = load_survey(tmp_path / "a.npz", positions=log(tmp_path, **{theirs: names}))
    wanted = WALKS.reshape(2, 20, 2).swapaxes(0, 1).reshape(40, 2)
    np.testing.assert_allclose(survey.position, wanted, atol=1e-9)
    assert order_of(survey).rows.tolist() == [*range(0, 40, 2), *range(1, 40, 2)]


def test_a_log_names_senders_as_devices(tmp_path):
    senders = [tools.A, tools.B]
    lines = [tools.esp32(integers(64), round(1e6 * t), sender=s) for t in TIME for s in senders]
    (tmp_path / "a.txt").write_text("".join(lines))
    positions = log(tmp_path, device=senders)
    survey = load_survey(tmp_path / "a.txt", positions=positions, sender=tools.B)
    np.testing.assert_allclose(survey.position, WALKS[20:], atol=1e-9)
    survey = load_survey(tmp_path / "a.txt", positions=positions, sender="each")
    np.testing.assert_allclose(survey.position[::2], WALKS[:20], atol=1e-9)


def test_positions_in_an_esp32_table_are_those_of_the_packets_taken(tmp_path):
    senders = [tools.A, tools.B, tools.A, tools.A]
    lines = [tools.esp32(integers(64), at, sender=own).strip() for at, own in enumerate(senders)]
    rows = "".join(f"{line},{at},{2 * at},1.5,day {at}\n" for at, line in enumerate(lines))
    (tmp_path / "a.csv").write_text(f"{tools.ESP32_HEADER.strip()},x,y,z,group\n{rows}")
    survey = load_survey(tmp_path / "a.csv")
    assert survey.position.tolist() == [[0, 0, 1.5], [2, 4, 1.5], [3, 6, 1.5]]
    assert survey.group.tolist() == ["day 0", "day 2", "day 3"]
    assert load_survey(tmp_path / "a.csv", position_key="y,x").position[1].tolist() == [4, 2]


@pytest.mark.parametrize("write", [writers.npz, writers.hdf5])
def test_a_single_label_stands_for_all_of_a_files_samples(tmp_path, write):
    for at, day in enumerate(["monday", "monday", "friday"]):
        write(tmp_path / f"{at}.h5", csi=integers(4, 2, 8) + at, group=day)
    assert load_survey(tmp_path).group.tolist() == ["monday"] * 8 + ["friday"] * 4


def test_one_device_does_not_join_its_walks(tmp_path):
    arrays = {"time": np.tile(TIME, 2), "group": np.repeat([1, 2], 20), "device": "phone"}
    np.savez(tmp_path / "a.npz", csi=integers(40, 2, 8), **arrays)
    survey = load_survey(tmp_path / "a.npz")
    assert survey.track.tolist() == ["phone 1"] * 20 + ["phone 2"] * 20


def test_a_row_for_each_sample_goes_by_its_file(tmp_path):
    table = pd.DataFrame(WALKS, columns=["x", "y"]).assign(group="monday")
    table["file"] = np.repeat(["walk1.npz", "walk2.npz"], 20)
    survey = load_survey(two_files(tmp_path), positions=pd.concat([table[20:], table[:20]]))
    np.testing.assert_array_equal(survey.position, WALKS)
    assert order_of(survey).track.tolist() == [0] * 20 + [1] * 20
    table.loc[19, "file"] = "walk2.npz"
    with pytest.raises(InputError, match="walk1.npz has 20 samples but 19 rows"):
        load_survey(two_files(tmp_path), positions=table)


def test_shuffled_rows_go_by_their_numbers_or_are_refused(tmp_path):
    table = pd.DataFrame({"sample": range(40), "x": WALKS[:, 0], "y": WALKS[:, 1]})
    table.sample(frac=1, random_state=0).to_csv(tmp_path / "p.csv", index=False)
    np.savez(tmp_path / "a.npz", csi=integers(40, 2, 8), sample=np.arange(40))
    survey = load_survey(tmp_path / "a.npz", positions=tmp_path / "p.csv")
    np.testing.assert_array_equal(survey.position, WALKS)
    np.savez(tmp_path / "b.npz", csi=integers(40, 2, 8))
    with pytest.raises(InputError, match="p.csv.* sort it by them"):
        load_survey(tmp_path / "b.npz", positions=tmp_path / "p.csv")


def test_a_file_without_groups_leaves_the_days_of_the_others_whole(tmp_path):
    field, day = surveys.field(180, 2, 8), np.arange(60) % 5
    for at, group in enumerate(({"group": day}, {"group": day.astype(float)}, {})):
        own = field[60 * at : 60 * at + 60]
        np.savez(tmp_path / f"{at}.npz", csi=own.csi, position=own.position, **group)
    survey = load_survey(tmp_path)
    assert survey.group.tolist() == [*map(str, day), *map(str, day), *["2.npz"] * 60]
    train, test = survey.split(0.3, split="group")
    assert not set(train.group) & set(test.group)
    resumed = load(tmp_path, Hints(usual=Reading(edition=Edition.FIRST_LAYOUTS))).survey
    assert resumed.group.tolist() == np.arange(3).repeat(60).tolist()  # so it keeps its test


@pytest.mark.parametrize("per_second", [1, 1000])
def test_unix_times_in_float32_are_refused_for_a_log(tmp_path, per_second):
    time = UNIX + np.arange(0, 2000, 10.0)
    np.savez(tmp_path / "a.npz", csi=integers(200, 2, 8), time=np.float32(time * per_second))
    positions = pd.DataFrame({"time": time[::2], "x": np.arange(100), "y": 0})
    with pytest.raises(InputError, match="float32.*128 s.*a position log"):
        load_survey(tmp_path / "a.npz", positions=positions)


@pytest.mark.slow
def test_unix_times_in_float32_are_refused_for_tracking(trained, parts):
    test = parts[1][:]
    test.time = np.float32(UNIX + np.arange(len(test))).astype(float)
    with pytest.raises(InputError, match="float32.*tracking"):
        trained("fast").track(test)


def test_files_as_long_as_their_positions_may_be_receivers(tmp_path):
    for at in range(3):
        np.savez(
            tmp_path / f"rx{at}.npz",
            csi=integers(40, 2, 8) + at,
            time=100.0 * at + np.arange(40) / 10,
        )
    positions = pd.DataFrame(WALKS, columns=["x", "y"])
    with pytest.raises(InputError, match="120 CSI samples but 40 positions.*--receivers"):
        load_survey(tmp_path, positions=positions)
    survey = load_survey(tmp_path, positions=positions, receivers="files")
    wanted = np.concatenate([integers(40, 2, 8) + at for at in range(3)], axis=1)
    np.testing.assert_array_equal(survey.csi, wanted)


@pytest.mark.parametrize(
    ("z", "wanted", "is_floor"),
    [(None, [0, 1], True), ([1.2, 1.2], [0, 1], True), ([1.2, 4.2], [1.2, 4.2], False)],
)
def test_a_floor_is_the_height_unless_there_is_one(tmp_path, z, wanted, is_floor):
    np.save(tmp_path / "a.npy", integers(40, 2, 8))
    table = pd.DataFrame(WALKS, columns=["x", "y"]).assign(Floor=np.repeat([0, 1], 20))
    table = table if z is None else table.assign(z=np.repeat(z, 20))
    survey = load_survey(tmp_path / "a.npy", positions=table)
    np.testing.assert_array_equal(survey.position, np.c_[WALKS, np.repeat(wanted, 20)])
    assert survey.provenance.z_is_floor == is_floor
    assert (
        load_survey(tmp_path / "a.npy", positions=table, position_key="x,y").position.shape[1] == 2
    )


def test_a_file_for_each_floor_and_heights_above_the_floor(tmp_path):
    for floor in range(2):
        np.savez(tmp_path / f"{floor}.npz", csi=integers(40, 2, 8) + floor, pos=WALKS, floor=floor)
    assert load_survey(tmp_path).position[::40, 2].tolist() == [0, 1]
    assert load_survey(tmp_path / "1.npz").position.shape == (40, 2)
    table = pd.DataFrame({"x": WALKS[:, 0], "y": WALKS[:, 1], "z": [1, 1.5] * 20})
    table["floor"] = np.repeat([0, 1], 20)
    with pytest.raises(InputError, match="--position_key=x,y,floor"):
        load_survey(tmp_path / "0.npz", positions=table)
    survey = load_survey(tmp_path / "0.npz", positions=table, position_key="x,y,floor")
    assert (survey.position[::20, 2].tolist(), survey.provenance.z_is_floor) == ([0, 1], True)


def test_a_day_is_one_group_though_a_table_writes_it_as_a_float(tmp_path):
    rows = pd.DataFrame(abs(surveys.room(4).csi[:, 0, :30])).add_prefix("amp_")
    rows.assign(group=[1, 1, 2, 2]).to_csv(tmp_path / "a.csv")
    (2 * rows).assign(group=[1.0, 1.0, 2.0, 2.0]).to_csv(tmp_path / "b.csv")
    assert load_survey(tmp_path).group.tolist() == list("11221122")
    resumed = load(tmp_path, Hints(usual=Reading(edition=Edition.FIRST_LAYOUTS))).survey
    assert len(set(resumed.group)) == 4  # so it keeps its test


def test_a_models_z_stays_what_it_was_in_training(tmp_path):
    np.save(tmp_path / "a.npy", integers(40, 2, 8))
    both = pd.DataFrame(WALKS, columns=["x", "y"]).assign(z=1.2, floor=np.repeat([2, 3], 20))
    one = both.assign(floor=3)

    def later(trained_on, tested_on):
        usual = load_survey(tmp_path / "a.npy", positions=trained_on).provenance.reading
        hints = Hints(shape=(2, 8), usual=usual, positions=tested_on)
        return set(load(tmp_path / "a.npy", hints).survey.position[:, 2])

    assert (later(both, one), later(one, both)) == ({3}, {1.2})
    asked = load_survey(tmp_path / "a.npy", positions=one, position_key="x,y,floor")
    assert set(asked.position[:, 2]) == {3}


@pytest.mark.parametrize(("rows", "column"), [(2, "track"), (2, "device"), (40, "device")])
def test_an_earlier_run_gets_no_tracks_that_it_did_not_have(tmp_path, rows, column):
    table = pd.DataFrame({"x": range(rows), "y": 0, column: "phone"})
    table["file"] = np.repeat(["walk1", "walk2"], rows // 2)
    resumed = Hints(usual=Reading(edition=Edition.FIRST_LAYOUTS), positions=table, receivers="one")
    assert load(two_files(tmp_path), resumed).survey.track is None


def test_a_small_archive_is_not_read_again_for_each_chunk(tmp_path, monkeypatch):
    np.savez_compressed(tmp_path / "a.npz", csi=integers(9000, 1, 2))
    opened, original = [], np.load
    monkeypatch.setattr(np, "load", lambda *a, **k: opened.append(a) or original(*a, **k))
    np.testing.assert_array_equal(load_survey(tmp_path / "a.npz").csi, integers(9000, 1, 2))
    assert len(opened) == 1
