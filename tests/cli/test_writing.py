"""What the commands may replace, and the rows that they write."""

import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import csi_jax
from csi_jax import InputError
from csi_jax.evaluation import inspection, runs
from csi_jax.evaluation.comparison import Comparison
from csi_jax.model import exporting
from csi_jax.model.locator import Locator
from csi_jax.training import contents
from tests import surveys

PLAN = "--floor_plan_extent=0,100,0,100"


@pytest.fixture(autouse=True)
def folder(trained, data, monkeypatch):
    """The current one, with `survey.npz` and a model in `m/`."""
    monkeypatch.chdir(data.parent)
    trained("fast").save("m")
    return data.parent


@pytest.fixture
def refusal(cli, folder, monkeypatch):
    """The one line with which a command ends, having done no work and changed no file."""

    def files():
        return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}

    def run(line):
        with monkeypatch.context() as patch:
            for owner, name in (
                *((runs, "fit_in"), (Comparison, "run"), (Locator, "run"), (exporting, "export")),
                *((inspection, "facts"), (csi_jax.Positioner, "embed")),
            ):
                patch.setattr(owner, name, lambda *_, **__: pytest.fail("the work has begun"))
            before, outcome = files(), cli(*line.split())
        assert (outcome.status, outcome.out, outcome.err.count("\n")) == (1, "", 1)
        assert {file: own for file, own in files().items() if file.name != ".lock"} == {
            file: own for file, own in before.items() if file.name != ".lock"
        }
        return outcome.err

    return run


def test_the_users_table_of_positions_is_not_replaced_by_ours(refusal):
    np.savetxt("spots.csv", surveys.field().position, delimiter=",", header="x,y", comments="")
    line = "train --data=survey.npz --positions=spots.csv --workdir=."
    assert "spots.csv is an input" in refusal(line)


def test_a_table_of_csi_is_not_replaced_by_a_comparisons(refusal):
    survey = surveys.field()
    columns = {f"amp_{at}": abs(survey.csi[:, at, 0]) for at in range(8)}
    table = pd.DataFrame({"x": survey.position[:, 0], "y": survey.position[:, 1], **columns})
    table.to_csv("table.csv", index=False)
    assert "table.csv is an input" in refusal("compare --data=table.csv --workdir=. --methods=magn")


@pytest.mark.parametrize(
    "line",
    [
        "inspect --data=survey.npz --plot=figures/survey.png",
        "evaluate --model=m --data=survey.npz --workdir=.",
    ],
)
def test_a_floor_plan_is_not_replaced_by_a_figure(line, refusal):
    Path("figures").mkdir()
    Image.new("RGB", (8, 8)).save("figures/survey.png")
    assert "is an input" in refusal(f"{line} --floor_plan=figures/survey.png {PLAN}")


@pytest.mark.parametrize(
    "line",
    [
        "predict --model=m --data=survey.npz --out=survey.npz",
        "predict --model=m --data=survey.npz --out=m/arrays.npz",
        "predict --flagfile=flags --out=flags",
        "export --model=m --out=m/model.json",
        "extend --model=m --data=survey.npz --out=m",
    ],
)
def test_overwrite_gives_up_no_input(line, refusal):
    Path("flags").write_text("--model=m\n--data=survey.npz\n")
    assert "is an input" in refusal(f"{line} --overwrite")


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("train --workdir=.", "spots.csv"),
        ("train --workdir=.", "history-chart.csv"),
        ("train --workdir=.", "figures/error_cdf.pdf"),
        ("train --workdir=.", "checkpoints-time/notes/a.txt"),
        ("chart --workdir=.", "figures/chart.png"),
        ("compare --workdir=.", "table.md"),
        ("compare --workdir=. --seeds=0,1", "seed1/table.tex"),
        ("compare --workdir=. --seeds=0,1", "seed1/cmd/predictions.csv"),
        ("stress --model=m --workdir=.", "stress.csv"),
        ("evaluate --model=m --workdir=.", "spots.csv"),
        ("predict --model=m --out=a.xlsx", "a.xlsx"),
        ("inspect --plot=a.png", "a.png"),
        ("adapt --model=m --out=new --overwrite", "new/a.txt"),
    ],
)
def test_a_users_own_file_is_refused_before_the_work(line, name, refusal):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text("mine")
    assert name.removesuffix("/a.txt") in refusal(f"{line} --data=survey.npz")


def test_a_test_on_other_data_is_refused_before_the_work(cli, refusal, numbers_only):
    surveys.save("other.npz", surveys.field(seed=1))
    assert cli("evaluate", "--model=m", "--data=survey.npz", "--workdir=e").status == 0
    assert "other data" in refusal("evaluate --model=m --data=other.npz --workdir=e")


def test_a_new_model_is_made_again_but_replaces_no_other(cli, refusal):
    surveys.save("more.npz", surveys.field(9, seed=1))
    line = "extend --model=m --out=bigger --data="
    assert cli(*f"{line}more.npz".split()).status == cli(*f"{line}more.npz".split()).status == 0
    assert "holds another model" in refusal(f"{line}survey.npz")


def test_save_writes_nothing_if_it_would_replace_a_users_file(trained, parts):
    Path("e").mkdir()
    Path("e/spots.csv").write_text("mine")
    with pytest.raises(InputError, match="spots.csv exists"):
        csi_jax.evaluate(trained("fast"), parts[1]).save("e")
    assert [file.name for file in Path("e").iterdir()] == ["spots.csv"]


@pytest.mark.slow
@pytest.mark.parametrize("line", ["compare --methods=magn", "stress --model=m"])
def test_a_folder_without_records_is_rewritten_beside_a_users_files(line, cli):
    """As an earlier release left it, or `cp run/*`."""
    command = *line.split(), "--data=survey.npz", "--workdir=run"
    Path("run/figures").mkdir(parents=True)
    Path("run/figures/mine.png").write_text("mine")
    assert cli(*command).status == 0
    made = {file for file in Path("run").rglob("[!.]*.*") if file.parent.name in ("run", "figures")}
    checked = ("config.json", "figures/mine.png", *contents.names({"command": command[0]}))
    assert made <= {Path("run", name) for name in checked}
    for records in list(Path("run").rglob(".csi-jax")):
        shutil.rmtree(records)
    assert cli(*command).status == 0
    assert Path("run/figures/mine.png").read_text() == "mine"


def test_predictions_without_a_record_are_replaced(cli):
    Path("p.csv").write_text("index,x,y,radius90,familiar,time\n0,1.0,2.0,3.0,1,\n")
    assert cli("predict", "--model=m", "--data=survey.npz", "--out=p.csv").status == 0


def test_of_two_exports_at_once_one_is_refused(trained, refusal, monkeypatch):
    has_begun, may_end, export = threading.Event(), threading.Event(), exporting.export

    def held_up(fitted):
        has_begun.set()
        may_end.wait()
        return export(fitted)

    monkeypatch.setattr(exporting, "export", held_up)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(trained("fast").export, "a.jax")
        first.add_done_callback(lambda _: has_begun.set())
        has_begun.wait()
        try:
            assert "in use by another run" in refusal("export --model=m --out=a.jax --overwrite")
        finally:
            may_end.set()
        first.result()
    assert "--overwrite" in refusal("export --model=m --out=a.jax")


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_a_row_keeps_its_file_group_and_track(suffix, cli):
    Path("days").mkdir()
    csi, group, track = surveys.field(2).csi, ["007", "07"], [20240501.0, 20240502.0]
    for name in "ab":
        np.savez(f"days/{name}.npz", csi=csi, group=group, track=track, time=[0.0, 1.0])
    flags = "--model=m", "--data=days", f"--out=p.{suffix}", "--columns=file,group,track"
    assert cli("predict", *flags).status == 0
    if suffix == "parquet":
        table = pd.read_parquet("p.parquet")
    else:
        table = (pd.read_csv if suffix == "csv" else pd.read_excel)(f"p.{suffix}", dtype=str)
    survey = csi_jax.load_survey("days")
    assert list(table) == ["index", "x", "y", "radius90", "file", "group", "track"]
    assert table["file"].tolist() == ["a.npz", "a.npz", "b.npz", "b.npz"]
    assert table["group"].tolist() == group * 2
    np.testing.assert_array_equal(table["track"].to_numpy(survey.track.dtype), survey.track)
    assert table["track"][0] != table["track"][1]


def test_locating_does_not_import_pandas():
    code = (
        "import sys, csi_jax; from csi_jax.evaluation import runs;"
        "csi_jax.Positioner.load('m').locate(csi_jax.load_survey('survey.npz'));"
        "print('pandas' in sys.modules)"
    )
    assert surveys.finish(surveys.start("-c", code)) == "False\n"
