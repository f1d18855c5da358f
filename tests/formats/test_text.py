"""Bytes become text in any usual encoding, cut or garbled."""

import numpy as np
import pytest

from csi_jax.formats.containers.text import decode

UNICODE = ["utf-8", "utf-8-sig", *(f"utf-{n}{end}" for n in (16, 32) for end in ("", "-le", "-be"))]
WESTERN = [
    "x,y\n1,2\n",
    "1 2\n3 4\n",
    "lat,lon\n48.1°,11.2°\n",
    "x;y;Raum\n1,5;2,5;Küche\n2;3;Büro\n",
    "x [µm],y\n1,2",
    "x;y\n1’234.5;2\n1\xa0234;5\n",
    "x,y,label\n" + "1.5,2.25,a\n" * 3000 + "1,2,café €",
]
OTHER = ["x,y\n−1.5,2\n", "−1.5,−2\n−3,−4\n", "房间,x,y\n厨房,1,2\n", "комната,x,y\nкухня,1,2\n"]
LINE = b'CSI_DATA,7,aa:bb:cc:00:00:01,-50,11,"[' + b"12,-3," * 63 + b'4,5]"\r\n'


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
def test_a_table_comes_back_as_it_was_written(encoding):
    for text in WESTERN + OTHER * (encoding in UNICODE):
        assert decode(text.encode(encoding)) == text


@pytest.mark.parametrize("encoding", UNICODE)
def test_a_head_may_be_cut_anywhere(encoding):
    raw = ("x,y,room\n" + "1.5,2.25,Küche\n" * 9).encode(encoding)
    for end in range(len(raw) - 64, len(raw)):
        assert "x,y,room\n1.5,2.25,K" in decode(raw[:end])


def test_garbage_from_a_serial_port_costs_no_line():
    rng = np.random.default_rng(0)
    for size in [1, 5, 50, 300] * 25:
        lines = int(rng.choice([1, 3, 100]))
        for garbage in rng.bytes(size), bytes(size):
            assert decode(garbage + LINE * lines).count(LINE.decode()) == lines


def test_no_bytes_are_no_text():
    assert decode(b"") == ""
