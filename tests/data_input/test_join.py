"""Columns from a table with a row for each subject."""

import numpy as np
import pandas as pd
import pytest

import jaxmsm as jm

VISITS = {"id": ["7", "007", "7", "b"], "t": [1, 0, 0, 0], "s": [2, 1, 1, 1], "sex": [1, 2, 1, 2]}
PANEL = jm.Panel(VISITS, subject="id", time="t", state="s")


@pytest.mark.parametrize(
    "text",
    [
        "FID IID PC1 sex\n0 b NA 2\n0 7 0.5 1\n0 007 -1.5 2\n0 other 3 1\n",
        "#FID\tIID\tPC1\n0\tb\tnan\n0\t7\t0.5\n0\t007\t-1.5\n",
        "#IID\tPC1\r\nb\tNA\r\n7\t5e-1\r\n007\t-1.5\r\n",
        "id,PC1\nb,\n7,0.5\n007,-1.5\n",
    ],
)
def test_the_files_of_plink2_and_regenie(text, tmp_path):
    (tmp_path / "covar.txt").write_text(text)
    joined = PANEL.join(tmp_path / "covar.txt", on=None if "," in text else "IID")
    pd.testing.assert_frame_equal(joined.frame, PANEL.frame.assign(PC1=[-1.5, 0.5, 0.5, np.nan]))
    assert not PANEL.has("PC1")


def test_a_subject_who_is_absent_gets_blanks():
    table = pd.DataFrame({"x": [1, 2], "y": ["u", "v"]}, pd.Index(["7", "b"], name="id"))
    with pytest.warns(jm.DataWarning, match="blank for 1 subject not in the table: 007"):
        frame = PANEL.join(table, columns="x").frame
    np.testing.assert_array_equal(frame["x"], [np.nan, 1, 1, 2])
    assert "y" not in frame


def test_plinks_missing_code_is_not_taken_silently(tmp_path):
    (path := tmp_path / "c").write_text("FID IID bmi\n0 b -9\n0 7 22\n0 007 25\n")
    with pytest.warns(jm.DataWarning, match="bmi has the value -9"):
        PANEL.join(path)
    assert PANEL.join(path, missing=[-9]).frame["bmi"].isna().sum() == 1


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"id": ["7", "b", "7"], "x": [1, 2, 1]}, "The ID 7 is in rows 0, 2"),
        ({"id": ["x", "y"], "x": [1, 2]}, "No subject is in the table"),
        ({"id": ["7", None], "x": [1, 2]}, "In row 1 of the table, id is missing"),
        ({"eid": ["7"], "x": [1]}, "Name its column of IDs in on="),
        (
            {"id": ["7", "b", "007"], "sex": [2, 2, 2]},
            "Subject 7, row 2: sex is 1 .* another value",
        ),
        (3, "join takes a DataFrame"),
    ],
)
def test_mistakes(table, message):
    with pytest.raises(jm.InputError, match=message):
        PANEL.join(table)
