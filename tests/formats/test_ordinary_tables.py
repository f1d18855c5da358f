"""Tables with the notes, spare columns and spellings that surveyors give them."""

import numpy as np
import pandas as pd
import pytest

from csi_jax import InputError, load_survey
from csi_jax.formats.load import load
from csi_jax.formats.part import Hints
from csi_jax.survey.provenance import Edition, Reading
from tests import surveys

CSI, UNIX = surveys.room(4).csi[:, :1, :30], 1709649000.0  # 2024-03-05 14:30 UTC
AMPLITUDES = pd.DataFrame(abs(CSI[:, 0])).add_prefix("amp_")


@pytest.fixture
def table(tmp_path):
    def save(base=AMPLITUDES, **columns):
        base.assign(**columns).to_csv(tmp_path / "a.csv", index=False)
        return tmp_path / "a.csv"

    return save


@pytest.mark.parametrize(
    ("header", "row", "key"),
    [
        ("x;y;note", "1.250;2.500;by the door, left", None),
        ("x;y;rooms", "1.250;2.500;1,2", None),
        ("x,y,channels", '1.250,2.500,"1,6"', None),
        ("x\ty", "1,250\t2,500", None),
        ("x,y,ap1", "1.25,2.5", None),
        ("x,y,location", "1.25,2.5,[lab]", None),
        ("/odom/x,/odom/y,/imu/x", "1.25,2.5,9", "/odom/x,/odom/y"),
    ],
)
def test_other_columns_do_not_change_the_coordinates(tmp_path, table, header, row, key):
    (tmp_path / "p.csv").write_text("\n".join([header, *[row] * 4]))
    survey = load_survey(table(), positions=tmp_path / "p.csv", position_key=key)
    assert survey.position.tolist() == [[1.25, 2.5]] * 4


@pytest.mark.parametrize(
    "columns", [{"channel": 6}, {"data": "[1, 2]"}, {"t": "a"}, {"time": 1, "timestamp": "late"}]
)
def test_other_columns_do_not_hide_the_csi(table, columns):
    np.testing.assert_allclose(load_survey(table(**columns)).csi, abs(CSI), rtol=1e-6)


@pytest.mark.parametrize(
    ("spelling", "start"),
    [
        ("2024-03-05 14-30-0{}", UNIX),
        ("2024-03-05_14-30-0{}", UNIX),
        ("0 days 00:00:0{}.500000", 0.5),
        ("25:00:0{}", 90_000),
    ],
)
def test_times_as_in_file_names_and_durations(table, spelling, start):
    survey = load_survey(table(time=list(map(spelling.format, range(4)))))
    np.testing.assert_array_equal(survey.time, start + np.arange(4))


def test_a_year_of_two_digits_between_dashes_is_refused(table):
    with pytest.raises(InputError, match="may begin with its year or not"):
        load_survey(table(time="24-03-05 14:30:00"))


def test_lists_may_have_gaps_but_not_several_lengths(table):
    survey = load_survey(table(pd.DataFrame({"amp": ["[1.5, null, 2]"] * 4}), group=1))
    assert np.nan_to_num(survey.csi[0]).tolist() == [[1.5, 0, 2]]
    with pytest.raises(InputError, match="line 2: .*lists differ in length"):
        load_survey(table(pd.DataFrame({"amp": ["[[1, 2, 3], [4]]"] * 4}), group=1))


def test_decibels_beside_a_phase_may_be_not_heard(tmp_path):
    db = np.full((4, 2, 8), -60.0)
    db[1, 0] = 100
    np.savez(tmp_path / "a.npz", amp_db=db, phase=np.ones_like(db))
    found = abs(np.nan_to_num(load_survey(tmp_path / "a.npz").csi))
    np.testing.assert_allclose(found, 1e-3 * (db < 0), rtol=1e-6)
    earlier = Hints(shape=(2, 8), usual=Reading(edition=Edition.FIRST_LAYOUTS))
    assert abs(load(tmp_path / "a.npz", earlier).survey.csi).max() == pytest.approx(1e5)


def test_a_floor_that_is_no_storey(tmp_path, table, caplog):
    with pytest.raises(InputError, match="'G'.* number the floors, .* --position_key=x,y$"):
        load_survey(table(x=1, y=2, floor=list("GG11")))
    position, spare = np.ones((4, 2)), {"floor": [12.0, 9.0], "index": np.arange(7)}
    np.savez(tmp_path / "a.npz", csi=CSI, position=position, **spare)
    np.testing.assert_array_equal(load_survey(tmp_path / "a.npz").position, position)
    assert caplog.text == ""


def test_a_model_gets_the_anchors_rows_joined_as_in_its_training(table):
    rows = pd.concat([AMPLITUDES * at for at in (1, 2, 3)]).sort_index(kind="stable")
    rows = rows.assign(anchor=list("abc") * 4, x=np.arange(4).repeat(3), y=0).iloc[1:]
    survey = load_survey(table(rows))
    model = Hints(shape=(3, 30), usual=survey.provenance.reading, labelled=False)
    assert not survey.csi[0, 0].any()
    np.testing.assert_array_equal(load(table(rows), model).survey.csi, survey.csi)
    with pytest.raises(InputError, match="nothing says which go together"):
        load(table(rows.drop(columns=["x", "y"])), model)


def test_stations_with_a_position_for_each_row_are_spots(table):
    positions = pd.DataFrame({"x": [0, 0, 5, 5], "y": 1})
    survey = load_survey(table(station=list("aabb")), positions=positions)
    assert survey.csi.shape == CSI.shape


@pytest.mark.parametrize("group", [np.array([b"K\xfcche", b"Flur"]), np.array([0, 1], "M8[D]")])
def test_groups_may_be_dates_or_bytes(tmp_path, group):
    arrays = {"group": group.repeat(2), "time": np.arange(4.0), "device": "phone"}
    np.savez(tmp_path / "a.npz", csi=CSI, **arrays)
    np.testing.assert_array_equal(load_survey(tmp_path / "a.npz").group, group.repeat(2))


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        (",1,2\n" * 4, [[1, 2]] * 4),
        ("along (cm),across (cm)\n" + "100,200\n" * 4, [[1, 2]] * 4),
        ("x (m),y (m),height (cm)\n" + "1,2,150\n" * 4, [[1, 2, 1.5]] * 4),
        ("nan nan\n" + "1 2\n" * 3, [[np.nan] * 2] + [[1, 2]] * 3),
    ],
)
def test_plain_positions_keep_their_rows_columns_and_units(tmp_path, table, text, wanted):
    (tmp_path / "p.csv").write_text(text)
    np.testing.assert_array_equal(
        load_survey(table(), positions=tmp_path / "p.csv").position, wanted
    )


@pytest.mark.parametrize("header", [["x", "y (cm)"], ["x", "y", "z (mm)"]])
def test_a_unit_that_may_be_meant_for_all_columns_is_refused(table, header):
    with pytest.raises(InputError, match="only some of .* name a unit"):
        load_survey(table(**dict.fromkeys(header, 100)))


def test_a_text_cell_does_not_change_a_workbooks_numbers(tmp_path, table):
    pd.DataFrame({"x": [1.125, 2.375, 3.625, "1,5"], "y": 0}).to_excel(tmp_path / "p.xlsx")
    with pytest.raises(InputError, match="line 5: '1,5' is not a number"):
        load_survey(table(), positions=tmp_path / "p.xlsx")


def test_odd_cells_of_a_frame():
    assert np.isnan(load_survey(pd.DataFrame({"amp": [[1.0, None, 2.0]] * 4})).csi[0, 0, 1])
    assert load_survey(AMPLITUDES.assign(group=[[1], [1], [2], [2]])).group[2] == "[2]"
    with pytest.raises(InputError, match="lists differ in length"):
        load_survey(pd.DataFrame({"amp": [[[1, 2], [3]]] * 4}))


def test_long_labels_with_gaps_stay_apart_in_parquet(tmp_path):
    group = pd.array([2**60, 2**60 + 1, None, None], "Int64")
    AMPLITUDES.assign(group=group).to_parquet(tmp_path / "a.parquet")
    assert load_survey(tmp_path / "a.parquet").group.tolist() == [*map(str, group[:2]), "", ""]


def test_a_log_that_misses_most_samples_gets_a_warning(table, caplog):
    log = pd.DataFrame({"time": [-0.5, 0, 0.5], "x": 1, "y": 2})
    load_survey(table(time=range(4)), positions=log)
    assert "3 of 4 samples lie outside" in caplog.text
