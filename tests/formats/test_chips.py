"""Newer chips and firmware, PicoScenes and the Atheros CSI Tool."""

import struct

import numpy as np
import pytest

from csi_jax import InputError, load_survey
from csi_jax.formats.load import load
from csi_jax.formats.part import Hints
from csi_jax.survey.provenance import Edition, Reading
from tests import surveys
from tests.formats import capture_writers as tools
from tests.formats.capture_writers import (
    HT20,
    HT40,
    LEGACY,
    VHT80,
    A,
    B,
    assert_alike,
    dbm,
    integers,
)

REAL = surveys.SHARED / "captures"
PILOTS = [7, 21, 34, 48]


def band(used):
    """A channel on 128 bins, by subcarrier, that is empty elsewhere."""
    return integers(128) * np.isin(np.fft.fftfreq(128, 1 / 128), used)


def test_the_c6_has_two_kinds_of_line(read, caplog):
    wide, narrow = band(HT40), band(HT20)
    text = tools.esp32_newer(wide[np.r_[-64:64]]) * 2 + tools.esp32_newer(narrow[np.r_[-32:32]])
    assert_alike(read(text).csi, [wide[HT40]] * 2)
    assert "leaving out 1: 1 of 1x51" in caplog.text
    assert_alike(read(text, shape="1x51").csi, [narrow[LEGACY]])


@pytest.mark.parametrize(
    ("order", "tones"),
    [
        (np.r_[-26:0:2, 2:27:2], np.r_[-26:0:2, 2:27:2]),
        (np.r_[1:27, -26:0], LEGACY),
        (np.r_[-26:27], LEGACY),
        (np.r_[-28:29, -28:29], HT20),
        (np.r_[0:59, -58:0, 0:59, -58:0], HT40),
    ],
)
def test_lists_of_52_104_106_228_and_468_numbers(read, order, tones):
    channel = band(np.r_[tones, 1])
    assert_alike(read(tools.esp32_newer(channel[order])).csi, [channel[tones]])


def test_the_raw_twelve_bits_of_the_c5(read):
    channel = integers(26) * 17
    words = np.c_[channel.imag, channel.real].astype(int).ravel() % 4096
    pairs = (words % 256).astype(np.int8) * 1j + words // 256
    assert_alike(read(tools.esp32_newer(np.r_[pairs, 0])).csi, [channel])


def test_a_list_of_unknown_length_is_refused_by_name(read):
    with pytest.raises(InputError, match="unknown: 1 with lists of 300 numbers"):
        read(tools.esp32_newer(integers(150)))


@pytest.mark.parametrize(("bins", "first", "tones"), [(64, 28, HT20), (256, 0, VHT80)])
def test_a_status_word_is_no_channel(read, tmp_path, bins, first, tones):
    csi = integers(bins)
    csi[first : first + 3] = 10277, -11776 - 32640j, 1152
    survey = read(tools.pcap([tools.nexmon(csi, rssi=-60)]))
    assert_alike(survey.csi, [csi[tones] * (tones != (first or 2))])
    np.testing.assert_allclose(dbm(survey), -60, atol=1e-3)
    earlier = load(tmp_path / "capture.bin", Hints(usual=Reading(edition=Edition.FIRST_CHIPS)))
    assert_alike(earlier.survey.csi, [csi[tones]])


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("mark", [b"", b"\xff"])
@pytest.mark.parametrize("shape", [(3, 2, 56), (2, 1, 114), (1, 1, 56)])
def test_atheros(read, order, mark, shape, caplog):
    csi = integers(2, *shape) * 5
    given = [(csi[0], 2**32 - 10**5), (None, 0), (csi[1], 4 * 10**5)]
    survey = read(mark + b"".join(tools.atheros(*own, order=order) for own in given))
    assert_alike(survey.csi, csi)
    np.testing.assert_allclose([*dbm(survey), *np.diff(survey.time)], [-50, -50, 0.5], atol=1e-3)
    assert (survey.provenance.reading, caplog.text) == (Reading(senders=(A,), channels=(6,)), "")


@pytest.mark.parametrize(
    "versions", [(1, 1, 1), (1, 2, 2), (1, 3, 3), (2, 4, 4), (2, 5, 6), (2, 6, 7)]
)
@pytest.mark.parametrize("device", [0x2100, 0x9300])
def test_picoscenes_in_each_version(read, versions, device):
    csi = integers(2, 2, 2, 56)
    frames = [
        tools.picoscenes(h, 10**6 * (at + 1), device, versions, B) for at, h in enumerate(csi)
    ]
    survey = read(b"".join(frames))
    assert_alike(survey.csi, csi if device == 0x9300 else np.delete(csi, PILOTS, axis=-1))
    np.testing.assert_allclose(dbm(survey), -50, atol=1e-3)
    assert (survey.time - 1.7e9 * (versions[1] >= 4)).tolist() == [1, 2]
    assert survey.provenance.reading == Reading(senders=(B,), channels=(6,))


@pytest.mark.parametrize("is_newer", [False, True])
def test_picoscenes_with_a_software_radio(read, is_newer):
    csi = integers(2, 1, 56)
    matrix = b"BBv1\3" + struct.pack("<3I", 56, 1, 2)
    if is_newer:
        body = matrix + b"CF\x20C" + csi.astype("<c8").tobytes()
    else:
        body = HT20.astype("<i2").tobytes() + matrix + b"CD\x40R" + csi.T.astype("<c16").tobytes()
    frame = tools.picoscenes(csi, device=0x1234, versions=(2, 4, 7 if is_newer else 4), body=body)
    assert_alike(read(frame).csi, [csi])


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"versions": (3, 3, 4)}, "version 3 of PicoScenes' frame"),
        ({"versions": (2, 7, 4)}, "version 7 of PicoScenes' RxSBasic segment"),
        ({"versions": (2, 3, 8)}, "version 8 of PicoScenes' CSI segment"),
        ({"device": 0x4321}, "unknown: 1 with device 0x4321"),
    ],
)
def test_picoscenes_of_an_unknown_version_is_refused_by_name(read, options, text):
    with pytest.raises(InputError, match=text):
        read(tools.picoscenes(integers(2, 1, 56), **options))


@surveys.needs_shared
@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("esp32/c6_ht40.csv", (1, 1, 114)),
        ("esp32/c5_ht40.csv", (1, 1, 114)),
        ("esp32/esp_radar.csv", (99, 1, 51)),
    ],
)
def test_real_lines_are_smooth(name, shape, caplog):
    csi = abs(load_survey(REAL / name).csi)
    assert (csi.shape, caplog.text) == (shape, "")
    assert abs(np.diff(csi)).mean() < 0.1 * csi.mean()


@surveys.needs_shared
def test_a_real_status_word():
    power = (abs(load_survey(REAL / "nexmon/status_word_43455c0.pcap").csi) ** 2).sum(axis=(0, 1))
    assert power[-1] == 0 and power.max() < 0.05 * power.sum()


@surveys.needs_shared
def test_a_real_atheros_file_against_csiread():
    peer = pytest.importorskip("csiread").Atheros(
        str(REAL / "atheros/ath_csi_1.dat"), 3, 2, if_report=False
    )
    peer.read()
    survey = load_survey(peer.file)
    # The tool's own readers have the chains within each stream; csiread takes them the other way.
    assert_alike(survey.csi, peer.csi.reshape(-1, 56, 2, 3).transpose(0, 3, 2, 1))
    np.testing.assert_allclose(survey.time, peer.timestamp / 1e6)


@surveys.needs_shared
@pytest.mark.parametrize(("name", "count"), [("ax200", 56), ("iwl5300", 30)])
def test_real_picoscenes_files_against_csiread(name, count):
    file = REAL / f"picoscenes/{name}_example.csi"
    peer = pytest.importorskip("csiread").Picoscenes(str(file), {"CSI": (count, 2, 2)}, False)
    peer.read()
    survey, info = load_survey(file), peer.raw["CSI"]["Info"]
    sender = np.frombuffer(tools.octets(survey.provenance.reading.senders[0]), np.uint8)
    rows = (peer.raw["StandardHeader"]["Addr2"] == sender).all(axis=1)
    rows &= (info["NumTones"] == count) & (info["NumTx"] == 1) & (info["NumRx"] == 2)
    if name == "iwl5300":
        rows &= info["ANTSEL"] == 18
    wanted = peer.raw["CSI"]["CSI"][rows, :, :, 0].swapaxes(1, 2)
    if count == 56:  # csiread has the real part first, and drops the later pilots' neighbours
        same = np.delete(np.arange(52), [20, 32, 33, 44, 45, 46, 47])
        assert_alike(survey.csi[:, 0, same], 1j * wanted[:, 0, same].conj())
        same = np.r_[:5, 7:20]  # in the second chain it drops others
        assert_alike(survey.csi[:, 1, same], 1j * wanted[:, 1, same].conj())
        assert abs(np.diff(abs(survey.csi))).max(axis=2).mean() < 0.2 * abs(survey.csi).mean()
    else:  # it leaves the chains as they came, here C before A
        assert_alike(survey.csi, wanted[:, ::-1])
    np.testing.assert_allclose(dbm(survey), peer.raw["RxSBasic"]["RSSI"][rows], atol=1e-3)
    assert 1e-4 < np.median(np.diff(survey.time)) < 0.1
