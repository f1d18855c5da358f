"""Every reading flag with every format: it changes the survey, or it is refused."""

import inspect

import numpy as np
import pandas as pd
import pytest

from csi_jax import InputError, load_survey
from tests import surveys
from tests.formats import capture_writers as tools
from tests.formats import writers
from tests.formats.capture_writers import integers

CSI, POSITION = surveys.field(11, 4, 7).csi, 20 + np.arange(33.0).reshape(11, 3)
# No value says what a file says anyway.
FLAGS = {
    "positions": [pd.DataFrame(-POSITION[:, :2], columns=["x", "y"])],
    "csi_key": ["other"],
    "position_key": ["other", "a,b"],
    "axes": ["sample,subcarrier,antenna"],
    "subcarrier_order": ["fft"],
    "coordinates": ["latlon"],
    "stations": ["a,b,c,d"],
    "position_pattern": ["{x}_{y}"],
    "values": ["db", "iq", "taps", "degrees"],
    "sender": ["aa:bb:cc:00:00:09"],
    "shape": ["2x14"],
    "time_offset": [0.25],
    "receivers": ["files"],
    "wifi_channel": [13],
}


def capture(packet):
    def write(folder, *_):
        packets = [packet(10**6 * at) for at in range(11)]
        (folder / "a.dat").write_bytes(b"".join(packets))
        return folder / "a.dat"

    return write


def table(save):
    def write(folder, csi, position):
        frame = pd.DataFrame(abs(csi[:, 0])).add_prefix("amp_")
        frame[["x", "y"]] = position[:, :2]
        return (
            frame
            if save is None
            else save(frame, folder / f"a.{save.__name__[3:]}") or folder / f"a.{save.__name__[3:]}"
        )

    return write


def techtile(folder, csi, position):
    rover = {f"rover_{name}": axis[None] for name, axis in zip("xyz", position.T, strict=True)}
    csi = csi[None, ..., 0]
    return writers.hdf5(folder / "a.nc", csi_real=csi.real, csi_imag=csi.imag, **rover)


def to_xlsx(frame, file):
    frame.to_excel(file)


FORMATS = writers.LAYOUTS | {
    "techtile": techtile,
    "csv": table(pd.DataFrame.to_csv),
    "xlsx": table(to_xlsx),
    "parquet": table(pd.DataFrame.to_parquet),
    "frame": table(None),
    "esp32": capture(lambda at: tools.esp32(integers(64), at).encode()),
    "intel": capture(lambda at: tools.intel(integers(3, 1, 30), at)),
    "feitcsi": capture(lambda at: tools.feitcsi(integers(2, 1, 56), at)),
    "atheros": capture(lambda at: tools.atheros(integers(2, 1, 56), at)),
    "picoscenes": capture(lambda at: tools.picoscenes(integers(2, 1, 56), at)),
}


def everything(survey):
    return [np.asarray(survey.csi), survey.position, survey.station, survey.subcarrier_order]


def test_all_flags_are_crossed():
    assert set(inspect.signature(load_survey).parameters) == {"data", *FLAGS}


@pytest.mark.parametrize("name", list(FORMATS))
def test_a_flag_is_used_or_refused(name, tmp_path):
    data = FORMATS[name](tmp_path, CSI, POSITION)
    plain, ignored = everything(load_survey(data)), []
    for flag, value in ((flag, value) for flag, values in FLAGS.items() for value in values):
        try:
            found = everything(load_survey(data, **{flag: value}))
        except InputError:
            continue
        if all(np.array_equal(*pair) for pair in zip(found, plain, strict=True)):
            ignored.append((flag, value))
    assert ignored == []


def test_a_refusal_names_the_flag_and_the_format(tmp_path):
    with pytest.raises(InputError, match="--sender, --wifi_channel cannot apply to npz, with 4x7"):
        load_survey(writers.npz(tmp_path / "a.npz", csi=CSI), sender="all", wifi_channel=6)
