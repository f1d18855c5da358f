"""Tables that we write."""

import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest

from csi_jax import Estimate, InputError
from csi_jax.runtime import tables

FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1"]
PLAIN = ["007", "1e5", "-3", "#N/A", 'a,"b"\nc', "Küche"]


def written(path, **columns):
    tables.write(path, [tables.frame(columns)])
    return path


@pytest.mark.parametrize("dtype", ["str", object])
def test_text_in_csv_stays_in_its_cell_and_is_no_formula(dtype, tmp_path):
    path = written(tmp_path / "a.csv", text=pd.Series([*FORMULAS, *PLAIN, "a\r=1"], dtype=dtype))
    with path.open(newline="", encoding="utf-8") as file:
        found = [row["text"] for row in csv.DictReader(file)]
    assert found == [*(f"'{text}" for text in FORMULAS), *PLAIN, "a\n=1"]


def test_text_and_long_integers_in_a_workbook_are_text(tmp_path):
    texts = [*FORMULAS, *PLAIN]
    path = written(tmp_path / "a.xlsx", text=texts, id=[2**60 + 1] * len(texts))
    text, ids = openpyxl.load_workbook(path).active.iter_cols(min_row=2)
    assert [(cell.value, cell.data_type) for cell in text] == [(own, "s") for own in texts]
    assert {cell.value for cell in ids} == {str(2**60 + 1)}


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "PARQUET"])
def test_numbers_keep_every_digit_across_parts(suffix, tmp_path):
    x = np.r_[np.nan, np.random.default_rng(0).normal(5e6, 1, 9)]
    table = tables.frame({"row": np.arange(10), "x": x})
    for _ in range(2):  # the second replaces the first
        tables.write(tmp_path / f"a.{suffix}", [table[:4], table[4:]])
    read = {
        "csv": lambda path: pd.read_csv(path, dtype={"x": str}).astype({"x": float}),
        "xlsx": pd.read_excel,
        "PARQUET": pd.read_parquet,
    }[suffix]
    pd.testing.assert_frame_equal(read(tmp_path / f"a.{suffix}"), table, check_exact=True)


def test_only_a_workbook_has_a_limit_of_rows(tmp_path):
    tables.require_room(tmp_path / "a.csv", 2**20)
    tables.require_room(tmp_path / "a.xlsx", 2**20 - 1)
    with pytest.raises(InputError, match="use .csv or .parquet"):
        tables.require_room(tmp_path / "a.xlsx", 2**20)


def test_an_estimate_as_a_frame_is_in_the_surveys_coordinates():
    metres, degrees, radius = np.ones((2, 3)), np.full((2, 3), 11.5), np.array([1, np.nan])
    assert list(Estimate(metres[:, :2], radius).to_pandas()) == ["x", "y", "radius90"]
    table = Estimate(metres, radius, degrees, np.array([True, False])).to_pandas()
    assert list(table) == ["x", "y", "z", "radius90", "familiar"]
    np.testing.assert_array_equal(table[["x", "y", "z"]], degrees)
    assert table.loc[table["familiar"], "radius90"].tolist() == [1]
