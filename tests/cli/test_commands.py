import csv
import json
import logging
import os
import subprocess
import sys

import numpy as np
import pytest

import csi_jax
from csi_jax.cli.console import reporting
from csi_jax.formats.datasets import munich, munich_walks
from csi_jax.model import locator
from csi_jax.survey import lazy
from tests import surveys

FAST = surveys.flags_for(surveys.FAST)
TINY = "--epochs=2", "--hidden_size=8", "--views=amplitude"


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def model(trained, tmp_path):
    trained("fast").save(tmp_path / "model")
    return f"--model={tmp_path / 'model'}"


@pytest.mark.slow
def test_train_writes_the_whole_work_directory(cli, data, trained, parts, tmp_path):
    (tmp_path / "flags").write_text("\n".join(FAST))
    run = tmp_path / "run"
    outcome = cli("train", f"--data={data}", f"--workdir={run}", f"--flagfile={tmp_path}/flags")
    assert outcome.status == 0
    assert "CMD" in outcome.out
    assert "random split" in outcome.out
    assert {path.name for path in run.glob("[!.]*")} == {
        *("model", "checkpoints", "config.json", "history.csv", "held_out.csv"),
        *("metrics.json", "predictions.csv", "spots.csv", "figures", "report.html"),
    }
    found = json.loads((run / "metrics.json").read_text())
    assert found["mean_error"] == pytest.approx(surveys.errors(trained("fast"), parts[1]).mean())
    cmd = csi_jax.metrics.errors(
        csi_jax.baselines.baseline_estimate("cmd", *parts), parts[1].position
    )
    assert found["methods"]["cmd"]["mean_error"] == pytest.approx(cmd.mean(), rel=1e-4)
    assert found["median_distance_to_training"] > 0
    assert len(rows(run / "history.csv")) == surveys.FAST.epochs
    for row in rows(run / "predictions.csv"):
        assert float(row["true_x"]) == surveys.field().position[int(row["index"]), 0]
    assert "--hidden_size=32" in (run / "report.html").read_text()


def test_predict_keeps_every_row(cli, model, trained, tmp_path):
    csi = surveys.field(5).csi
    csi[1], csi[2, 0] = 0, np.nan
    np.savez(tmp_path / "q.npz", csi=csi)
    outcome = cli("predict", model, f"--data={tmp_path}/q.npz", f"--out={tmp_path}/out.csv")
    assert "1 of 5 samples" in outcome.err
    found, expected = rows(tmp_path / "out.csv"), trained("fast").locate(csi)
    assert found[1] == {"index": "1", "x": "", "y": "", "radius90": ""}
    assert [float(found[at]["x"]) for at in (0, 2, 3, 4)] == expected.position[
        [0, 2, 3, 4], 0
    ].tolist()
    piped = cli("predict", model, f"--data={tmp_path}/q.npz", "--out=-")
    assert piped.out == (tmp_path / "out.csv").read_text()


def test_predictions_appear_whole_or_not_at_all(cli, model, data, tmp_path, monkeypatch):
    command = ["predict", model, f"--data={data}", f"--out={tmp_path}/out/p.csv"]
    assert cli(*command).status == cli(*command).status == 0
    before, calls, call = (tmp_path / "out" / "p.csv").read_text(), [], locator.Locator.run

    def fails_later(*args):
        calls.append(1)
        if len(calls) > 2:
            raise OSError(28, "No space left on device")
        return call(*args)

    monkeypatch.setattr(lazy, "_CHUNK_SAMPLES", 16)
    monkeypatch.setattr(locator.Locator, "run", fails_later)
    assert "No space left" in cli(*command).err
    assert {file.name for file in (tmp_path / "out").iterdir()} == {"p.csv", ".csi-jax"}
    assert (tmp_path / "out" / "p.csv").read_text() == before


def test_predict_leaves_cmds_covariances_unread_and_a_model_can_do_without(
    cli, model, trained, data, tmp_path, numbers_only
):
    predict = "predict", f"--data={data}", "--out=-"
    expected = cli(*predict, model).out
    with np.load(tmp_path / "model" / "arrays.npz") as file:
        arrays = dict(file)
    arrays["cmd/embeddings"] *= np.nan
    np.savez(tmp_path / "model" / "arrays.npz", **arrays)
    assert cli(*predict, model).out == expected

    trained("fast").save(tmp_path / "python", keep_cmd=False)
    assert "CMD" in cli("train", predict[1], f"--workdir={tmp_path}/run", "--nokeep_cmd", *FAST).out
    for name in ("python", "run/model"):
        with np.load(tmp_path / name / "arrays.npz") as file:
            assert set(arrays) - set(file) == {"cmd/embeddings", "cmd/positions"}
        assert cli(*predict, f"--model={tmp_path / name}").out == expected
    tested = cli("evaluate", f"--model={tmp_path}/run", predict[1], f"--workdir={tmp_path}/e")
    assert "does not keep CMD" in tested.out


def test_degrees_in_and_degrees_out(cli, data, tmp_path, numbers_only):
    degrees = surveys.field().position / [74_300, 111_200] + [11.575, 48.137]
    np.savetxt(tmp_path / "p.csv", degrees, delimiter=",", header="lon,lat", comments="")
    cli(
        "train", f"--data={data}", f"--positions={tmp_path}/p.csv", f"--workdir={tmp_path}/r", *FAST
    )
    assert 0.1 < json.loads((tmp_path / "r" / "metrics.json").read_text())["mean_error"] < 15
    cli("predict", f"--model={tmp_path}/r/model", f"--data={data}", f"--out={tmp_path}/o.csv")
    found = [[float(row["x"]), float(row["y"])] for row in rows(tmp_path / "o.csv")]
    np.testing.assert_allclose(found, degrees, atol=1e-3, rtol=0)


@pytest.mark.slow
def test_evaluate_scores_an_extended_model_and_warns_of_the_leak(
    cli, model, parts, tmp_path, numbers_only
):
    test = f"--data={surveys.save(tmp_path / 'test.npz', parts[1])}"
    assert "CMD" in cli("evaluate", model, test, f"--workdir={tmp_path}/a").out
    assert cli("extend", model, test, f"--out={tmp_path}/bigger").status == 0
    bigger = f"--model={tmp_path}/bigger"
    assert "another model" in cli("evaluate", bigger, test, f"--workdir={tmp_path}/a").err
    assert "also training positions" in cli("evaluate", bigger, test, f"--workdir={tmp_path}/b").err
    first, second = (json.loads((tmp_path / name / "metrics.json").read_text()) for name in "ab")
    assert second["mean_error"] < 0.01 < first["mean_error"]


@pytest.mark.slow
def test_compare_adds_methods_to_the_same_split(cli, data, tmp_path, numbers_only):
    command = ["compare", f"--data={data}", f"--workdir={tmp_path}/run"]
    assert "Magn" in cli(*command, "--methods=cmd,svd,magn").out
    outcome = cli(*command, "--methods=paper", *surveys.flags_for(surveys.PAPER)[1:])
    assert [line.split()[0] for line in outcome.out.splitlines()[1:3]] == ["paper", "CMD"]
    assert (tmp_path / "run" / "svd" / "metrics.json").exists()
    assert "seed 0, not 1" in cli(*command, "--methods=cmd", "--seed=1").err


@pytest.mark.slow
def test_the_demo_names_its_methods_and_its_data(cli, tmp_path, monkeypatch, numbers_only):
    write = munich.write
    monkeypatch.setenv("CSI_JAX_CACHE", str(tmp_path))
    monkeypatch.setattr(munich, "write", lambda at: write(at, samples=60, subcarriers=16))
    out = cli("demo", f"--workdir={tmp_path}/run", *TINY).out
    assert all(word in out for word in ("fast", "CMD", "Simulated", "OpenStreetMap"))


@pytest.mark.slow
def test_the_walk_demo_tracks_and_learns_from_unlabelled_samples(
    cli, tmp_path, monkeypatch, numbers_only
):
    sizes = {"LABELS": 110, "UNLABELLED": 150, "TESTED": 60, "_SUBCARRIERS": 4}
    for name, size in sizes.items():
        monkeypatch.setattr(munich_walks, name, size)
    done = cli("demo", "--walk", f"--workdir={tmp_path}", *TINY)
    assert all(word in done.out for word in ("smoothed", "filtered", "labels alone", "Simulated"))
    assert "unlabelled samples" in done.err
    assert len(rows(tmp_path / "test" / "predictions.csv")) == 60


@pytest.mark.parametrize("labelled", [True, False])
def test_inspect_draws_and_names_the_unused_bins(cli, tmp_path, labelled):
    room = surveys.room(30)
    room.csi[..., [0, 1, 32]], room.csi[:, 4] = 0, 0
    np.savez(
        tmp_path / "$a_$.npz", csi=room.csi, **({"position": room.position} if labelled else {})
    )
    done = cli("inspect", f"--data={tmp_path}/$a_$.npz", f"--plot={tmp_path}/a.png")
    assert "unused bins:        subcarriers 0, 1, 32" in done.out
    assert (tmp_path / "a.png").read_bytes()[:4] == b"\x89PNG"
    assert "must end in" in cli("inspect", "--data=a.npz", f"--plot={tmp_path}/a.npz").err


def test_inspect_gives_a_surveys_facts(cli, tmp_path):
    survey = surveys.wifi(2)
    survey.csi[:, 1], survey.csi[5] = 0, np.nan
    out = cli("inspect", f"--data={surveys.save(tmp_path / 'a.npz', survey)}").out
    facts = {name: text.strip() for name, _, text in (s.partition(":") for s in out.splitlines())}
    assert facts["CSI"] == "csi: complex64 (180, 3, 30) as sample,antenna,subcarrier"
    assert (facts["format"], facts["samples"], facts["dead antennas"]) == ("npz", "180", "1")
    assert facts["unusable samples"].startswith("1 ")
    assert facts["spacing"].startswith("10 m")
    assert facts["repeated positions"].startswith("90 of 90")
    assert "GB for fast" in facts["training memory"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("trian", "did you mean train?"),
        ("train --data=survey.npz --workdir=w --epoch=3", "did you mean --epochs?"),
        ("train --data=survey.npz", "--workdir"),
        ("train --data=survey.npz --workdir=w --epochs=many", "--epochs"),
        ("train --data=survey.npz --workdir=w --epochs=0", "epochs must be"),
        ("train --data=survey.npz --workdir=w --test_fraction=10", "below 1"),
        ("train --data=survey.npz other.npz --workdir=w", "in quotes"),
        ("train --data=missing.npz --workdir=w", "missing.npz: no such file"),
        ("train --data=survey.npz --workdir=survey.npz", "is not a folder"),
        ("train --data=survey.npz --workdir=.", "already has model"),
        ("train --data=survey.npz --workdir=gs://b/w", "mount the bucket"),
        ("train --data=survey.npz --workdir=w --num_processes=2", "--coordinator_address"),
        ("train --flagfile=missing", "missing"),
        ("train --data=seven.npz --workdir=w", "seven.npz: it has no positions"),
        ("compare --data=survey.npz --workdir=w --methods=knn", "no method 'knn'"),
        ("predict --model=model --data=seven.npz --out=o.csv", "(7, 16), but the model was"),
        ("predict --model=model --data=survey.npz --out=survey.npz", "is an input"),
        ("predict --model=nowhere --data=survey.npz --out=o.csv", "nowhere does not exist"),
        ("export --model=model --out=survey.npz", "exists"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(line, cause, cli, model, data, monkeypatch):
    def contents():
        return {file: file.read_bytes() for file in data.parent.rglob("[!.]*") if file.is_file()}

    monkeypatch.chdir(data.parent)
    np.savez("seven.npz", csi=np.ones((3, 7, 16), complex))
    before, outcome = contents(), cli(*line.split())
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (1, "", 1)
    assert cause in outcome.err
    assert contents() == before


def test_running_out_of_memory_is_named(capsys):
    with pytest.raises(SystemExit, match="1"), reporting():
        raise MemoryError
    assert capsys.readouterr().err == "csi-jax: out of memory\n"


def test_a_script_shows_our_log_but_no_other_librarys(capsys, caplog):
    with caplog.at_level(logging.INFO):  # as under absl's `app.run`
        with reporting():
            logging.getLogger("fontTools").info("theirs")
            logging.getLogger("csi_jax").info("ours")
        assert logging.root.level == logging.INFO
    assert (capsys.readouterr().err, "theirs" in caplog.text) == ("ours\n", False)


@pytest.mark.parametrize("words", [["--help"], ["train", "--help"], ["inspect", "--data={}"]])
def test_a_closed_pipe_ends_the_command_quietly(words, data):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "csi_jax", *(word.format(data) for word in words)]
    with os.fdopen(writer, "w") as pipe:
        outcome = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, check=False)
    assert (outcome.returncode, outcome.stderr) == (141, b"")


def test_help_describes_the_usual_flags_first_and_only_names_the_rest(cli):
    short, full = (cli("train", flag).out for flag in ("--help", "--helpfull"))
    usual, rest = short.split("--helpfull")
    assert usual.index("--data\n") < usual.index("--workdir\n") < usual.index("--epochs\n")
    assert "--temperature" in rest and "--temperature" not in usual
    assert len(short.splitlines()) < 50 < len(full.splitlines())
    assert full.index("--epochs\n") < full.index("--temperature\n")


def test_help_shows_only_a_commands_own_flags(cli):
    assert "compare" in cli("--help").out
    train, predict = cli("train", "--helpfull").out, cli("predict", "--helpfull").out
    assert all(f"{name}\n" in train for name in csi_jax.recipes.FIELDS)
    assert "--out" in predict
    assert "--epochs" not in predict
    assert "--out" not in train


@pytest.mark.slow
def test_adapt_and_the_familiar_column(cli, model, tmp_path):
    survey = surveys.field(30, seed=2)
    data = (
        f"--data={surveys.save(tmp_path / 'new.npz', surveys.changed(survey, survey.csi.conj()))}"
    )
    out = tmp_path / "out.csv"
    warned = cli("predict", model, data, f"--out={out}", "--familiar").err
    assert "Warning: 30 of 30 samples are unfamiliar" in warned
    assert list(rows(out)[0].items())[-1] == ("familiar", "0")
    assert "I and Q are swapped" in cli("adapt", model, data, f"--out={tmp_path}/new").err
    outcome = cli("predict", f"--model={tmp_path}/new", data, f"--out={out}", "--familiar")
    assert outcome.err == ""
    assert sum(row["familiar"] == "1" for row in rows(out)) >= 28
