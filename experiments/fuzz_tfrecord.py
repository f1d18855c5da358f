"""Fuzz the TFRecord reader. Any exception but an `InputError` is a fault.

    pip install '.[fuzz]'
    python experiments/fuzz_tfrecord.py -max_total_time=600 CORPUS_FOLDER

Most inputs are framed with right checksums, so that they reach the parser behind them. Payloads
of real records make a good corpus, each with one byte in front.
"""

import struct
import sys
import tempfile
import warnings
from pathlib import Path

import atheris
from google.protobuf.message import DecodeError

with atheris.instrument_imports(include=["csi_jax"]):
    from csi_jax.errors import InputError
    from csi_jax.formats.containers import tfrecord
    from csi_jax.formats.datasets import stuttgart
    from csi_jax.formats.part import Hints


def frame(payload: bytes) -> bytes:
    length = struct.pack("<Q", len(payload))
    checks = (struct.pack("<I", tfrecord.masked_crc(part)) for part in (length, payload))
    return length + payload.join(checks)


def try_input(data: bytes, file: Path) -> None:
    mode, body = int.from_bytes(data[:1]) % 4, data[1:]
    halves = frame(body[: len(body) // 2]) + frame(body[len(body) // 2 :])
    file.write_bytes((body, frame(body), halves, frame(body)[:-3])[mode])
    try:
        stuttgart.read(file, Hints()).csi[:]
    except InputError as error:
        if not isinstance(error.__cause__, InputError | DecodeError | None):
            raise  # a stray exception, dressed up as a damaged file


def main() -> None:
    warnings.simplefilter("error")
    with tempfile.TemporaryDirectory() as folder:
        atheris.Setup(sys.argv, lambda data: try_input(data, Path(folder) / "input.tfrecords"))
        atheris.Fuzz()


if __name__ == "__main__":
    main()
