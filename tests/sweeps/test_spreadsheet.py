import csv
import io

import pandas as pd
import pytest

from rbdo_core.sweeps.spreadsheet import csv_text


def cells(table, **options):
    return list(csv.reader(io.StringIO(csv_text(table, **options), newline="")))


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t1", "-1+2"])
def test_text_is_never_a_formula_in_a_cell_a_header_or_an_index(text):
    table = pd.DataFrame({text: [text]}, index=pd.Index([text], name=text))
    assert cells(table, index=True) == [[f"'{text}"] * 2] * 2


def test_numbers_stay_numbers():
    table = pd.DataFrame({"printed": ["-1.030e-3", "-0.3"], "mixed": [-0.3, "a\r=b"], "n": [-1, 2]})
    assert cells(table)[1:] == [["-1.030e-3", "-0.3", "-1"], ["-0.3", "a\r=b", "2"]]
