"""Tables of CSI as pandas writes them: in each format, wide, long, and with lists in cells."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from csi_jax import InputError, load_survey
from csi_jax.formats.load import load
from csi_jax.formats.part import Hints
from csi_jax.survey import limits
from tests import surveys
from tests.formats import writers

ROOM, UNIX = surveys.room(24), 1709649000.0  # 2024-03-05 14:30 UTC
CSI, POSITION = ROOM.csi[:, :3, :30], ROOM.position
PLACES = pd.DataFrame(POSITION, columns=["x", "y"])
WRITERS = {
    "csv": pd.DataFrame.to_csv,
    "tsv": lambda frame, file: frame.to_csv(file, sep="\t", index=False, encoding="utf-16"),
    "xlsx": pd.DataFrame.to_excel,
    "parquet": pd.DataFrame.to_parquet,
    "frame": None,
}


@pytest.fixture(params=list(WRITERS))
def saved(request, tmp_path):
    def save(frame):
        if request.param == "frame":
            return frame
        WRITERS[request.param](frame, tmp_path / f"a.{request.param}")
        return tmp_path / f"a.{request.param}"

    return save


def wide(csi):
    rows = csi.reshape(len(csi), -1)
    parts = {"amp_": abs(rows), "phase_": np.angle(rows)}
    return pd.concat([pd.DataFrame(part).add_prefix(name) for name, part in parts.items()], axis=1)


def assert_is_the_survey(survey, csi=CSI):
    np.testing.assert_allclose(survey.csi, csi, atol=1e-5)
    np.testing.assert_allclose(survey.position, POSITION)


def test_numbered_columns_with_dates_and_labels(saved, caplog):
    frame = wide(CSI).join(PLACES).assign(group=["007", "1+1"] * 12)
    frame.index = pd.date_range("2024-03-05 14:30", periods=24, freq="250ms", name="time")
    survey = load_survey(saved(frame.reset_index()), shape="3x30")
    assert_is_the_survey(survey)
    np.testing.assert_allclose(survey.time, UNIX + np.arange(24) / 4, rtol=0, atol=1e-3)
    assert (survey.group[:2].tolist(), caplog.text) == (["007", "1+1"], "")


def test_a_frame_with_its_index_bare_columns_and_complex_numbers():
    frame = pd.DataFrame(CSI[:, 0]).join(PLACES)
    frame.index = pd.date_range("2024-03-05 15:30", periods=24, freq="s", name="time", tz="CET")
    survey = load_survey(frame)
    assert_is_the_survey(survey, CSI[:, :1])
    assert survey.time[0] == UNIX


@pytest.mark.parametrize("cell", [np.ndarray.tolist, list, np.asarray])
def test_lists_in_cells(saved, cell):
    amplitude, phase = ([cell(row) for row in part(CSI[:, 0])] for part in (abs, np.angle))
    frame = PLACES.assign(amplitude=amplitude, phase=phase)
    assert_is_the_survey(load_survey(saved(frame)), CSI[:, :1])


def test_nested_lists_and_a_list_for_the_position(saved):
    parts = {"amplitude": abs(CSI), "phase": np.angle(CSI), "position": POSITION}
    assert_is_the_survey(
        load_survey(saved(pd.DataFrame({k: v.tolist() for k, v in parts.items()})))
    )


@pytest.mark.parametrize("cells", [CSI.tolist(), list(CSI.round(6))])
def test_complex_lists_in_a_folder(tmp_path, cells):
    PLACES.assign(csi=cells).to_csv(tmp_path / "a.csv")
    assert_is_the_survey(load_survey(tmp_path))


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ([np.ones(2000)] * 2, "cut short with '...'"),
        ([[1, 2, 3], [1, 2]], r"line 3: amp holds \(2,\)"),
    ],
)
def test_lists_that_are_not_whole_are_refused(tmp_path, cells, cause):
    pd.DataFrame({"amp": cells}).to_csv(tmp_path / "a.csv")
    with pytest.raises(InputError, match=cause):
        load_survey(tmp_path / "a.csv")


def long(column="anchor", **columns):
    frame = wide(CSI.reshape(72, 1, 30)).join(
        PLACES.loc[PLACES.index.repeat(3)].reset_index(drop=True)
    )
    return frame.assign(**{column: ["ap1", "ap2", "ap10"] * 24}, **columns)


@pytest.mark.parametrize("column", ["anchor", "station"])
@pytest.mark.parametrize(
    "columns",
    [
        {},
        {"id": np.arange(72)},
        {"time": np.arange(24.0).repeat(3)},
        {"time": np.arange(24.0).repeat(3) + np.tile([0, 0.02, 0.05], 24)},
    ],
)
@pytest.mark.parametrize("by_anchor", [False, True])
def test_a_row_for_each_anchor(tmp_path, column, columns, by_anchor, caplog):
    frame, csi = long(column, **columns).drop(index=4), CSI.copy()
    csi[1, 1] = 0
    (frame.sort_values(column, kind="stable") if by_anchor else frame).to_csv(tmp_path / "a.csv")
    survey = load_survey(tmp_path / "a.csv")
    assert_is_the_survey(survey, csi)
    assert (survey.station.tolist(), caplog.text) == (["ap1", "ap2", "ap10"], "")


def test_a_model_keeps_its_anchors():
    frame = long()
    model = Hints(shape=(3, 30), usual=load_survey(frame).provenance.reading)
    assert_is_the_survey(load(frame[frame.anchor != "ap2"], model).survey, CSI * [[1], [0], [1]])
    with pytest.raises(InputError, match="receivers are ap1, ap2, ap10, not ap3"):
        load(frame.replace("ap2", "ap3"), model)


def test_a_surveyors_stations_are_spots():
    frame = wide(CSI[:, :1]).join(PLACES).assign(station=np.arange(24), time=np.arange(24))
    assert_is_the_survey(load_survey(frame), CSI[:, :1])


def test_a_row_of_many_thousand_values(tmp_path):
    csi = surveys.channels(POSITION[:4], 16, 256)
    frame = wide(csi).rename(
        columns=lambda name: name.replace("_", "litude_" * ("amp" in name) or "_")
    )
    frame.join(PLACES[:4]).to_csv(tmp_path / "a.csv")
    np.testing.assert_allclose(load_survey(tmp_path, shape="16x256").csi, csi, atol=1e-5)


@pytest.mark.parametrize(
    "columns",
    [
        {"time": "5 Mar 2024 14:30:00"},
        {"time": "March 5, 2024 2:30:00 PM"},
        {"time": "05.03.24 14:30"},
        {"timestamp": "2024/03/05 14:30:00,0"},
        {"Date": "2024-03-05", "Time": "14:30:00"},
    ],
)
def test_dates_as_people_write_them(saved, columns):
    frame = wide(CSI[:1, :1]).assign(x="−1.5", y=2, **columns)
    survey = load_survey(saved(frame))
    assert (survey.time.tolist(), survey.position.tolist()) == ([UNIX], [[-1.5, 2]])


@pytest.mark.parametrize("subcarriers", [30, 52])
def test_one_antenna_with_a_gap_in_its_band_is_not_cut(subcarriers, caplog):
    gain = np.where(np.arange(subcarriers) < subcarriers // 2, 1, 3)
    assert load_survey(wide(ROOM.csi[:, :1, :subcarriers] * gain)).csi.shape == (24, 1, subcarriers)
    assert caplog.text == ""


def test_columns_that_are_not_used_are_named(caplog):
    caplog.set_level("INFO")
    load_survey(wide(CSI[:, :1]).join(PLACES).assign(heading=1, group=2))
    assert "its columns heading are not used" in caplog.text


def test_flat_rows_in_matlab(tmp_path):
    flat = writers.matlab(tmp_path / "a.mat", 5, csi=CSI.reshape(24, 90), pos=POSITION)
    with pytest.raises(InputError, match="--axes=sample,subcarrier.*--shape"):
        load_survey(flat)
    assert_is_the_survey(load_survey(flat, shape="3x30"))
    assert_is_the_survey(load(flat, Hints(shape=(3, 30))).survey)
    reshaped = CSI.reshape(24, 90, order="F")  # as MATLAB's own reshape has it
    other = writers.matlab(tmp_path / "b.mat", 5, csi=reshaped, pos=POSITION)
    with pytest.raises(InputError, match="--axes=sample,subcarrier,antenna"):
        load_survey(other, shape="3x30")
    assert_is_the_survey(load_survey(other, shape="3x30", axes="sample,subcarrier,antenna"))


def test_a_matrix_from_each_receiver_has_subcarriers(tmp_path):
    for at in range(3):
        writers.matlab(tmp_path / f"rx{at}.mat", 5, csi=ROOM.csi[:, 3 * at, :49], pos=POSITION)
    assert_is_the_survey(load_survey(tmp_path, receivers="files"), ROOM.csi[:, ::3, :49])


def test_parquet_files_in_a_folder(tmp_path, caplog):
    wide(CSI[:, :1]).to_parquet(tmp_path / "spot.parquet")
    pd.DataFrame({"file": ["spot"], "x": [1], "y": [2]}).to_parquet(tmp_path / "files.parquet")
    assert load_survey(tmp_path).position.tolist() == [[1, 2]] * 24
    assert caplog.text == ""


@pytest.mark.parametrize(
    ("limit", "column"),
    [
        ("SAMPLES", pa.array(np.zeros(200_000))),
        ("WHOLE_BYTES", pa.array(np.zeros(20_000))),
        ("WHOLE_BYTES", pa.array([[0.0] * 20_000])),
        ("WHOLE_BYTES", pa.array(["x" * 1000] * 1000)),
    ],
    ids=["rows", "numbers", "list", "text"],
)
def test_parquet_that_unpacks_to_too_much_is_refused(tmp_path, monkeypatch, limit, column):
    monkeypatch.setattr(limits, limit, 100_000)
    pq.write_table(pa.table({"amp_0": column}), tmp_path / "a.parquet")
    with pytest.raises(InputError, match="a.parquet: .* over the limit"):
        load_survey(tmp_path / "a.parquet")


def test_a_cut_parquet_file_is_refused(tmp_path):
    (tmp_path / "a.parquet").write_bytes(wide(CSI).to_parquet()[:-100])
    for data in (tmp_path, tmp_path / "a.parquet"):
        with pytest.raises(InputError, match="a.parquet: is cut short"):
            load_survey(data)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("amp_0,amp_1" + "," * 70_000 + "\n1,2\n", "columns is over the limit"),
        ("amp_0,amp_1" + "," * 9000 + "\n1,2" * 9000, "millions of empty ones"),
    ],
    ids=["columns", "empty"],
)
def test_csv_that_would_fill_the_memory_is_refused(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_survey(tmp_path / "a.csv")


def test_pandas_is_not_imported_for_arrays(tmp_path):
    np.savez(tmp_path / "a.npz", csi=CSI, position=POSITION)
    (tmp_path / "notes.txt").write_text("amp is loud")
    code = "import sys, csi_jax; csi_jax.load_survey(sys.argv[1]); print('pandas' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path]) == b"False\n"
