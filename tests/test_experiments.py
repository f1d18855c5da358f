import dataclasses

import numpy as np
import pytest
from absl import flags

import csi_jax
from csi_jax.cli import options, train
from csi_jax.survey import tracks
from experiments import (
    ablation,
    beam_selection,
    few_labels,
    make_survey,
    paper_settings,
    peers,
    table,
    trace_survey,
    tracking,
)
from tests import surveys

PAPER = surveys.flags_for(surveys.PAPER)[1:]
INDOOR = surveys.ROOT / "experiments" / "flags" / "paper_indoor.flags"


def parsed(script, *args):
    values = flags.FlagValues()
    script.define(values)
    values(["script", *map(str, args)])
    return values


@pytest.mark.parametrize(
    "file", sorted(surveys.ROOT.glob("experiments/flags/*.flags")), ids=lambda file: file.stem
)
def test_flag_files_parse(file):
    given = f"--flagfile={file}", "--data=x"
    if "csi-jax train" in file.read_text():
        assert parsed(train, *given, "--workdir=y").workdir == "y"
    else:
        assert parsed(table, *given).workdir.startswith("runs/")


def test_the_indoor_flags_are_the_settings_that_were_chosen():
    values = parsed(train, f"--flagfile={INDOOR}", "--data=x", "--workdir=y")
    changes = paper_settings.VARIANTS["indoor"] | {"calibration_fraction": 0.1}
    assert options.chosen_recipe(values, values.recipe) == dataclasses.replace(
        paper_settings.START, **changes
    )


@pytest.mark.slow
def test_the_paper_learns_with_its_other_losses(data, tmp_path, capsys, monkeypatch):
    tiny = dataclasses.replace(paper_settings.START, hidden_size=16, negative_distance=25.0)
    monkeypatch.setattr(paper_settings, "START", tiny)
    names = "info_nce", "soft_nearest_neighbour"
    given = f"--data={data}", f"--workdir={tmp_path}/s", f"--variants={','.join(names)}"
    paper_settings.run(parsed(paper_settings, *given))
    assert [line.split(":")[0] for line in capsys.readouterr().out.splitlines()] == list(names)
    for name in names:
        losses = np.loadtxt(tmp_path / "s" / name / "history.csv", delimiter=",", skiprows=1)[:, 1]
        assert losses[-1] < losses[0] < 4 * np.log(4)  # the least that the paper's own can be


@pytest.mark.slow
def test_the_table_stands_beside_the_published_one_and_resumes(
    data, tmp_path, capsys, caplog, numbers_only
):
    caplog.set_level("INFO", "csi_jax")
    given = f"--data={data}", f"--workdir={tmp_path}/t", "--methods=paper,magn", "--seeds=0"
    values = parsed(table, *given, "--test_fraction=0.1", *PAPER)
    table.run(values, "command")
    first = capsys.readouterr()
    assert first.out.splitlines()[2].split()[-2:] == ["35.2", "56.6"]
    figures = {file.name for file in (tmp_path / "t" / "figures").glob("*.pdf")}
    assert figures == {"survey.pdf", "positions.pdf", "error_cdf.pdf"}
    assert "has finished training" not in caplog.text
    table.run(values, "command")
    assert capsys.readouterr().out == first.out
    assert "has finished training" in caplog.text


def test_the_table_averages_seeds(data, tmp_path, capsys, numbers_only, monkeypatch):
    monkeypatch.setattr(table, "save_figures", lambda *_: None)
    table.run(parsed(table, f"--data={data}", f"--workdir={tmp_path}/t", "--methods=cmd"), "")
    rows = capsys.readouterr().out.splitlines()
    assert ["±" in row for row in rows[1:5]] == [True, False, True, False]
    assert len(list((tmp_path / "t").glob("test*_seed*"))) == 6


@pytest.mark.slow
def test_the_ablation_gives_a_row_for_each_variant(data, tmp_path, capsys):
    given = f"--data={data}", f"--workdir={tmp_path}/a", "--variants=papers_readout"
    ablation.run(parsed(ablation, *given, *surveys.flags_for(surveys.FAST)[1:]))
    rows = [row.split() for row in capsys.readouterr().out.splitlines()[1:3]]
    assert [row[0] for row in rows] == ["cmd", "papers_readout"]
    assert float(rows[1][1]) < 15


def test_the_curve_over_labels_fits_with_and_without_unlabelled_samples(
    data, tmp_path, capsys, trained, monkeypatch
):
    seen = []

    def fit(survey, recipe, **_):
        seen.append((np.isfinite(survey.position[:, 0]).sum(), recipe.use_unlabelled))
        if seen[-1][0] == 3:
            raise csi_jax.InputError("too few")
        return trained("fast")

    monkeypatch.setattr(csi_jax, "fit", fit)
    given = f"--data={data}", f"--workdir={tmp_path}", "--labels=3,9,20,all"
    few_labels.run(parsed(few_labels, *given))
    *few, (everything, is_used) = seen
    assert (few, is_used) == ([(n, use) for n in (3, 9, 20) for use in (False, True)], False)
    rows = [row.split() for row in capsys.readouterr().out.splitlines()]
    assert [row[0] for row in rows] == ["labels", "3", "9", "20", str(everything)]
    assert rows[-1][1:3] == rows[-1][3:5]
    assert rows[1][1:] == ["-"] * 4
    assert (tmp_path / "few_labels.png").exists()


def test_the_running_median_keeps_to_its_track():
    order = tracks.in_order(np.arange(6.0), np.array([0, 0, 0, 0, 1, 1]))
    position = np.c_[[1.0, 9, 2, 3, 50, 70]]
    past, centred = (tracking.running_median(position, order, 3, c)[:, 0] for c in (False, True))
    assert (past.tolist(), centred.tolist()) == ([1, 5, 2, 3, 50, 60], [5, 2, 3, 2.5, 60, 60])


def test_the_peers_are_ranked_beside_the_model(trained, parts, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(csi_jax, "fit", lambda *_, **__: trained("fast"))
    train, test = (surveys.save(tmp_path / f"{len(part)}.npz", part) for part in parts)
    peers.run(parsed(peers, f"--data={train}", f"--test={test}"))
    _, ours, *others = (line.split(" m") for line in capsys.readouterr().out.splitlines())
    error, *errors = (float(row[0].split()[-1]) for row in (ours, *others))
    assert error == pytest.approx(surveys.errors(trained("fast"), parts[1]).mean(), rel=0.01)
    assert len(errors) == 4
    assert errors == sorted(errors)
    assert errors[0] < 15  # where a guess of the centre gives 38 m


def test_each_of_the_peers_surveys_has_its_own_positions(parts, tmp_path, monkeypatch):
    given = []
    for data, flag, part in zip(("data", "test"), ("", "test_"), parts, strict=True):
        np.save(tmp_path / f"{data}.npy", part.csi)
        np.savetxt(tmp_path / f"{data}.csv", part.position, delimiter=",")
        given += [f"--{data}={tmp_path}/{data}.npy", f"--{flag}positions={tmp_path}/{data}.csv"]
    seen = []
    monkeypatch.setattr(csi_jax, "fit", lambda *_, **__: None)
    monkeypatch.setattr(peers, "table", lambda _, *surveys: seen.extend(surveys))
    peers.run(parsed(peers, *given))
    for survey, part in zip(seen, parts, strict=True):
        np.testing.assert_array_equal(survey.position, part.position)


@pytest.mark.slow
def test_beam_selection_learns():
    before, after = beam_selection.accuracies(steps=150, seed=0)
    assert after > max(before, 0.6)


def test_the_tracer_keeps_the_strongest_paths():
    gain, delay = trace_survey.strongest(np.array([1e-5, 0, 3e-5j]), np.array([1.0, 2, 3]))
    assert (len(gain), delay[:3].tolist()) == (32, [3, 1, 0])
    assert trace_survey.strongest(np.array([1e-9]), np.array([1.0])) is None


def test_the_tracer_takes_neither_roofs_nor_the_void_for_ground():
    height = np.full((9, 40), -np.inf)
    height[:, :9], height[:, 9:20] = 0, 12
    assert np.argwhere(trace_survey.open_ground(height))[[0, -1]].tolist() == [[2, 2], [6, 6]]
    with pytest.raises(csi_jax.InputError, match="no open ground"):
        trace_survey.open_ground(height[:, 9:])


@pytest.mark.parametrize("flag", ["--station=1,2", "--station=1,2,high", "--box=5,0,0,5"])
def test_the_tracer_names_a_bad_flag(flag, tmp_path):
    with pytest.raises(csi_jax.InputError, match=flag.partition("=")[0]):
        trace_survey.run(parsed(trace_survey, f"--out={tmp_path}/paths.npz", flag))


def test_the_simulated_wifi_survey_opens_with_its_shape(tmp_path):
    make_survey.write("wifi", tmp_path / "wifi")
    survey = csi_jax.load_survey(tmp_path / "wifi")
    assert (survey.csi.shape, len(np.unique(survey.position, axis=0))) == ((5400, 3, 30), 180)
