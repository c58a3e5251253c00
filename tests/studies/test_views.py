"""The tables' arithmetic, against figures worked by hand."""

import pandas as pd
import pytest

from tst_jax.errors import InputError
from tst_jax.studies import results, views
from tst_jax.studies.results import Row


def rows(group, variant, metric, *scores):
    return [
        Row(group, variant, seed, metric, None, score, 10.0 * (seed + 1), 1, "0+1", "x0")
        for seed, score in enumerate(scores)
    ]


def parsed(table):
    """Each line's cells under the methods, by its title."""
    lines = ([cell.strip() for cell in line.split("|")] for line in table.splitlines())
    return {line[1]: line[3:-2] for line in lines}


def test_means_spreads_ranks_and_relative_differences():
    table, _ = views.benchmark(
        rows("Handwriting", "tuned", "accuracy", 0.8, 0.9, 1.0)  # errs 0.1 against a mean of 0.2
        + rows("Handwriting", "rocket", "accuracy", 0.7)
        + rows("Prices", "tuned", "rmse", 12.0)  # against a mean of 10
        + rows("Prices", "rocket", "rmse", 8.0)
        + rows("Easy", "tuned", "accuracy", 1.0)  # a tie, with no error to divide by
        + rows("Easy", "rocket", "accuracy", 1.0)
        + rows("Prices", "paper", "rmse", 5.0)  # left out of the averages
    )
    found = parsed(table)
    assert found["Handwriting"] == ["0.900 ± 0.100 (20 s)", "not run", "0.700 (10 s)"]
    assert found["Mean accuracy"] == ["0.950", "", "0.850"]
    assert found["Average rank"] == ["1.50", "", "1.50"]
    assert found["Relative difference"] == ["-0.100", "", "+0.100"]
    assert "0.359 / 0.305" in table


def test_the_relative_difference_is_the_papers():
    errors = pd.DataFrame([[1.0, 2.0, 3.0], [30.0, 10.0, 20.0]])
    assert views.relative_differences(errors).mean().tolist() == [0, -0.25, 0.25]


def test_names_stay_text_and_come_back_as_they_were(tmp_path):
    written = rows("=cmd()", "a|<b>$x^$", "rmse", 1.5, 0.0)
    results.write(tmp_path / "results.csv", written)
    assert "\n'=cmd()," in (tmp_path / "results.csv").read_text()
    assert results.read(tmp_path / "results.csv") == written
    table, figure = views.sweep(written)
    assert r"a\|\<b\>" in table
    figure.savefig(tmp_path / "plot.png")  # fails if the label is taken for mathematics


@pytest.mark.parametrize(
    "dialect",
    [
        {"encoding": "utf-8-sig", "lineterminator": "\r\n"},
        {"encoding": "utf-16", "sep": "\t", "lineterminator": "\r"},
        {"encoding": "cp1252", "sep": ";", "decimal": ","},
        {"columns": results.COLUMNS[::-1], "header": [n.title() for n in results.COLUMNS[::-1]]},
    ],
)
def test_results_saved_by_a_spreadsheet(tmp_path, dialect):
    path, written = tmp_path / "results.csv", rows("größe", "10%", "rmse", 1.5, 2e-7)
    results.write(path, written)
    table = pd.read_csv(path, dtype={"seed": str}).reindex(range(3))  # ends with an empty row
    table.to_csv(path, index=False, **dialect)
    assert results.read(path) == written


def test_empty_lines_after_the_results_are_passed_over(tmp_path):
    path, written = tmp_path / "results.csv", rows("größe", "10%", "rmse", 1.5, 2.0)
    results.write(path, written)
    path.write_text(path.read_text() + ",,,\n\n", "utf-8", newline="\r\n")
    assert results.read(path) == written


@pytest.mark.parametrize(
    ("cell", "damaged", "message"),
    [
        ("1.5", "1,5", "line 2 is damaged: its cells do not match"),
        ("1.5", "NaN", "line 2 is damaged: 'NaN' is not a number"),
        ("x0", "x0,a note", "line 2 is damaged: its cells do not match"),
        ("10.0", "", "line 2 is damaged: it has no seconds"),
        ("checksum", "checksum,notes", "line 1 is damaged: the columns should be"),
    ],
)
def test_damaged_results_are_refused(tmp_path, cell, damaged, message):
    path = tmp_path / "results.csv"
    results.write(path, rows("a", "b", "rmse", 1.5))
    path.write_text(path.read_text().replace(cell, damaged))
    with pytest.raises(InputError, match=f"{message}.*delete the file"):
        results.read(path)
