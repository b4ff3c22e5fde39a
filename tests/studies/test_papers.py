"""The papers' tables, against values from a separate brute-force program."""

import csv
import functools

import pytest

import markovspec as ms
from markovspec.gallery import folder
from markovspec.studies.papers import PAPERS, format_cells, reproduce


@functools.cache
def cells(paper):
    return list(reproduce(paper))


def rows(paper):
    with (folder() / "tables" / f"{paper}.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def matches(value, row):
    if row["quantity"] == "modes":
        return value == [int(k) for k in row["recomputed"].split()]
    if row["quantity"].startswith("quantile"):
        return value == int(row["recomputed"])
    return value == pytest.approx(float(row["recomputed"]), rel=1e-8, abs=0)


@pytest.mark.parametrize("paper", PAPERS)
def test_every_cell_and_its_mark(paper):
    pairs = list(zip(cells(paper), rows(paper), strict=True))
    assert [(cell.value, row) for cell, row in pairs if not matches(cell.value, row)] == []
    assert [row for cell, row in pairs if cell.differs != (row["agrees"] == "no")] == []
    unproved = [cell for cell, _ in pairs if cell.differs != cell.proved_wrong]
    assert all(c.quantity in ("mean", "cv") for c in unproved)


def test_no_table_is_left_out():
    assert {path.stem for path in (folder() / "tables").glob("*.csv")} == set(PAPERS)
    assert sum(len(rows(paper)) for paper in PAPERS) == 873


def test_the_misprint_is_starred():
    lines = format_cells(cells("artalejo_rajagopalan_sivasamy")).splitlines()
    starred = [line.split() for line in lines if line.endswith("*")]
    assert starred == [["0.44", "Q", "1.6441", "1.646094014", "proved", "wrong", "*"]]
    assert lines[-1].endswith("1 of 30 cells.")


def test_an_unknown_paper():
    with pytest.raises(ms.ModelError, match='Did you mean "shin_moon"'):
        next(reproduce("shinmoon"))
