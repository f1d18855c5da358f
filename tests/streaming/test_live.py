"""`live` from each kind of source, and through each kind of fault."""

import contextlib
import io
import json
import logging
import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import pytest

import csi_jax
from csi_jax import InputError, Survey
from csi_jax.positioner.positioner import locator_of
from csi_jax.streaming import inbox, recording, session
from csi_jax.tracking import fleet
from tests import surveys
from tests.formats import capture_writers as tools
from tests.formats.capture_writers import A, B
from tests.streaming import radio
from tests.streaming.radio import assert_tracked, take

pytestmark = pytest.mark.slow

LINES = radio.walk()


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


def test_each_sender_gets_the_track_of_predict(board_model, stored, caplog):
    fixes = list(csi_jax.live(board_model, io.BytesIO(b"".join(LINES))))
    assert [fix.device for fix in fixes] == [A, B] * 40
    assert warnings(caplog) == []
    assert_tracked(fixes, board_model, stored(LINES))


def test_a_pipe_is_answered_packet_by_packet(board_model, stored):
    reading, writing = os.pipe()
    with os.fdopen(reading, "rb") as source, os.fdopen(writing, "wb", buffering=0) as radio_end:
        fixes, found = csi_jax.live(board_model, source), []
        for line in LINES:
            radio_end.write(line[:50])
            radio_end.write(line[50:])
            found += take(fixes, 1)
        radio_end.close()
        assert list(fixes) == []
    assert_tracked(found, board_model, stored(LINES))


def test_the_rate_thins_the_fixes_but_not_the_track(board_model):
    every = list(csi_jax.live(board_model, io.BytesIO(b"".join(LINES))))
    some = list(csi_jax.live(board_model, io.BytesIO(b"".join(LINES)), rate=2, sender=A.upper()))
    np.testing.assert_allclose(
        [fix[2:5] for fix in some], [fix[2:5] for fix in every[::10]], atol=0.02
    )


def test_each_fault_gets_one_line_and_it_carries_on(board_model, stored, caplog):
    faults = [
        b"\xff\x00 garbage\n",
        LINES[0][:90] + b"\n",
        tools.esp32_newer(tools.integers(57)).encode(),
    ]
    faults.append(radio.walk(1, [A], channel=11)[0])
    again = radio.walk(start=0.2)
    data = b"".join([b"boot\n", *LINES[:1], *faults * 20, *LINES[1:], *again, *again])
    fixes = list(csi_jax.live(board_model, io.BytesIO(data)))
    for text in ("cut or garbled", "packets of 1x56", "Wi-Fi channel 11", "has gone back"):
        assert sum(text in line for line in warnings(caplog)) == 1
    assert len(warnings(caplog)) == 4
    assert_tracked(fixes, board_model, stored(LINES + again + again))


@pytest.mark.parametrize("rotation", ["renamed", "emptied", "written anew"])
def test_a_file_that_grows_and_is_rotated(board_model, stored, tmp_path, rotation):
    file = tmp_path / "log.csv"
    file.write_bytes(b"".join(LINES[:10]))
    with contextlib.closing(csi_jax.live(board_model, file)) as fixes:
        found = take(fixes, 10)
        with file.open("ab") as log:
            log.write(b"".join(LINES[10:20]))
        found += take(fixes, 10)
        if rotation == "renamed":
            file.rename(tmp_path / "log.1")
        end = 25 if rotation == "emptied" else 80
        file.write_bytes(b"".join(LINES[20:end]))
        found += take(fixes, end - 20)
    assert_tracked(found, board_model, stored(LINES[:end]))


def test_a_serial_port_that_is_unplugged_and_silent(board_model, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(session, "_SILENT_SECONDS", 0.5)
    link = tmp_path / "ttyUSB0"

    def plug():
        board, port = os.openpty()
        link.unlink(missing_ok=True)
        link.symlink_to(os.ttyname(port))
        return board, port

    board, port = plug()
    with contextlib.closing(csi_jax.live(board_model, str(link))) as fixes:
        os.write(board, b"".join(LINES[:3]))
        assert len(take(fixes, 3)) == 3
        link.unlink()
        os.close(board)
        os.close(port)

        def replug():
            while not any("is silent" in line for line in warnings(caplog)):
                time.sleep(0.05)
            board, _ = plug()
            for line in LINES[3:]:
                os.write(board, line)
                time.sleep(0.05)

        threading.Thread(target=replug, daemon=True).start()
        assert take(fixes, 1)[0].time > 5.1
    assert [sum(text in line for line in warnings(caplog)) for text in ("unplugged", "silent")] == [
        1,
        1,
    ]


def test_nexmons_datagrams_are_followed_and_recorded(tmp_path, monkeypatch):
    def frames(position):
        return [tools.nexmon(h, at, rssi=-50) for at, h in enumerate(radio.heard(position))]

    position = surveys.field().position
    (tmp_path / "survey.pcap").write_bytes(tools.pcap(frames(position)))
    model = csi_jax.fit(
        Survey(csi_jax.load_survey(tmp_path / "survey.pcap").csi, position), surveys.FAST
    )
    monkeypatch.setattr(recording, "_FILE_BYTES", 5000)
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.bind(("127.0.0.1", 0))
        address = sender.getsockname()
    fixes, found = csi_jax.live(model, f"udp://:{address[1]}", record=tmp_path / "raw"), []
    with contextlib.closing(fixes), socket.socket(type=socket.SOCK_DGRAM) as sender:
        for frame in frames(np.linspace([20, 20], [21, 21], 30)):
            sender.sendto(b"garbage", address)
            sender.sendto(frame[42:], address)
            found += take(fixes, 1)
    survey = csi_jax.load_survey(tmp_path / "raw")
    assert len(survey.provenance.files) > 1
    order = np.argsort(survey.time)
    assert_tracked(found, model, Survey(survey.csi[order], time=survey.time[order]))


def test_datagrams_are_dropped_oldest_first_and_a_pipe_waits():
    box = inbox.Inbox(2)
    for number in range(2050):
        box.push(0, b"%d" % number)
    writer = threading.Thread(target=lambda: [box.put(1, b"%d" % n) for n in range(6)], daemon=True)
    writer.start()
    (datagrams,) = box.take(0, ahead={1})
    assert (box.dropped, datagrams[0].content, len(datagrams)) == (2, b"2", 2048)
    writer.join(0.2)
    assert writer.is_alive()
    read = []
    while len(read) < 6:
        read += [piece.content for piece in box.take(radio.PATIENCE, ())[0]]
    assert read == [b"%d" % n for n in range(6)]


def test_npy_records_with_times_and_devices(noisy_model, tmp_path):
    walk, stream = surveys.walk(20, 3), io.BytesIO()
    kind = np.dtype([("csi", "c8", (8, 16)), ("time", "f8"), ("device", "U9")])
    for csi, seconds in zip(walk.csi, walk.time, strict=True):
        np.save(stream, np.array((csi, seconds, "<b>robot"), kind))
    stream.seek(0)
    fixes = list(csi_jax.live(noisy_model, stream, record=tmp_path))
    assert {fix.device for fix in fixes} == {"<b>robot"}
    assert_tracked(fixes, noisy_model, walk)
    assert_tracked(fixes, noisy_model, csi_jax.load_survey(tmp_path))


def test_plain_npy_records_have_the_time_of_arrival_and_are_never_unpickled(noisy_model, tmp_path):
    csi, stream = surveys.walk(6, 3).csi, io.BytesIO()
    for record in (csi[0], np.asfortranarray(csi[1]), np.array([[{}]]), csi[2:5], 0 * csi[5]):
        np.save(stream, record)
    stream.seek(0)
    fixes = list(csi_jax.live(noisy_model, stream, record=tmp_path))
    assert [(fix.device, fix.familiar) for fix in fixes] == [(None, True)] * 5 + [(None, False)]
    assert abs(fixes[0].time - time.time()) < radio.PATIENCE
    np.testing.assert_array_equal(csi_jax.load_survey(tmp_path).csi[:5], csi[:5])


def test_a_survey_is_replayed_in_order_of_time(noisy_model, tmp_path):
    walk = surveys.walk(20, 3)
    walk.time = walk.time / 100
    file = surveys.save(tmp_path / "walk.npz", walk[::-1])
    assert_tracked(list(csi_jax.live(noisy_model, file)), noisy_model, walk)


@pytest.mark.parametrize("boots", [(5, 5), (5, 900)])
def test_several_sources_are_the_models_stations(tmp_path, boots):
    (tmp_path / "survey").mkdir()
    model = csi_jax.fit(radio.survey(tmp_path / "survey", 2), surveys.FAST)
    logs = [radio.walk(300, start=boot, receiver=at) for at, boot in enumerate(boots)]
    logs = [
        [line for n, line in enumerate(log) if n % (7 + at) != 3 + at]
        for at, log in enumerate(logs)
    ]
    pipes = [io.BytesIO(b"".join(log)) for log in logs]
    fixes = sorted(csi_jax.live(model, pipes, record=tmp_path / "raw"))
    survey = csi_jax.load_survey(tmp_path / "raw", receivers="rx0,rx1", sender="each")
    assert not survey.csi.any(axis=2).all()
    assert_tracked(fixes, model, survey)
    with pytest.raises(InputError, match="3 sources, but the model has the stations rx0, rx1"):
        csi_jax.live(model, ["-"] * 3)
    alone = next((tmp_path / "raw").glob("*rx1*"))
    with contextlib.closing(csi_jax.live(model, f"rx1={alone}")) as fixes:
        assert take(fixes, 1)[0].time == boots[1]


def test_idle_devices_are_forgotten_and_their_number_is_capped(noisy_model):
    followed, walk = fleet.Fleet(locator_of(noisy_model), None), surveys.walk(2, 3)
    first = followed.update(walk.csi[1:], np.ones(1), ["new"], 0).position
    for at in range(3):
        names = [f"{at} {n}" for n in range(200)]
        followed.update(walk.csi[[0] * 200], np.zeros(200), names, 0)
    assert (len(followed), followed.displaced) == (fleet.MOST_DEVICES, 601 - fleet.MOST_DEVICES)
    np.testing.assert_array_equal(
        followed.update(walk.csi[1:], np.ones(1), ["new"], 500).position, first
    )
    followed.forget(fleet.IDLE_SECONDS + 1)
    assert len(followed) == 1


def test_nothing_is_compiled_once_it_reads(board_model, caplog):
    fixes = csi_jax.live(board_model, io.BytesIO(b"".join(LINES)))
    with jax.log_compiles():
        assert len(list(fixes)) == 80
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    ("source", "text"),
    [
        ("missing.csv", "missing.csv"),
        ("http://localhost/a", "a source is"),
        ("udp://:port", "must be like"),
        ("serial:/dev/nothing?baud=9600", "cannot be opened as a serial port"),
        (io.StringIO(), "binary mode"),
        (["-", "-"], "2 sources, but the model has one station"),
    ],
)
def test_a_wrong_source_is_refused_at_once(board_model, source, text):
    with pytest.raises(InputError, match=text):
        csi_jax.live(board_model, source)


@pytest.mark.parametrize("ending", ["input", "output", "signal"])
def test_the_command_writes_json_and_ends_cleanly(board_model, tmp_path, ending):
    board_model.save(tmp_path / "model")
    command = [sys.executable, "-m", "csi_jax", "live", f"--model={tmp_path}/model"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, bufsize=0, **pipes) as child:
        child.stdin.write(LINES[0])
        fix = json.loads(child.stdout.readline())
        if ending == "output":
            child.stdout.close()
            child.stdin.write(LINES[1])
        elif ending == "signal":
            child.send_signal(signal.SIGTERM)
        else:
            child.stdin.close()
        assert child.wait(radio.PATIENCE) == 0
        lines = child.stderr.read().decode().splitlines()
    assert list(fix) == ["time", "device", "x", "y", "radius90", "familiar"]
    assert (fix["time"], fix["device"], len(lines)) == (5, A, 2 + (ending == "output"))
    assert re.match(r"\d+ packets and \d+ positions a second from \d device.*unfamiliar", lines[-1])
