"""A file from each receiver, joined as the stations of one survey."""

import csv

import numpy as np
import pytest

import csi_jax
from csi_jax import InputError, load_survey
from csi_jax.cli.main import main
from csi_jax.formats.load import load
from csi_jax.formats.part import Hints
from csi_jax.formats.receivers import matching
from tests.formats import capture_writers as tools
from tests.formats.capture_writers import LEGACY, A, assert_alike, integers

NAMES, COUNT, UNIX = ["rx1", "rx2", "rx10"], 120, 1.7e9
CSI = integers(COUNT, 3, 64)
HEARD = np.random.default_rng(0).random((COUNT, 3)) > 0.15
HEARD[0] = HEARD[~HEARD.any(axis=1)] = True
SECONDS = 0.02 * np.arange(COUNT)


def write(file, at, host=None, boot=0.0, numbers="none", channel=6, csi=CSI):
    """One receiver's log, with the sender's numbers, its own count, or none."""
    file.parent.mkdir(exist_ok=True, parents=True)
    jitter = np.random.default_rng(at).uniform(-0.003, 0.003, COUNT)
    with file.open("w") as log:
        for count, row in enumerate(np.flatnonzero(HEARD[:, at])):
            number = {"none": 0, "own": count, "sender": (row + 40) % 64}[numbers]
            micros = round(1e6 * (boot + SECONDS[row]))
            line = tools.esp32(csi[row, at], micros, number=number, channel=channel).strip()
            stamp = "" if host is None else f",{host + SECONDS[row] + jitter[row]:.6f}"
            log.write(f"{line}{stamp}\n")


def assert_joined(survey, repeats=1):
    assert survey.station.tolist() == NAMES
    heard = np.tile(HEARD, (repeats, 1))
    np.testing.assert_array_equal(survey.csi.any(axis=2), heard)
    assert_alike(survey.csi[heard], np.tile(CSI[..., LEGACY], (repeats, 1, 1))[heard])


@pytest.mark.parametrize(
    "clock",
    [
        lambda at: {"host": UNIX},
        lambda at: {"host": UNIX, "numbers": "own"},
        lambda at: {"boot": 5.0},
        lambda at: {"boot": 700.0 * at, "numbers": "sender"},
        lambda at: {"host": UNIX + 0.3 * at, "numbers": "sender"},
    ],
)
def test_a_walk_is_joined_by_time_or_by_packet_number(tmp_path, clock, caplog):
    for at, name in enumerate(NAMES):
        write(tmp_path / f"walk_{name}.csv", at, **clock(at))
    assert_joined(load_survey(tmp_path, receivers="files"))
    assert caplog.text == ""


@pytest.mark.parametrize("count", [3, 6, 16])
def test_a_few_packets_are_joined_by_their_numbers(count):
    logs = [matching.Log(boot + SECONDS[:count], 40.0 + np.arange(count)) for boot in (0, 700)]
    found = matching.moments(logs, at_one_spot=False)
    assert found.by == {"packet number"}
    assert found.rows.tolist() == [[row, row] for row in range(count)]


@pytest.mark.parametrize(
    ("path", "options"),
    [
        ("{walk}_{name}.csv", {"receivers": NAMES}),
        ("{name}/{walk}.csv", {"receivers": "folders"}),
        ("{name}/{walk}_{at}.csv", {"position_pattern": "{station}/*.csv"}),
        ("{walk}/board{at}.csv", {"receivers": "rx1=board0,rx2=board1,rx10=board2"}),
    ],
)
def test_two_walks_and_one_position_log(tmp_path, path, options):
    for walk in range(2):
        for at, name in enumerate(NAMES):
            file = tmp_path / "logs" / path.format(walk=f"w{walk}", name=name, at=f"{at}")
            write(file, at, host=UNIX + 10 * walk)
    (tmp_path / "log.csv").write_text(
        "time,x,y\n" + "".join(f"{UNIX + t},{t},0\n" for t in range(-1, 14))
    )
    survey = load_survey(tmp_path / "logs", positions=tmp_path / "log.csv", **options)
    assert_joined(survey, 2)
    np.testing.assert_allclose(survey.position[:, 0], np.r_[SECONDS, SECONDS + 10], atol=0.004)


@pytest.mark.parametrize("by_table", [False, True])
def test_files_at_one_spot_need_no_common_clock(tmp_path, by_table):
    rows = ["file,receiver,x,y"]
    for x in range(2):
        for at, name in enumerate(NAMES):
            file = f"{len(rows)}.csv" if by_table else f"{x},3_{name}.csv"
            write(tmp_path / "logs" / file, at, boot=100.0 * at)
            rows.append(f"{file},{name},{x},3")
    (tmp_path / "files.csv").write_text("\n".join(rows))
    options = {"position_pattern": "{x},{y}_{station}.csv"}
    survey = load_survey(
        tmp_path / "logs", **{"positions": tmp_path / "files.csv"} if by_table else options
    )
    assert_joined(survey, 2)
    assert survey.position[::COUNT].tolist() == [[0, 3], [1, 3]]


def test_arrays_of_receivers_with_different_antennas(tmp_path):
    csi, position = integers(COUNT, 5, 8), np.c_[SECONDS, SECONDS**2]
    np.savez(tmp_path / "a.npz", csi=csi[5:, :2], time=UNIX + SECONDS[5:], position=position[5:])
    np.savez(tmp_path / "b.npz", csi=csi[:, 2:], time=UNIX + SECONDS, position=position)
    with pytest.raises(InputError, match="a.npz cover the same moments.*--receivers"):
        load_survey(tmp_path)
    survey = load_survey(tmp_path, receivers="a,b")
    csi[:5, :2] = 0
    np.testing.assert_array_equal(survey.csi, csi)
    np.testing.assert_array_equal(survey.position, position)
    assert "".join(survey.station) == "aabbb"


def test_files_at_the_same_times_raise_a_question(tmp_path, caplog):
    for at, name in enumerate(NAMES):
        write(tmp_path / "dated" / f"{name}.csv", at, host=UNIX)
        write(tmp_path / "boards" / f"{name}.csv", at)
        write(tmp_path / "spots" / f"{at},0.csv", at)
    assert len(load_survey(tmp_path / "spots", position_pattern="{x},{y}.csv")) == HEARD.sum()
    assert len(load_survey(tmp_path / "dated", receivers="one")) == HEARD.sum()
    assert caplog.text == ""
    with pytest.raises(InputError, match="cover the same moments"):
        load_survey(tmp_path / "dated")
    assert len(load_survey(tmp_path / "boards")) == HEARD.sum()
    assert "cover the same moments" in caplog.text


def test_clocks_with_nothing_in_common_are_refused(tmp_path):
    for at, name in enumerate(NAMES):
        write(tmp_path / f"{name}.csv", at, boot=100.0 * at)
    with pytest.raises(InputError, match="times do not overlap"):
        load_survey(tmp_path, receivers="files")


def test_a_model_finds_its_receivers_by_name(tmp_path, caplog):
    for at, name in enumerate(NAMES):
        write(tmp_path / "survey" / f"{name}.csv", at, host=UNIX, channel=1 + 5 * at)
        write(
            tmp_path / "later" / f"{9 - at}_{name.upper()}.log", at, host=UNIX, channel=1 + 5 * at
        )
    survey = load_survey(tmp_path / "survey", receivers="files")
    model = Hints(shape=(3, 51), usual=survey.provenance.reading)
    assert model.usual.channels == (1, 6, 11)
    assert_joined(load(tmp_path / "later", model).survey)
    two = load(str(tmp_path / "later/[79]*"), model).survey
    assert two.csi.any(axis=(0, 2)).tolist() == [True, False, True]
    assert "no file of rx2" in caplog.text
    (tmp_path / "later/8_RX2.log").rename(tmp_path / "later/other.log")
    with pytest.raises(InputError, match="other.log is of none of the receivers rx1, rx2, rx10"):
        load(tmp_path / "later", model)


@pytest.mark.slow
def test_one_command_gives_the_model_of_the_survey_joined_by_hand(tmp_path, capsys):
    position = np.c_[np.cos(SECONDS * 2), np.sin(SECONDS * 3)]
    delays = np.linalg.norm(position[:, None] - [[2, 0], [0, 2], [-2, -2]], axis=-1)[..., None]
    csi = np.round(40 + 30 * np.exp(-0.2j * delays * np.fft.fftfreq(64, 1 / 64)))
    for at, name in enumerate(NAMES):
        write(tmp_path / "logs" / f"{name}.csv", at, boot=50.0 * at, numbers="sender", csi=csi)
    log = np.c_[SECONDS, position]
    np.savetxt(
        tmp_path / "log.csv",
        np.r_[log, log[-1:] + 0.02],
        "%.6f",
        ",",
        header="time,x,y",
        comments="",
    )
    data, run = f"--data={tmp_path / 'logs'}", tmp_path / "run"
    given = ["--receivers=files", f"--positions={tmp_path / 'log.csv'}", "--test_fraction=0"]
    main(["train", data, *given, f"--workdir={run}", "--epochs=2"])
    capsys.readouterr()
    main(["predict", data, f"--model={run / 'model'}", "--out=-", "--columns=time,device"])
    rows = list(csv.DictReader(capsys.readouterr().out.splitlines()))
    assert (list(rows[0])[-2:], rows[0]["device"], len(rows)) == (["time", "device"], A, COUNT)

    scaled = csi[..., LEGACY] / np.sqrt((abs(csi[..., LEGACY]) ** 2).mean(-1, keepdims=True) * 1e5)
    by_hand = csi_jax.Survey(
        scaled * HEARD[..., None],
        position,
        station=NAMES,
        time=SECONDS,
        subcarrier_order="ascending",
    )
    model = csi_jax.fit(by_hand, csi_jax.recipes.Fast(epochs=2))
    found = [[float(row[axis]) for axis in "xy"] for row in rows]
    assert np.median(np.linalg.norm(found - model.locate(by_hand).position, axis=1)) < 0.01
