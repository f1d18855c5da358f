"""Newer chips and firmware, PicoScenes and the Atheros CSI Tool."""

import csv
import io
import struct

import numpy as np
import pytest

from csi_jax import InputError, load_survey
from csi_jax.formats.captures import TOOLS, selection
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
    assert "leaving out 1: 1 of 1x56" in caplog.text
    assert_alike(read(text, shape="1x56").csi, [narrow[HT20]])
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


def smooth(used, seed=0):
    """Likewise, of two paths."""
    delays = np.random.default_rng(seed).uniform(0, 0.03, 2)
    tones = np.fft.fftfreq(128, 1 / 128)
    return (np.exp(-2j * np.pi * np.outer(tones, delays)) @ [70, 40j]).round() * np.isin(
        tones, used
    )


def of_earlier_model(tmp_path):
    hints = Hints(usual=Reading(edition=Edition.FIRST_LAYOUTS))
    return load(tmp_path / "capture.bin", hints).survey


UP, FROM_ONE = np.r_[-26:0, 1:27], np.r_[1:27, -26:0]


@pytest.mark.parametrize("cells", [{"length": 0}, {"secondary": 1}, {"secondary": 2}])
def test_esp_radar_ascends_where_its_cells_say_so(read, tmp_path, cells, caplog):
    channel = band(UP)
    survey = read(tools.esp_radar(channel[UP], **cells))
    assert_alike(survey.csi, [channel[LEGACY]])
    assert (survey.subcarrier_order, caplog.text) == ("ascending", "")
    assert_alike(of_earlier_model(tmp_path).csi, [channel[np.r_[1:27, -25:0]]])


@pytest.mark.parametrize("order", [UP, FROM_ONE])
@pytest.mark.parametrize("channel", [smooth(UP), smooth(UP, 1), band(LEGACY)])
def test_esp_radars_order_shows_in_a_smooth_channel_or_a_blank(read, order, channel, caplog):
    assert_alike(read(tools.esp_radar(channel[order])).csi, [channel[LEGACY]])
    assert caplog.text == ""


def test_an_order_that_no_line_shows_gets_a_question(read, caplog):
    channel = band(UP)
    text = tools.esp_radar(channel[UP])
    assert read(text).subcarrier_order is None
    assert "--subcarrier_order" in caplog.text
    survey = read(text, subcarrier_order="fft")
    assert survey.subcarrier_order == "fft"
    assert_alike(np.fft.fftshift(survey.csi, -1), [channel[UP[1:]]])


def test_a_stream_keeps_the_order_that_it_has_shown():
    parser, channel = TOOLS["ESP32"](), band(UP)
    parser.feed(tools.esp_radar(smooth(UP)[UP]).encode())
    assert_alike(parser.feed(tools.esp_radar(channel[UP]).encode()).kinds[0].csi, [channel[LEGACY]])


@pytest.mark.parametrize(
    ("fields", "cells", "tones"),
    [
        ([HT20], {}, HT20),
        ([HT20, HT20], {}, HT20),
        ([HT40, HT40], {"is_wide": 1}, HT40),
        ([UP, HT20], {}, HT20),
        ([UP, HT20, HT20], {}, HT20),
        ([FROM_ONE, np.roll(HT20, 28)], {"length": 14}, HT20),
        ([UP, np.r_[-58:-2, 2:58]], {"is_wide": 1}, LEGACY),
    ],
)
def test_esp_radars_longer_lists(read, tmp_path, fields, cells, tones):
    channel = smooth(np.r_[-58:59])
    text = tools.esp_radar(channel[np.concatenate(fields)], **{"length": 0} | cells)
    assert_alike(read(text).csi, [channel[tones]])
    with pytest.raises(InputError, match="unknown: 1 with lists of"):
        of_earlier_model(tmp_path)


@pytest.mark.parametrize(
    ("write", "order", "tones", "earlier"),
    [
        (tools.esp32_newer, np.r_[-64:64, -64:64], HT40, 242),
        (tools.esp32_newer, np.r_[-32:32], HT20, 51),
        (tools.esp32_newer, np.r_[-32:32, -32:32], HT20, 56),
        (tools.esp32_newer, np.r_[-32:32], LEGACY, 51),
        (tools.esp_radar, HT40, HT40, 56),
    ],
)
def test_zeros_tell_layouts_of_one_length_apart(read, tmp_path, write, order, tones, earlier):
    channel = band(np.r_[tones, 1] if tones is LEGACY else tones)
    assert_alike(read(write(channel[order])).csi, [channel[tones]])
    assert of_earlier_model(tmp_path).csi.shape == (1, 1, earlier)


def test_the_c6_mixes_ht40_under_stbc_with_802_11ax(read):
    wide, he = band(HT40), integers(256) * np.isin(np.r_[-128:128], VHT80)
    text = tools.esp32_newer(wide[np.r_[-64:64, -64:64]]) + tools.esp32_newer(he)
    assert_alike(read(text, shape="1x114").csi, [wide[HT40]])
    assert_alike(read(text, shape="1x242").csi, [he[VHT80 + 128]])


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("place", [0, 3, 25])
@pytest.mark.parametrize("step", [1, -1])
def test_added_columns_stay_with_their_packets(tmp_path, delimiter, place, step):
    lines = (tools.esp32(integers(64), n, sender=s) for n, s in enumerate([A, B, A, A, A]))
    added = [["x", "Room [m]"], *([f"{n},5", f"hall [{n}]"] for n in range(5))]
    rows = [*csv.reader([tools.ESP32_HEADER, *lines])]
    rows[4][3] = "garbled"
    csv.writer(out := io.StringIO(), delimiter=delimiter).writerows(
        (row[:place] + own + row[place:])[::step] for row, own in zip(rows, added, strict=True)
    )
    (file := tmp_path / "a.csv").write_text(out.getvalue())

    def cells(**hints):
        (part,) = selection.read({file: "ESP32"}, Hints(**hints)).values()
        return {name: own.tolist() for name, own in part.cells.items()}

    assert cells() == {"x": ["0,5", "2,5", "4,5"], "Room [m]": ["hall [0]", "hall [2]", "hall [4]"]}
    assert cells(sender=f"{A},{B}")["x"] == ["1,5", "2,5", "4,5"]  # of each round's last packet


@surveys.needs_shared
def test_a_tools_own_columns_are_not_added_ones():
    files = (REAL / "esp32").iterdir()
    assert all(selection.read({file: "ESP32"}, Hints())[file].cells is None for file in files)


@pytest.mark.parametrize("padding", [[0], []])  # which esp-radar leaves out
def test_the_raw_twelve_bits_of_the_c5(read, padding):
    channel = integers(26) * 17
    words = np.c_[channel.imag, channel.real].astype(int).ravel() % 4096
    pairs = (words % 256).astype(np.int8) * 1j + words // 256
    assert_alike(read(tools.esp32_newer(np.r_[pairs, padding])).csi, [channel])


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
