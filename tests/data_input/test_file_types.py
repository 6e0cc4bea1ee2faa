"""Dates, durations and odd columns as R, SPSS, SAS, Stata, Excel and Parquet store them."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import jaxmsm as jm
from jaxmsm.data.tables import _text
from tests.support import cohort

ROLES = {"subject": "id", "time": "t", "state": "state"}
CLASSES = cohort.FOLDER / "classes.RData"  # tests/generate/make_classes.R made it
HOURS = np.array([1.5, 23, 36, 2000])


def texts(column):
    return [None if pd.isna(value) else str(value).removesuffix(" 00:00:00") for value in column]


def test_the_classes_of_r():
    table = jm.read_table(CLASSES)
    in_utc = ["2021-03-27 12:00:00", "2021-03-28 11:00:00", None]
    for name, right in {
        "infinite": ["2020-01-01", None, None],
        "far": ["2020-01-01", "9999-12-31", "1066-10-14"],
        "instant": in_utc,
        "calendar": in_utc,
        "days": ["2020-01-31", "2020-02-29", "2021-03-06"],
        "overflowing": ["2020-03-11", "2020-04-09", "2021-04-15"],
        "idate": ["2020-01-01", None, "2020-01-03"],
        "itime": ["0 days 00:01:00", None, "0 days 02:00:00"],
        "hms": ["0 days 00:01:00", None, "1 days 12:00:00"],
        "named": ["x", None, "y"],
        "last": ["1", "2", "3"],
    }.items():
        assert texts(table[name]) == right, name
    assert not {"words", "nested"} & set(table)


def test_times_from_r():
    how = ROLES | {"time": "days"}
    with pytest.warns(jm.DataWarning, match="counted in days"):
        assert jm.read_panel(CLASSES, **how).row_time.tolist() == [0, 29, 400]
    far = jm.read_panel(CLASSES, **how | {"time": "far"}, unit="days").row_time[-1]
    assert far == (datetime.date(9999, 12, 31) - datetime.date(1066, 10, 14)).days
    with pytest.raises(jm.InputError, match="row 2: infinite is missing"):
        jm.read_panel(CLASSES, **how | {"time": "infinite"}, unit="days")
    with pytest.raises(jm.InputError, match="'words' is a matrix"):
        jm.read_panel(CLASSES, **how | {"state": "words"})


def visits(times):
    return pd.DataFrame({"id": 1, "t": times, "state": 1})


def hours_in(path):
    return jm.read_panel(path, **ROLES, unit="hours").row_time


@pytest.mark.parametrize(
    ("ending", "form", "per_hour"),
    [
        *(("sav", form, 3600) for form in ("DTIME15", "TIME11.2", "MTIME8")),
        *(("xpt", form, 3600) for form in ("TIME8.", "HHMM", "MMSS10.2", "HOUR5.")),
        ("por", "TIME8", 3600),
        ("dta", "%tcHH:MM:SS", 3_600_000),
        ("dta", "%tcHH:MM:SS.sss", 3_600_000),
    ],
)
def test_durations_of_over_a_day(tmp_path, ending, form, per_hour):
    write = getattr(pyreadstat, f"write_{ending.replace('xpt', 'xport')}")
    write(
        visits(HOURS * per_hour), tmp_path / f"v.{ending}", variable_format={"t": form, "T": form}
    )
    np.testing.assert_allclose(hours_in(tmp_path / f"v.{ending}"), HOURS)


@pytest.mark.parametrize("ending", ["sav", "xport", "dta"])
def test_dates_are_those_that_the_library_wrote(tmp_path, ending):
    moments = [datetime.datetime(1931, 5, 6, 7, 8, 9), datetime.datetime(2024, 2, 29, 23, 59)]
    path = tmp_path / f"v.{ending.replace('xport', 'xpt')}"
    frame = visits(moments).assign(day=[moment.date() for moment in moments])
    getattr(pyreadstat, f"write_{ending}")(frame, path)
    table = jm.read_table(path)
    assert table["t"].tolist() == moments
    assert texts(table["day"]) == ["1931-05-06", "2024-02-29"]


@pytest.mark.parametrize("form", ["[h]:mm:ss", "h:mm"])
def test_durations_in_a_workbook(tmp_path, form):
    book = openpyxl.Workbook()
    book.active.append([*ROLES.values()])
    for row, hours in enumerate(HOURS, start=2):
        book.active.append([1, hours / 24, 1])
        book.active.cell(row, 2).number_format = form
    book.save(tmp_path / "v.xlsx")
    np.testing.assert_allclose(hours_in(tmp_path / "v.xlsx"), HOURS)


def test_durations_in_text_and_in_parquet(tmp_path):
    visits(["1:30:00", "23:00:00", "36:00:00", "2000:00:00.0"]).to_csv(tmp_path / "v.csv")
    np.testing.assert_allclose(hours_in(tmp_path / "v.csv"), HOURS)
    unused = {"lists": [[1], [], None, [2, 3]], "records": [{"a": 1}] * 4}
    for times, right in (
        (pa.array((3600 * HOURS).astype(int), pa.duration("s")), HOURS),
        (pa.array([datetime.time(hour, 30) for hour in range(4)]), np.arange(4) + 0.5),
    ):
        columns = {"id": [1] * 4, "t": times, "state": [1] * 4}
        pq.write_table(pa.table(columns | unused), tmp_path / "v.parquet")
        np.testing.assert_allclose(hours_in(tmp_path / "v.parquet"), right)


def test_an_error_in_a_reader_is_not_called_damage(monkeypatch):
    monkeypatch.setattr(_text, "split", lambda *_: {}["rows"])
    with pytest.raises(jm.InputError, match=r"KeyError.*may lie in jaxmsm") as caught:
        jm.read_table(cohort.FOLDER / "cohort.csv")
    assert "damaged" not in str(caught.value)
