import logging

import numpy as np
import openpyxl
import pytest

import csi_jax
from csi_jax import InputError, Survey, load_survey
from csi_jax.formats.load import load
from csi_jax.formats.part import Hints
from csi_jax.positioner.positioner import locator_of
from csi_jax.survey.provenance import Edition, Reading
from tests import surveys
from tests.formats import writers

ROOM = surveys.room(40)
CSI, POSITION = ROOM.csi[:, :3], ROOM.position
SIZE, ANGLE = abs(CSI), np.angle(CSI)
DB = 20 * np.log10(SIZE)
Z_SCORES = (SIZE - SIZE.mean()) / SIZE.std()
ONE_NEGATIVE = SIZE.copy()
ONE_NEGATIVE[1, 0, 5] = -1e-6


@pytest.fixture
def read(tmp_path):
    def survey(arrays, **options):
        return load_survey(writers.hdf5(tmp_path / "a.h5", **arrays), **options)

    return survey


@pytest.mark.parametrize("key", [None, "CSIamp,CSIphase", "CSIphase,CSIamp"])
def test_amplitude_and_phase_make_complex_csi(read, key):
    arrays = {"CSIamp": np.full((5, 3, 8), 2.0), "CSIphase": np.full((5, 3, 8), np.pi / 2)}
    np.testing.assert_allclose(read(arrays, csi_key=key).csi, 2j, atol=1e-6)


@pytest.mark.parametrize(
    ("arrays", "options"),
    [
        ({"magnitude": SIZE, "angle": ANGLE}, {}),
        ({"csi/abs": SIZE, "csi/phase": np.unwrap(ANGLE)}, {}),
        ({"amp_dB": DB, "phase_deg": np.degrees(ANGLE)}, {}),
        ({"amplitude": SIZE, "phase": np.degrees(ANGLE) % 360}, {}),
        ({"amplitude": DB - 99, "phase": ANGLE}, {}),
        ({"amplitude": SIZE, "phase": ANGLE, "H": CSI}, {}),
        ({"csi": CSI, "cir_re": SIZE, "cir_im": SIZE}, {}),
        ({"a": SIZE**2, "b": ANGLE}, {"csi_key": "a,b", "values": "power"}),
        ({"a": CSI.real, "b": CSI.imag}, {"csi_key": "a,b"}),
        ({"csi": writers.pairs(CSI).reshape(40, 3, 128)}, {"values": "iq"}),
        ({"csi": writers.pairs(CSI)[..., ::-1].reshape(40, 3, 128)}, {"values": "qi"}),
        ({"cir": np.fft.ifft(np.fft.ifftshift(CSI, axes=-1))}, {}),
        ({"H": np.fft.ifft(np.fft.ifftshift(CSI, axes=-1))}, {"values": "taps"}),
    ],
)
def test_values_as_people_store_them(read, arrays, options, caplog):
    csi = read(arrays | {"position": POSITION}, **options).csi
    np.testing.assert_allclose(csi * SIZE.max() / abs(csi).max(), CSI, atol=1e-4)
    assert caplog.text == ""


@pytest.mark.parametrize("name", ["csi", "amplitude", "csi_db"])
def test_decibels_become_amplitudes(read, name):
    csi = read({name: np.tile([-40, -60, -np.inf], (4, 2, 1)), "position": POSITION[:4]}).csi
    np.testing.assert_allclose(csi, np.tile([0.01, 0.001, 0], (4, 2, 1)), rtol=1e-6)


@pytest.mark.parametrize(
    ("arrays", "options", "flag"),
    [
        ({"csi": (20 * writers.pairs(CSI)).astype("i1").reshape(40, 3, 128)}, {}, "--values"),
        ({"csi": DB}, {"values": "amplitude"}, "--values=db"),
        ({"csi": CSI}, {"values": "db"}, "--values=db is for real numbers"),
        ({"csi": DB[..., :63]}, {"values": "iq"}, "--values=iq needs pairs"),
        ({"csi": CSI}, {"values": "dB,iq"}, "--values=dB,iq must be"),
        ({"mag": SIZE, "phase": 20 * ANGLE}, {}, "--values=degrees"),
    ],
)
def test_an_error_about_values_names_the_flag(read, arrays, options, flag):
    with pytest.raises(InputError, match=f"a.h5: .*{flag}"):
        read(arrays, **options)


@pytest.mark.parametrize(
    ("arrays", "key", "wanted", "advice"),
    [
        ({"csi": Z_SCORES}, None, Z_SCORES, "--values=db"),
        ({"csi": ANGLE}, None, ANGLE, "--values=db"),
        ({"csi": DB}, None, DB, "--values=db"),
        ({"csi": DB.astype("i1")}, None, DB.astype("i1"), "--values=db"),
        ({"csi": (20 * Z_SCORES).astype("i1")}, None, (20 * Z_SCORES).astype("i1"), "--values=db"),
        ({"phase": ANGLE}, "phase", ANGLE, "--csi_key=AMPLITUDE,phase"),
        ({"amp": Z_SCORES, "phase": ANGLE}, None, Z_SCORES, "--values=db"),
        ({"amp": SIZE, "phase": 20 * ANGLE}, None, SIZE, "--values=degrees"),
        ({"amp": SIZE, "phase": ANGLE, "angle": ANGLE}, None, SIZE, "amp,phase or amp,angle"),
        ({"amp": Z_SCORES, "phase": ANGLE}, "amp,phase", Z_SCORES + 1j * ANGLE, "--values=db"),
        ({"a": SIZE, "b": ANGLE}, "a,b", SIZE + 1j * ANGLE, "--values=amplitude"),
        ({"h_db": writers.pairs(CSI)}, "h_db", CSI, "--axes"),
    ],
)
def test_unclear_values_get_a_question_and_raw_reads_them_verbatim(
    tmp_path, arrays, key, wanted, advice, caplog
):
    file = writers.npz(tmp_path / "a.npz", **arrays, position=POSITION)
    with pytest.raises(InputError, match=advice):
        load_survey(file, csi_key=key)
    survey = load_survey(file, csi_key=key, values="raw")
    np.testing.assert_array_equal(survey.csi, wanted)
    as_a_model = Hints(csi_key=key, shape=wanted.shape[1:], usual=survey.provenance.reading)
    np.testing.assert_array_equal(load(file, as_a_model).survey.csi, wanted)
    assert caplog.text == ""


def test_a_few_negative_decibels_beside_phases_lose_no_phase(tmp_path):
    decibels = DB - np.quantile(DB, 0.007)
    for name in "ab":
        writers.npz(tmp_path / f"{name}.npz", amp=decibels, phase=ANGLE)
    with pytest.raises(InputError, match="--values=db"):
        load_survey(tmp_path)
    csi = load_survey(tmp_path, values="db").csi[:40]
    np.testing.assert_allclose(csi * SIZE.max() / abs(csi).max(), CSI, atol=1e-4)


def test_a_phase_beside_positions_with_a_magnetometer(tmp_path, caplog):
    np.save(tmp_path / "phase.npy", ANGLE)
    writers.npz(tmp_path / "positions.npz", pos=POSITION, mag=Z_SCORES[..., 0])
    with pytest.raises(InputError, match="phase.npy: .*--values=raw"):
        load_survey(tmp_path)
    survey = load_survey(tmp_path, values="raw")
    np.testing.assert_array_equal(survey.csi, ANGLE)
    np.testing.assert_array_equal(survey.position, POSITION)
    assert caplog.text == ""


@pytest.mark.parametrize("values", [None, "amplitude"])
def test_amplitudes_may_be_negative_by_rounding(read, values, caplog):
    csi = read({"amp": ONE_NEGATIVE, "phase": ANGLE}, values=values).csi
    np.testing.assert_allclose(csi, ONE_NEGATIVE * np.exp(1j * ANGLE), atol=1e-5)
    for array in (ONE_NEGATIVE, ONE_NEGATIVE[:, :2]):
        np.testing.assert_array_equal(read({"csi": array}, values=values).csi, array)
    assert caplog.text == ""


@pytest.mark.parametrize("mark", [100, -200, 127, -999, 0])
@pytest.mark.parametrize(("name", "values"), [("csi", None), ("csi", "db"), ("dbm", None)])
def test_a_mark_for_not_heard_is_as_nan(tmp_path, mark, name, values):
    dbm = np.random.default_rng(0).integers(-95, -40, (40, 12, 1)).astype(float)
    dbm[dbm < -85] = np.nan
    clean = writers.npz(tmp_path / "a.npz", csi=dbm, pos=POSITION)
    marked = writers.npz(tmp_path / "b.npz", **{name: np.nan_to_num(dbm, nan=mark)}, pos=POSITION)
    np.testing.assert_array_equal(load_survey(marked, values=values).csi, load_survey(clean).csi)
    earlier = Hints(shape=(12, 1), usual=Reading(values="db", edition=Edition.FIRST_LAYOUTS))
    assert np.isfinite(load(marked, earlier).survey.csi).all()


def test_zero_is_a_level_among_decibels_that_come_near_it(read):
    csi = read({"csi": DB - DB.max(), "position": POSITION}).csi
    np.testing.assert_allclose(csi, SIZE / SIZE.max(), rtol=1e-4)


@pytest.mark.slow
def test_a_model_of_signed_values_reads_its_files_verbatim(tmp_path):
    field = surveys.field(200, 3, 16)
    file = writers.npz(tmp_path / "a.npz", csi=np.log(abs(field.csi)), position=field.position)
    survey = load_survey(file, values="raw")
    model = csi_jax.fit(survey, surveys.FAST)
    hints = Hints(shape=model.input_shape, usual=locator_of(model).model.reading)
    again = load(file, hints).survey
    np.testing.assert_array_equal(model.locate(again).position, model.locate(survey).position)


def test_taps_without_their_name_get_a_warning(read, caplog):
    read({"csi": np.fft.ifft(CSI)})
    assert "give --values=taps" in caplog.text


def test_a_model_reads_files_as_its_survey_was_read(tmp_path):
    def csi(usual, **arrays):
        file = writers.npz(tmp_path / "a.npz", **arrays)
        return load(file, Hints(shape=(3, 64), usual=usual)).survey.csi

    np.testing.assert_allclose(csi(Reading(values="db"), csi=DB), SIZE, rtol=1e-4)
    np.testing.assert_array_equal(csi(Reading(values="db"), csi=CSI), CSI)
    pairs = writers.pairs(CSI).reshape(40, 3, 128)
    np.testing.assert_array_equal(csi(Reading(values="iq"), csi=pairs), CSI)

    earlier, of_complex = (Reading(edition=Edition.VERBATIM, kind=k) for k in (None, "complex"))
    np.testing.assert_array_equal(csi(earlier, csi=DB), DB)
    np.testing.assert_array_equal(csi(earlier, amplitude=SIZE, phase=ANGLE), SIZE)
    np.testing.assert_array_equal(csi(of_complex, cir=CSI), CSI)
    np.testing.assert_allclose(csi(of_complex, amplitude=SIZE, phase=ANGLE), CSI, atol=1e-5)
    np.testing.assert_array_equal(load_survey(tmp_path / "a.npz", values="raw").csi, SIZE)


@pytest.mark.slow
def test_values_of_another_kind_than_the_models_get_a_warning(trained, parts, tmp_path, caplog):
    test = parts[1]
    earlier = csi_jax.Positioner.load(surveys.ROOT / "tests/fixtures/format2/fast")
    for model, csi in ((trained("fast"), test.csi), (earlier, surveys.field(9, 7, 8).csi)):
        for values, cause in ((abs(csi), "amplitudes"), (np.log(abs(csi)), "decibels")):
            caplog.clear()
            model.locate(values)
            assert "trained on complex CSI" in caplog.text and cause in caplog.text

    train, test = surveys.field(200, 3, 16).split()
    csi_jax.fit(Survey(abs(train.csi), train.position), surveys.FAST).save(tmp_path / "model")
    model = csi_jax.Positioner.load(tmp_path / "model")
    caplog.clear()
    with caplog.at_level(logging.WARNING):
        wanted = model.locate(abs(test.csi)).position
        assert caplog.text == ""
        np.testing.assert_allclose(model.locate(test).position, wanted, atol=1e-3, rtol=0)
    assert "trained on amplitudes without phase, but is given complex CSI" in caplog.text


def rows(columns, cell=repr):
    """A header and a row for each sample, from names such as amp_{k} and their values."""
    table = {"x": POSITION[:, 0], "y": POSITION[:, 1], "time": np.arange(40.0)}
    for name, values in columns.items():
        for at, (a, k) in enumerate(np.ndindex(values.shape[1:])):
            table[name.format(a=a, k=k, at=at, signed=k - 32)] = values[:, a, k]
    cells = zip(*(column.tolist() for column in table.values()), strict=True)
    return [list(table), *([cell(value) for value in row] for row in cells)]


def matlab_style(value):
    return repr(value).strip("()").replace("j", "i")


@pytest.mark.parametrize(
    ("table", "options", "antennas"),
    [
        (rows({"amp_{k}": SIZE[:, :1], "phase_{k}": ANGLE[:, :1]}), {}, 1),
        (rows({"csi{k}": CSI[:, :1]}), {}, 1),
        (rows({"csi{k}": CSI[:, :1]}, matlab_style), {}, 1),
        (rows({"H[{signed}]": CSI[:, :1]}), {}, 1),
        (rows({"ant{a}_sc{k}_im": CSI.imag, "ant{a}_sc{k}_re": CSI.real}), {}, 3),
        (rows({"sc-{k} rx-{a} Amplitude (dB)": DB, "sc-{k} rx-{a} Phase": ANGLE}), {}, 3),
        (rows({"csi_{at}": CSI}), {"shape": "3x64"}, 3),
    ],
)
@pytest.mark.parametrize("style", ["plain", "German"])
def test_tables_give_the_same_survey_as_arrays(tmp_path, table, options, antennas, style, caplog):
    text = "".join(";".join(row) + "\r\n" for row in table)
    content = text.replace(";", ",").encode()
    if style == "German":
        content = f"Messung 1;;\r\n{text};;\r\n".replace(".", ",").encode("utf-16")
    (tmp_path / "a.csv").write_bytes(content)
    survey = load_survey(tmp_path, **options)
    np.testing.assert_allclose(survey.csi, CSI[:, :antennas], atol=1e-5)
    np.testing.assert_array_equal(survey.position, POSITION)
    assert (survey.time[-1], caplog.text) == (39, "")


@pytest.mark.parametrize(("name", "values"), [("amp_{k}", Z_SCORES), ("phase_{k}", ANGLE)])
def test_a_table_of_signed_values_gets_a_question(tmp_path, name, values):
    (tmp_path / "a.csv").write_text("\n".join(map(",".join, rows({name: values[:, :1]}))))
    with pytest.raises(InputError, match="--values=.*raw"):
        load_survey(tmp_path / "a.csv")
    np.testing.assert_array_equal(load_survey(tmp_path / "a.csv", values="raw").csi, values[:, :1])


def test_a_table_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in rows({"amp{k}": SIZE[:, :1]}, float):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    np.testing.assert_allclose(load_survey(tmp_path / "a.xlsx").csi, SIZE[:, :1])


def test_a_table_with_antennas_in_a_row_gets_a_question_and_a_cut_one_an_error(tmp_path):
    text = "".join(",".join(row) + "\n" for row in rows({"amp_{at}": SIZE}))
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match="--shape=3x64; if not, --shape=1x192"):
        load_survey(tmp_path / "a.csv")
    assert load_survey(tmp_path / "a.csv", shape="1x192").csi.shape == (40, 1, 192)
    (tmp_path / "a.csv").write_text(
        "x,y,amp0,amp1,amp2,phase0,phase1\nm,m,,,,rad,rad\n0,0,1,1,1,2,2"
    )
    with pytest.raises(InputError, match="3 amp and 2 phase_rad columns"):
        load_survey(tmp_path / "a.csv")
    (tmp_path / "a.csv").write_text(text[:-300])
    with pytest.raises(InputError, match="a.csv: line 41 .* cut short"):
        load_survey(tmp_path / "a.csv")
