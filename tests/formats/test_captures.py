import csv
import io

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from csi_jax import InputError, load_survey
from csi_jax.formats.captures import TOOLS, packets, tool_of
from csi_jax.formats.captures.parser import Wanted
from csi_jax.formats.load import load
from csi_jax.formats.part import Hints
from csi_jax.survey.provenance import Reading
from tests import surveys
from tests.formats import capture_writers as tools
from tests.formats.capture_writers import (
    HT20,
    HT40,
    LEGACY,
    VHT80,
    A,
    B,
    C,
    assert_alike,
    dbm,
    integers,
)

REAL = surveys.SHARED / "captures"
# Three packets from each tool, as separate records.
RECORDS = {
    "Intel 5300": [tools.intel(h, at) for at, h in enumerate(integers(3, 3, 2, 30))],
    "FeitCSI": [tools.feitcsi(h, at) for at, h in enumerate(integers(3, 2, 1, 56))],
    "Atheros": [tools.atheros(h, at) for at, h in enumerate(integers(3, 3, 2, 56))],
    "PicoScenes": [tools.picoscenes(h, at + 1) for at, h in enumerate(integers(3, 2, 1, 56))],
    "ESP32": [tools.esp32(h, at).encode() for at, h in enumerate(integers(3, 64))],
}
FILES = {name: b"".join(records) for name, records in RECORDS.items()}
FILES["Nexmon"] = tools.pcap([tools.nexmon(h, at) for at, h in enumerate(integers(3, 64))])


@pytest.mark.parametrize("shape", [(1, 1), (2, 1), (3, 2), (3, 3)])
def test_intel_values_power_and_a_clock_that_wraps(read, shape):
    csi = integers(2, *shape, 30)
    survey = read(tools.intel(csi[0], 2**32 - 500_000) + tools.intel(csi[1], 500_000, (30, 30, 0)))
    assert_alike(survey.csi, csi)
    np.testing.assert_allclose(dbm(survey), [-34, -44 + 3.0103], atol=1e-3)
    assert (np.diff(survey.time).round(6), survey.subcarrier_order) == (1, "ascending")


def test_intel_chains_go_to_their_antennas_and_frames_name_the_sender(read):
    csi = integers(3, 1, 30)
    turned = tools.intel(csi[[2, 0, 1]], antennas=(2, 0, 1), sender=A)
    survey = read(turned + tools.intel(-csi, sender=B) + tools.intel(csi, sender=A))
    assert_alike(survey.csi, [csi, csi])


@pytest.mark.parametrize(
    "container", [tools.pcap, tools.pcapng, lambda frames: tools.pcap(frames, ">")]
)
@pytest.mark.parametrize(("bins", "tones"), [(64, HT20), (128, HT40), (256, VHT80)])
def test_nexmon_joins_cores_and_streams_and_leaves_out_the_guards(read, container, bins, tones):
    csi, links = integers(2, 4, bins), [(0, 0), (1, 0), (0, 1), (1, 1)]
    frames = [
        tools.nexmon(csi[at, 2 * core + stream], 0, core, stream, rssi=-60 - at)
        for at in range(2)
        for core, stream in links
    ]
    survey = read(container([b"\xff" * 60, *frames]))
    assert_alike(survey.csi, csi[..., tones])
    np.testing.assert_allclose(dbm(survey), [-60, -61], atol=1e-3)
    assert survey.time.tolist() == [0.25, 1.25]


@pytest.mark.parametrize(("bits", "chips"), [((9, 5), (0xDEAD, 7)), ((12, 6), (0x6A, 7))])
def test_nexmon_packed_floats(read, bits, chips):
    part, exponent = bits
    word = (2 ** (part - 1) + 3) << (part + exponent) | 5 << exponent | (2**exponent - 2)
    for chip in chips:
        survey = read(tools.pcap([tools.nexmon(np.full(64, word, "<u4"), chip=chip)]))
        assert set(survey.csi.ravel()) == {(-3 + 5j) / 4}


def test_feitcsi_leaves_out_the_pilots(read):
    csi = integers(2, 2, 2, 56)
    csi[..., [7, 21, 34, 48]] = 0
    survey = read(tools.feitcsi(csi[0], 10**6) + tools.feitcsi(csi[1], 3 * 10**6, (50, 0)))
    assert_alike(survey.csi, np.delete(csi, [7, 21, 34, 48], axis=-1))
    np.testing.assert_allclose(dbm(survey), [-40 + 3.0103, -50], atol=1e-3)
    assert survey.time.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("secondary", "fields", "tones"),
    [
        (0, [np.r_[0:32, -32:0]], LEGACY),
        (1, [np.r_[-32:32]], LEGACY),
        (2, [np.r_[-32:32]], LEGACY),
        (0, [np.r_[0:32, -32:0]] * 2, HT20),
        (0, [np.r_[0:32, -32:0]] * 3, HT20),
        (1, [np.r_[-32:32], np.r_[-30:32], np.r_[-30:32]], HT20),
        (2, [np.r_[-32:32], np.r_[-32:31], np.r_[-32:31]], HT20),
        (2, [np.r_[-32:32], np.r_[0:64, -64:0]], HT40),
        (1, [np.r_[-32:32], *[np.r_[0:61, -60:0]] * 2], HT40),
    ],
)
def test_esp32_layouts(read, secondary, fields, tones):
    channel = integers(128)
    values = channel[np.concatenate(fields)]
    values[:2] = 101 - 48j
    line = tools.esp32(values, 5 * 10**5, secondary=secondary)
    survey = read(line)
    assert_alike(survey.csi, [channel[tones]])
    assert (dbm(survey).round(3), survey.time) == (-50, 0.5)
    assert_alike(read(line, shape="1x51").csi, [channel[LEGACY]])


@pytest.mark.parametrize("order", [np.r_[-58:59], np.r_[0:59, -58:0]])
def test_a_newer_esp32_without_a_header(read, order):
    channel = integers(128) * (abs(np.fft.fftfreq(128, 1 / 128)) > 1)
    listed = tools.esp32(channel[order]).partition('"')[2]
    survey = read(f'CSI_DATA,0,{A},-55,11,159,19,40,8,837230,44,0,234,0,"{listed}')
    assert_alike(survey.csi, [channel[HT40]])


@pytest.mark.parametrize("cell", ["x", "1-2", "1.5", "²", "", "1 2", "0x10", "--1"])
def test_a_line_with_a_garbled_number_is_left_out(read, cell, caplog):
    line = tools.esp32(np.r_[77 + 77j, integers(127)])
    assert len(read(line + line.replace("[77,77,", f"[77,{cell},"))) == 1
    assert "1 cut or garbled" in caplog.text


def resaved(text, delimiter=",", quoting=csv.QUOTE_MINIMAL, extra=(), step=1):
    out = io.StringIO()
    rows = (row[::step] + list(extra) for row in csv.reader(text.splitlines()))
    csv.writer(out, delimiter=delimiter, quoting=quoting).writerows(rows)
    return out.getvalue()


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-16"),
        lambda text: resaved(text, ";").encode("utf-8-sig"),
        lambda text: resaved(text, "\t", extra=["", ""]),
        lambda text: resaved(text, quoting=csv.QUOTE_ALL),
        lambda text: text.replace('"', "").replace(",", ";").upper(),
        lambda text: "I (310) wifi: mode : sta\r\n\xff\n" + text.replace("CSI_", "[12:00:01] CSI_"),
        lambda text: text.partition("\n")[2],
        lambda text: resaved(text, ";", step=-1),
    ],
)
def test_an_esp32_log_that_was_saved_again(read, save, caplog):
    text = tools.ESP32_HEADER + FILES["ESP32"].decode()
    wanted, found = read(text), read(save(text))
    np.testing.assert_array_equal(found.csi, wanted.csi)
    np.testing.assert_array_equal(found.time, wanted.time)
    assert caplog.text == ""


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("lost", [3, 100, -1])
def test_a_capture_cut_in_its_last_packet(read, name, lost, caplog):
    whole = read(FILES[name])
    assert (len(whole), caplog.text) == (3, "")
    end = -lost if lost > 0 else -(len(FILES[name]) // 3) + 18
    np.testing.assert_array_equal(read(FILES[name][:end]).csi, whole.csi[:2])
    assert "1 cut or garbled packet(s) in" in caplog.text


@pytest.mark.parametrize("name", RECORDS)
def test_a_cut_packet_with_others_after_it(read, name, caplog):
    first, second, third = RECORDS[name]
    np.testing.assert_array_equal(
        read(first + second[:-77] + third).csi, read(FILES[name]).csi[::2]
    )
    assert "1 cut or garbled" in caplog.text


def test_a_cut_intel_packet_gives_its_sender_to_no_other():
    records = [tools.intel(integers(3, 1, 30), at, sender=s) for at, s in enumerate([A, B, C])]
    (found,) = TOOLS["Intel 5300"]().feed(records[0][:-77] + records[1] + records[2], True).kinds
    assert found.stamps.sender.tolist() == ["", C]


STREAMS = FILES | {
    "pcapng": tools.pcapng([tools.nexmon(h, at) for at, h in enumerate(integers(3, 64))]),
    "cores": tools.pcap([tools.nexmon(h, n // 2, n % 2) for n, h in enumerate(integers(6, 64))]),
    "frames first": b"".join(tools.intel(integers(3, 1, 30), sender=s) for s in (A, B, A)),
    "frames after": b"".join(
        (record := tools.intel(integers(3, 1, 30), sender=s))[31:] + record[:31] for s in (A, B, A)
    ),
    "UTF-16": (tools.ESP32_HEADER + FILES["ESP32"].decode()).encode("utf-16"),
}


@pytest.mark.parametrize("name", STREAMS)
@pytest.mark.parametrize("size", [1, 7, 300])
def test_bytes_in_pieces_give_the_packets_of_the_whole_file(name, size):
    data = STREAMS[name]
    tool = TOOLS[tool_of(data)]
    csi, stamps = packets.merged(tool().feed(data, is_last=True).kinds)
    parser = tool(Wanted(csi.shape[1:]))
    found = [parser.feed(data[at : at + size]) for at in range(0, len(data), size)]
    pieces = [packets.merged(capture.kinds) for capture in found if capture.kinds]
    assert (len(csi), sum(capture.broken for capture in found)) == (3, 0)
    np.testing.assert_array_equal(np.concatenate([own for own, _ in pieces]), csi)
    for field in ("time", "sender", "number"):
        joined = np.concatenate([getattr(own, field) for _, own in pieces])
        np.testing.assert_array_equal(joined, getattr(stamps, field))


@pytest.mark.parametrize("name", FILES)
def test_packets_are_found_again_after_garbage(name):
    garbage = np.random.default_rng(0).bytes(700) + b"\n"
    again = FILES[name][24 * (name == "Nexmon") :]
    data, parser = FILES[name] + garbage + again, TOOLS[name]()
    found = [parser.feed(data[at : at + 100]) for at in range(0, len(data), 100)]
    found.append(parser.feed(b"", is_last=True))
    assert sum(len(kind.csi) for capture in found for kind in capture.kinds) == 6


def test_one_of_several_shapes_is_chosen(read, tmp_path, caplog):
    content = b"".join(tools.intel(integers(3, streams, 30)) for streams in (1, 2, 2, 2, 3, 1))
    assert read(content).csi.shape == (3, 6, 30)
    assert all(text in caplog.text for text in ("leaving out 3: 2 of 3x30", "--shape chooses"))
    assert read(content, shape=(9, 30)).csi.shape == (1, 9, 30)
    assert load(tmp_path / "capture.bin", Hints(shape=(3, 30))).survey.csi.shape == (2, 3, 30)
    with pytest.raises(InputError, match="capture.bin: no packet has --shape=2x30: there are 3x30"):
        read(content, shape="2x30")


def test_several_senders_are_chosen_or_become_stations(read, tmp_path, caplog):
    csi = integers(7, 64)
    senders, seconds = [B, A, B, B, A, B, C], [0, 0.1, 0.2, 0.4, 0.5, 9, 9.1]
    text = "".join(map(tools.esp32, csi, np.int64(np.multiply(seconds, 1e6)), [-50] * 7, senders))
    assert_alike(read(text).csi, csi[[0, 2, 3, 5]][:, LEGACY])
    assert f"leaving out 3 from {A} (2), {C} (1). --sender" in caplog.text
    assert_alike(read(text, sender=A.upper().replace(":", "-")).csi, csi[[1, 4]][:, LEGACY])

    both = read(text, sender=[A, B])
    assert (both.station.tolist(), both.time.tolist()) == ([A, B], [0.1, 0.2, 0.5, 9])
    assert_alike(both.csi[:3, 0], csi[[1, 1, 4]][:, LEGACY])
    assert not both.csi[3, 0].any()
    assert read(text, sender="all").station.tolist() == [A, B, C]
    model = Hints(shape=(2, 51), usual=Reading(senders=(A, B)))
    np.testing.assert_array_equal(load(tmp_path / "capture.bin", model).survey.csi, both.csi)
    with pytest.raises(InputError, match=f"--sender=00:11 must be all, or some of {B}"):
        read(text, sender="00:11")


def test_the_kind_is_chosen_over_all_files(tmp_path, caplog):
    for name, senders in {"a": [A, A, B], "b": [B, B], "c": [A], "d": [B]}.items():
        lines = (tools.esp32(integers(64), sender=sender) for sender in senders)
        (tmp_path / f"{name}.log").write_text("".join(lines))
    (tmp_path / "e.log").write_text("rst:0x1 (POWERON_RESET)")
    assert load_survey(tmp_path).group.tolist() == [0, 1, 1, 2]
    assert all(name in caplog.text for name in ("c.log", "e.log"))


def test_a_capture_without_csi_is_refused(read):
    with pytest.raises(InputError, match="capture.bin: it has no whole Nexmon packet"):
        read(tools.pcap([bytes(80)]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [*FILES, "pcapng"])
@settings(max_examples=150)
@given(st.lists(st.tuples(st.floats(0, 1), st.integers(0, 9), st.binary(max_size=6)), max_size=4))
def test_damage_gives_packets_or_an_input_error(name, edits):
    data = FILES.get(name) or tools.pcapng([tools.nexmon(integers(64))] * 2)
    for share, removed, added in edits:
        at = int(share**3 * len(data))
        data = data[:at] + added + data[at + removed :]
    tool = TOOLS.get(name, TOOLS["Nexmon"])
    try:
        kinds = tool().feed(data, is_last=True).kinds if tool.recognises(data) else []
    except InputError as error:
        assert "link type" in str(error) or "version" in str(error)
    else:
        assert all(len(k.csi) == len(k.stamps.time) == len(k.stamps.sender) > 0 for k in kinds)
        assert all(np.isfinite(k.csi).all() for k in kinds)


@surveys.needs_shared
@pytest.mark.parametrize(("streams", "rows"), [(1, np.s_[:10]), (2, np.s_[10:19]), (3, np.s_[19:])])
def test_a_real_intel_file_against_matlab(streams, rows):
    stored = scipy.io.loadmat(REAL / "intel5300/log.all_csi.6.7.6.mat")["csi_scaled"][rows, 0]
    wanted = [h.reshape(streams, 3, 30).swapaxes(0, 1) for h in stored]
    survey = load_survey(REAL / "intel5300/log.all_csi.6.7.6.dat", shape=(3 * streams, 30))
    assert_alike(survey.csi, wanted)


@surveys.needs_shared
@pytest.mark.parametrize(("chip", "shape"), [("4358", (1, 4, 242)), ("4366c0", (293, 1, 242))])
def test_real_nexmon_files_against_matlab(chip, shape):
    wanted = scipy.io.loadmat(REAL / f"nexmon/example_{chip}.mat")["csi_buff"]
    survey = load_survey(REAL / f"nexmon/example_{chip}.pcap")
    assert survey.csi.shape == shape
    assert_alike(survey.csi, wanted[:, VHT80], atol=3e-4)  # MATLAB's are cut to 11 bits


@surveys.needs_shared
def test_real_files_against_csiread():
    csiread = pytest.importorskip("csiread")
    intel = csiread.Intel(str(REAL / "intel5300/sample_0x1_ap.dat"), 3, 2, if_report=False)
    nexmon = csiread.Nexmon(str(REAL / "nexmon/example_43455c0.pcap"), "43455c0", 80, False)
    esp32 = csiread.ESP32(str(REAL / "esp32/example_csi.csv"), if_report=False)
    for peer in (intel, nexmon, esp32):
        peer.read()
    ours = [load_survey(peer.file) for peer in (intel, nexmon, esp32)]
    assert_alike(ours[0].csi, np.moveaxis(intel.csi, 1, -1))
    np.testing.assert_allclose(dbm(ours[0]), intel.get_total_rss(), atol=1e-3)
    np.testing.assert_allclose(ours[0].time, intel.timestamp_low / 1e6)
    assert_alike(ours[1].csi, nexmon.csi[:, VHT80] * (VHT80 != 2))  # which holds a status word
    np.testing.assert_allclose(ours[1].time, nexmon.sec + nexmon.usec / 1e6, rtol=1e-15)
    assert_alike(ours[2].csi, esp32.csi[:, 32 + LEGACY])
    np.testing.assert_allclose(dbm(ours[2]), esp32.rssi, atol=1e-3)


@surveys.needs_shared
@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("feitcsi/HT20_2452.csi", (48, 2, 52)),
        ("feitcsi/VHT80_5500.csi", (40, 2, 234)),
        ("esp32/example_data.csv", (60, 1, 51)),
    ],
)
def test_real_files_without_a_reference_are_smooth_and_in_order(name, shape, caplog):
    survey = load_survey(REAL / name)
    assert (survey.csi.shape, caplog.text) == (shape, "")
    assert abs(np.diff(abs(survey.csi))).mean() < 0.2 * abs(survey.csi).mean()
    assert 1e-3 < np.median(np.diff(survey.time)) < 0.1
