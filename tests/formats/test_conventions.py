import gzip
import zlib
from pathlib import Path

import numpy as np
import pytest

import csi_jax
from csi_jax import InputError, load_survey
from tests import surveys
from tests.formats import writers

CSI, POSITION = surveys.field(6, 4, 7).csi, np.arange(18.0).reshape(6, 3)


def renamed(folder, records, *offsets):
    writers.dichasus_calibrated(folder, CSI, POSITION)
    (folder / "dichasus-cf02.tfrecords").rename(folder / f"dichasus-{records}.tfrecords")
    own = folder / "reftx-offsets-dichasus-cf02.json"
    for name in offsets:
        (folder / f"reftx-offsets-dichasus-{name}.json").write_bytes(own.read_bytes())
    own.unlink()
    return folder


@pytest.mark.parametrize(
    "names", [("0152", "015x", "005x"), ("d036", "dxxx-complete"), ("cf12", "cf1x-part1")]
)
def test_offsets_for_all_parts_of_a_set(names, tmp_path, caplog):
    np.testing.assert_allclose(load_survey(renamed(tmp_path, *names)).csi, CSI, atol=1e-5)
    assert caplog.text == ""
    assert not np.allclose(load_survey(tmp_path, values="raw").csi, CSI)


@pytest.mark.parametrize("names", [("0152", "005x"), ("cf12", "cf1x-part1", "cf1x-part2")])
def test_offsets_that_fit_nothing_or_twice(names, tmp_path, caplog):
    assert not np.allclose(load_survey(renamed(tmp_path, *names)).csi, CSI)
    assert "is not calibrated" in caplog.text and names[-1] in caplog.text


def test_a_part_beyond_its_sets_name_is_not_left_uncalibrated_in_silence(tmp_path, caplog):
    own = next(renamed(tmp_path, "0c5f", "0c5x").glob("*.tfrecords"))
    (tmp_path / "dichasus-0c60.tfrecords").write_bytes(own.read_bytes())
    assert len(load_survey(tmp_path)) == 2 * len(CSI)
    assert "0c60.tfrecords is not calibrated" in caplog.text and "0c5f" not in caplog.text


@pytest.mark.parametrize("as_tensor", [False, True])
def test_espargos_senders_are_kept_apart(as_tensor, tmp_path, caplog):
    senders = [b"0a:ee:f5:00:00:01", b"0a:ee:f5:00:00:02", b"0a:ee:f5:00:00:02"] * 2
    senders = [b"\x08\x07\x12\x00\x42\x11" + mac if as_tensor else mac for mac in senders]
    rows = zip(CSI.reshape(6, 1, 2, 2, 7), POSITION, senders, strict=True)
    records = (writers.example({"csi": h, "pos": p, "mac": mac, "time": 1.0}) for h, p, mac in rows)
    (tmp_path / "a.tfrecords").write_bytes(b"".join(map(writers.record, records)))
    survey = load_survey(tmp_path)
    np.testing.assert_array_equal(survey.csi, CSI[[1, 2, 4, 5]])
    np.testing.assert_array_equal(survey.position, POSITION[[1, 2, 4, 5]])
    assert "leaving out 2 from 0a:ee:f5:00:00:01" in caplog.text
    assert [name[-1] for name in load_survey(tmp_path, sender="all").track] == list("122122")


@pytest.mark.parametrize("samples", ["samples", "channel_measurements_ULA"])
def test_leuvens_bad_channels_are_left_out(samples, tmp_path):
    np.save(tmp_path / "bad_channels_ULA.npy", [0, 4])
    survey = load_survey(writers.leuven(tmp_path, CSI, POSITION, samples))
    np.testing.assert_array_equal(survey.csi, CSI[[1, 2, 3, 5]])
    np.testing.assert_array_equal(survey.position, POSITION[[1, 2, 3, 5]])


def test_an_early_matlab_header(tmp_path):
    file = writers.matlab(tmp_path / "a.mat", 7.3, H=CSI)
    file.write_bytes(file.read_bytes().replace(b"MATLAB 7.3", b"MATLAB 7.0", 1))
    np.testing.assert_array_equal(load_survey(file).csi, CSI)


@pytest.mark.parametrize("compress", [gzip.compress, zlib.compress])
def test_a_compressed_tfrecord_is_called_so(compress, tmp_path):
    file = writers.dichasus(tmp_path, CSI, POSITION)
    file.write_bytes(compress(file.read_bytes()))
    with pytest.raises(InputError, match="compressed.*unpack"):
        load_survey(file)


def test_leuvens_nomadic_set_has_a_position_for_each_user(tmp_path):
    writers.leuven(tmp_path, CSI[:0], POSITION[:4])
    for number, csi in zip([0, 1, 3000, 10239, 51000, 52007], CSI, strict=True):
        np.save(tmp_path / f"samples/channel_measurement_{number:06}.npy", csi)
    survey = load_survey(tmp_path)
    np.testing.assert_array_equal(survey.csi, CSI)
    np.testing.assert_allclose(survey.position, POSITION[[0, 0, 3, 0, 1, 2]])
    assert survey.group.tolist() == [0, 0, 0, 1, 5, 5]
    np.save(tmp_path / "samples/channel_measurement_014000.npy", CSI[0])
    with pytest.raises(InputError, match="4 rows, too few for channel_measurement_014000"):
        load_survey(tmp_path)


def test_leuvens_short_list_of_positions_is_not_taken_for_users(tmp_path):
    with pytest.raises(InputError, match="4 rows, too few"):
        load_survey(writers.leuven(tmp_path, CSI, POSITION[:4]))


@pytest.mark.parametrize("batch", [1, 2, 6])
def test_each_of_sionnas_batch_items_is_a_sample(batch):
    cfr = CSI[:batch].reshape(batch, 1, 4, 1, 1, 1, 7)
    for given in (cfr, (cfr.real, cfr.imag)):
        survey = csi_jax.from_sionna(given, POSITION[:batch])
        np.testing.assert_array_equal(survey.csi, CSI[:batch])


def test_sionnas_batch_with_several_users_and_base_stations():
    uplink = CSI.reshape(2, 3, 2, 2, 1, 1, 7).transpose(0, 2, 3, 1, 4, 5, 6)
    survey = csi_jax.from_sionna(uplink, POSITION.reshape(2, 3, -1), users="tx")
    np.testing.assert_array_equal(survey.csi, CSI)
    np.testing.assert_array_equal(survey.position, POSITION)
    assert survey.station.tolist() == [0, 0, 1, 1]


def test_deepmimo_lists_the_positions_for_each_base_station():
    channels = [CSI[:, None, :1], CSI[:, None, 1:]]
    for position in ([POSITION, POSITION], POSITION.tolist()):
        np.testing.assert_array_equal(csi_jax.from_deepmimo(channels, position).position, POSITION)
    with pytest.raises(InputError, match="differ in their users"):
        csi_jax.from_deepmimo(channels, [POSITION, POSITION + 1])


def test_deepmimos_time_axis_and_time_domain():
    timed = np.stack([CSI, -CSI], axis=-1)[:, None]
    np.testing.assert_array_equal(csi_jax.from_deepmimo(timed).csi, CSI)
    assert csi_jax.from_deepmimo([timed, timed]).station.tolist() == [0] * 4 + [1] * 4
    paths = np.sign(CSI[:, None]) * 0.7 ** np.arange(7)
    ragged = np.where(np.arange(7) < np.arange(2, 8)[:, None, None, None], CSI[:, None], np.nan)
    for channel in (paths, ragged):
        with pytest.raises(InputError, match="time domain"):
            csi_jax.from_deepmimo(channel)


@pytest.mark.parametrize(
    "write", [writers.ctw2019_mat, writers.leuven, writers.dichasus_calibrated]
)
def test_the_files_beside_the_data_are_inputs_too(write, tmp_path):
    if write is writers.leuven:
        np.save(tmp_path / "bad_channels.npy", [9])
    inputs = load_survey(write(tmp_path, CSI, POSITION)).provenance.inputs
    assert set(inputs) == set(filter(Path.is_file, tmp_path.rglob("*")))


@pytest.mark.parametrize("name", ["spots.csv", "positions.npy"])
def test_positions_found_in_the_folder_are_inputs_and_other_tables_are_not(name, tmp_path):
    np.savez(tmp_path / "a.npz", csi=CSI)
    if name == "spots.csv":
        (tmp_path / name).write_text("file,x,y\na.npz,1,2\n")
    else:
        np.save(tmp_path / name, POSITION)
    (tmp_path / "predictions.csv").write_text("index,x,y\n0,1,2\n")
    assert [file.name for file in load_survey(tmp_path).provenance.inputs] == ["a.npz", name]
