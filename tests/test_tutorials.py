"""The notebooks run, on a small survey."""

import re

import matplotlib
import nbformat
import numpy as np
import pytest

from csi_jax.formats.datasets import room
from tests import surveys

NOTEBOOKS = sorted(surveys.ROOT.glob("docs/tutorials/*.ipynb"))


def code_cells(name):
    notebook = nbformat.read(surveys.ROOT / "docs" / "tutorials" / f"{name}.ipynb", as_version=4)
    nbformat.validate(notebook)
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def run(name, **parameters):
    """The notebook's variables at its end."""
    matplotlib.use("agg")
    variables = {}
    for cell in code_cells(name):
        exec(cell.source, variables)
        if "parameters" in cell.metadata.get("tags", ()):
            assert parameters.keys() <= variables.keys()
            variables |= parameters
    return variables


@pytest.mark.slow
def test_from_a_survey_to_a_walk(tmp_path):
    data = surveys.save(tmp_path / "survey.npz", surveys.field(360))
    changes = surveys.changes_in(surveys.FAST)
    end = run("survey_to_walk", DATA=data, WORKDIR=tmp_path / "run", CHANGES=changes, STEPS=40)
    assert end["results"].scores["fast"]["mean_error"] < 5
    np.testing.assert_allclose(
        end["now"].position[0], end["found"]["filtered"].position[4], atol=0.01
    )
    assert (tmp_path / "run" / "walk" / "report.html").is_file()


@pytest.mark.slow
def test_a_new_encoder_and_loss(data, tmp_path, numbers_only):
    paper = surveys.changes_in(surveys.PAPER)
    end = run("own_encoder", DATA=data, WORKDIR=tmp_path / "run", PAPER=paper)
    assert list(end["results"].scores) == ["mine", "paper", "cmd"]
    assert end["results"].scores["mine"]["mean_error"] < 8


@pytest.mark.slow
def test_hard_negatives_are_harder(data, tmp_path, numbers_only):
    paper = surveys.changes_in(surveys.PAPER)
    end = run("hard_negatives", DATA=data, WORKDIR=tmp_path / "run", PAPER=paper)
    hard, usual = (surveys.fitted(end["results"].models[name]).losses for name in ("hard", "paper"))
    assert hard[0] > usual[0]


@pytest.mark.slow
def test_a_map_from_walks_alone(tmp_path):
    walks = room.walks(5, 400)
    names = ("csi", "position", "time", "track", "station")
    np.savez(tmp_path / "walks.npz", **{name: getattr(walks, name) for name in names})
    changes = surveys.changes_in(surveys.ROOM) | {"epochs": 12}
    end = run("chart", DATA=tmp_path / "walks.npz", CHANGES=changes)
    assert end["results"].scores["fast"]["mean_error"] < 0.7


def test_the_notebook_on_a_new_encoder_is_short():
    lines = [line for cell in code_cells("own_encoder") for line in cell.source.splitlines()]
    assert len(lines) < 40


@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)
def test_no_private_name_and_no_stored_output(file):
    for cell in code_cells(file.stem):
        assert not re.search(r"\b_[a-z]", cell.source)
        assert not cell.outputs
