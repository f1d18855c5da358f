import numpy as np
import pytest

from csi_jax import InputError, load_survey
from csi_jax.formats import position_files
from csi_jax.formats.part import Hints
from csi_jax.survey import geo
from csi_jax.survey.provenance import Edition, Reading
from tests.formats import writers

EXPECTED = [[1.5, -2.25], [1234.5, 0.125]]
SHEETS = {
    "plain": b"x,y\n1.5,-2.25\n1234.5,0.125\n",
    "no header, old Mac": b"1.5,-2.25\r1234.5,0.125",
    "BOM, other order": b'\xef\xbb\xbfid,Y (m),X,note\r\n7,-2.25,1.5,"a, b"\r\n9,0.125,1234.5,\r\n',
    "UTF-16": "x\ty\r\n1,5\t-2,25\r\n1234,5\t0,125\r\n".encode("utf-16"),
    "UTF-16, no BOM": "x,y\n1.5,-2.25\n1234.5,0.125".encode("utf-16-be"),
    "German": "Büro 3;;\n;;\nx;y;\n1,5;-2,25;\n;;\n1.234,5;0,125;\n\n".encode("cp1252"),
    "semicolons, no header": b"1,5;-2,25\n1234,5;0,125\n",
    "title, no header": b"Survey of 2024\n1.5,-2.25\n1234.5,0.125\n",
    "quoted commas": b'x,y\n"1,5","-2,25"\n"1234,5","0,125"\n',
    "thousands": b'sep=,\nx_m,y_m\n1.5,-2.25\n"1,234.5",0.125\n',
    "savetxt": b"# x y\n1.5e+00  -2.25\n 1.2345e+03 .125\n",
    "units row": b"x,y\n[m],-\n1.5,-2.25\n1234.5,0.125\n",
    "pandas": b",x,y,z\n0,1.5,-2.25,\n1,1234.5,0.125,\n",
}


def read(tmp_path, content, key=None):
    (tmp_path / "p.csv").write_bytes(content)
    return position_files.read(tmp_path / "p.csv", Hints(position_key=key))


@pytest.mark.parametrize("sheet", list(SHEETS))
def test_csv_as_spreadsheets_save_it(sheet, tmp_path):
    assert read(tmp_path, SHEETS[sheet]).values.tolist() == EXPECTED


@pytest.mark.parametrize(
    ("head", "unit"),
    [("y (mm),x (mm)", 1e-3), ("y_cm,x_cm", 1e-2), ("y,x\n[ft],[ft]", 0.3048), ("y_m,x [m]", 1)],
)
def test_other_lengths_become_metres_except_for_an_earlier_model(head, unit, tmp_path):
    wanted = np.array([[2, 1], [4, 3]])
    np.testing.assert_allclose(read(tmp_path, f"{head}\n1,2\n3,4\n".encode()).values, wanted * unit)
    earlier = Hints(usual=Reading(edition=Edition.FIRST_LAYOUTS))
    found = position_files.read(tmp_path / "p.csv", earlier)
    np.testing.assert_array_equal(found.values, wanted)


def test_gaps_keep_their_rows_and_columns_can_be_named(tmp_path):
    found = read(tmp_path, b"a,b,group\n1,2,one\n,,one\n3,NaN,two\n", key="b,a")
    np.testing.assert_array_equal(found.values, [[2, 1], [np.nan] * 2, [np.nan, 3]])
    assert found.labels["group"].tolist() == ["one", "one", "two"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"x,y\n1,2\n3,four\n", "line 3: 'four' is not a number"),
        (b"x,y\n1,5,2,5\n", "line 2 has 4 cells"),
        (b"x,y\n1,2\n3\n", "line 3 has too few"),
        (b"x,y\n", "no rows"),
        (b"a,b,c\n1,2,3\n", "--position_key"),
        (b"x,y,lat,lon\n1,2,3,4\n", "--position_key"),
        (b"0,5,5\n1,6,6\n2,7,7\n3,8,8\n", "row number"),
        (b'x,y\n"1,234",2\n3,4\n', "line 2: '1,234' has a decimal comma or"),
        (b"x,y,time\n1,2,03/04/2024 10:00:00\n", "line 2: .* its day or its month first"),
        (b"x,y,time\n1,2,30:00.5\n", "lacks its hour"),
        (b"x,y,time\n1,2,1\n3,4,noon\n", "line 3: 'noon' is not a number"),
        (b"x,y,floor\n1,2,G\n", "line 2: 'G' is not a number"),
        (b"<html>", "web page"),
    ],
)
def test_unclear_csv_is_refused(content, cause, tmp_path):
    with pytest.raises(InputError, match=f"p.csv: .*{cause}"):
        read(tmp_path, content)


def test_a_separate_file_must_match_the_samples(tmp_path):
    data = writers.npz(
        tmp_path / "a.npz", csi=np.ones((4, 2, 5), complex), position=np.ones((4, 2))
    )
    np.save(tmp_path / "p.npy", np.arange(8).reshape(2, 4))
    assert load_survey(data, positions=tmp_path / "p.npy").position[1].tolist() == [1, 5]
    (tmp_path / "p.csv").write_bytes(SHEETS["plain"])
    with pytest.raises(InputError, match="4 CSI samples but 2 positions in .*p.csv"):
        load_survey(data, positions=tmp_path / "p.csv")


def test_degrees_become_metres_and_come_back(tmp_path):
    degrees, csi = np.array([[48.137, 11.575], [48.138, 11.575]]), np.ones((2, 2, 4), complex)
    data = writers.npz(tmp_path / "a.npz", csi=csi)
    np.savetxt(
        tmp_path / "named.csv", degrees, delimiter=";", header="Latitude;Longitude", comments=""
    )
    np.savetxt(tmp_path / "bare.csv", degrees, delimiter=",")
    for survey in (
        load_survey(data, positions=tmp_path / "named.csv"),
        load_survey(data, positions=tmp_path / "bare.csv", coordinates="latlon"),
        load_survey(writers.npz(tmp_path / "b.npz", csi=csi, lat=degrees[:, 0], lon=degrees[:, 1])),
        load_survey(writers.dichasus(tmp_path, csi, np.c_[degrees, [500, 500]], "pos-gnss")),
    ):
        assert np.linalg.norm(np.diff(survey.position, axis=0)) == pytest.approx(111.2, abs=0.1)
        back = geo.convert(survey.position, survey.crs, geo.DEGREES)
        np.testing.assert_allclose(back[:, :2], degrees[:, ::-1], atol=1e-9, rtol=0)
