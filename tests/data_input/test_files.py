"""Files as people save them give the panel of the clean file, or an error that names the cell."""

import datetime
import gzip
import re

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import rdata

import jaxmsm as jm
from jaxmsm.data.genotypes import open_genotypes
from tests.support import cohort

CLEAN = pd.DataFrame(
    {
        "id": ["007", "007", "7", "7", "12345678901234567891", "12345678901234567892"],
        "time": [0, 1.5, 0, 2.25, 0, 1234.5],
        "state": ["well", "ill", "well", "dead", "ill", "well"],
        "age": [61.5, 63, np.nan, -0.25, 70, 1e9],
        "site": ["Zürich", "Zürich", "Malmö, S", "Malmö, S", "none", "none"],
    }
)
CSV = CLEAN.to_csv(index=False, lineterminator="\n")
EUROPEAN = CLEAN.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n")
ROLES = {"subject": "id", "time": "time", "state": "state"}
TEXTS = {
    "plain": CSV.encode(),
    "mark": CSV.encode("utf-8-sig"),
    "utf-16": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-be"),
    "windows": EUROPEAN.encode("cp1252"),
    "thousands": EUROPEAN.replace("1234,5", "1.234,5").replace("-", "\u2212").encode(),
    "sep line": f"sep=;\n{EUROPEAN}".encode(),
    "gzip": gzip.compress(CSV.encode()),
    "title": f"Visits by id, time\n,,,,\n\n{CSV}\n,,,,\n".encode(),
    "empty columns": "".join(f",{line},,\n" for line in CSV.splitlines()).encode(),
    "spaces and case": CSV.replace("id,time,state,age", " ID , Time,STATE,Age ")
    .replace(",ill,", ", Ill ,")
    .encode(),
    "old mac": CSV.replace("\n", "\r").encode(),
    "row names": CLEAN.to_csv(sep=" ", index_label=False, na_rep="NA").encode(),
    "index": CLEAN.iloc[::-1].to_csv().encode(),
    "two files joined": CSV.replace("\n7,0", "\nid,time,state,age,site\n7,0").encode(),
    **{code: CLEAN.to_csv(index=False, na_rep=code).encode() for code in (".", "n/a", "-", ".a")},
}


def read(tmp_path, content, name="visits.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return jm.read_panel(tmp_path / name, **ROLES | options)


def assert_clean(panel):
    clean = jm.Panel(CLEAN, **ROLES)
    assert list(panel.subjects) == list(clean.subjects)
    np.testing.assert_array_equal(panel.row_time, clean.row_time)
    np.testing.assert_array_equal(panel.column("age").to_numpy(), clean.column("age"))
    assert list(panel.column("site")) == list(clean.column("site"))
    labels = np.array(panel.states_as(["well", "ill", "dead"]))
    assert list(labels[panel.state_codes()[0]]) == list(clean.column("state"))


@pytest.mark.parametrize("name", TEXTS)
def test_text(tmp_path, name):
    assert_clean(read(tmp_path, TEXTS[name]))


def workbook(frame, path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"note": ["About the study"]}).to_excel(book, sheet_name="notes")
        frame.to_excel(book, sheet_name="visits", startrow=2, startcol=1, index=False)


WRITERS = {
    "xlsx": workbook,
    "parquet": lambda frame, path: frame.set_index("id").to_parquet(path),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "rds": lambda frame, path: rdata.write_rds(path, frame),
    "RData": lambda frame, path: rdata.write_rda(path, {"visits": frame, "n": 6}),
}
if hasattr(pyreadstat, "write_sas7bdat"):  # its earlier releases only read them
    WRITERS["sas7bdat"] = pyreadstat.write_sas7bdat


@pytest.mark.parametrize("ending", WRITERS)
def test_other_formats_whole_and_cut_short(tmp_path, ending):
    path = tmp_path / f"visits.{ending}"
    WRITERS[ending](CLEAN.astype(dict.fromkeys(["id", "state", "site"], object)), str(path))
    assert_clean(jm.read_panel(path, **ROLES))
    with pytest.raises(jm.InputError, match=f"visits.{ending}"):
        read(tmp_path, path.read_bytes()[:150], path.name)


def test_each_labelled_column_of_states_keeps_its_codes(tmp_path):
    coded = pd.DataFrame({"id": 1, "time": [0, 1, 2], "state": [1, 2, 3], "true": [None, 2, None]})
    labels = {name: {1: "well", 2: "ill", 3: "dead"} for name in ("state", "true")}
    pyreadstat.write_sav(coded, tmp_path / "v.sav", variable_value_labels=labels)
    panel = jm.read_panel(tmp_path / "v.sav", **ROLES, true_state="true")
    assert panel.states_as(["1", "2", "3"]) == ["1", "2", "3"]


def test_whole_numbers_in_text_are_floats_unless_they_are_identifiers(tmp_path):
    (tmp_path / "v.csv").write_text("id,state,dose\n1,2,3\n2,1,\n")
    table = jm.read_table(tmp_path / "v.csv", identifiers="id")
    assert table.dtypes.tolist() == [np.int64, np.float64, np.float64]
    assert table.astype({"dose": "Int64"})["dose"].tolist() == [3, pd.NA]


def test_value_labels_make_factors_and_states_match_by_either(tmp_path):
    coded = pd.DataFrame(
        {"id": [1, 1], "time": [0, 1], "state": [1, 2], "arm": [2, 1], "x": [3, 9]}
    )
    labels = {"state": {1: "well", 2: "ill"}, "arm": {1: "placebo", 2: "drug"}, "x": {9: "refused"}}
    pyreadstat.write_sav(coded, tmp_path / "v.sav", variable_value_labels=labels)
    with pytest.warns(jm.DataWarning, match="x is read as numbers.*9 = refused"):
        jm.read_panel(tmp_path / "v.sav", **ROLES)
    panel = jm.read_panel(tmp_path / "v.sav", **ROLES, missing={"x": 9})
    assert list(panel.column("arm").cat.categories) == ["placebo", "drug"]
    assert panel.column("x").isna().tolist() == [False, True]
    assert (panel.states_as(["1", "2"]), panel.states_as(["ill"])[1]) == (["1", "2"], "ill")
    table = jm.read_table(tmp_path / "v.sav", missing=range(2, 10))
    assert table["arm"].isna().tolist() == [True, False]
    assert jm.read_table(tmp_path / "v.sav", value_labels=False)["arm"].tolist() == [2, 1]


def test_options_settle_what_a_file_leaves_open(tmp_path):
    text = "id;time;state;x\n1;0;жив;-9\n1;1,250;жив;2\n".encode("cp1251")
    with pytest.raises(jm.InputError, match="In row 3, time is '1,250', whose mark could"):
        read(tmp_path, text)
    frame = read(tmp_path, text, decimal=",", encoding="cp1251", missing=[-9]).frame
    assert frame.loc[3].tolist() == [1, 1.25, "жив", 2]
    assert np.isnan(frame.loc[2, "x"])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no header"),
        ("id,time,state\n", {}, "no rows"),
        ("id,time,state\n1,0,5,well\n", {}, "Row 2 has 4 fields"),
        ("id,time,time,state\n1,0,0,well\n", {}, "more than one column"),
        ('id,time,state\n1,0,"well\n1,1,ill\n', {}, "In row 2, state is 'well"),
        ("id,time,state\n1.23457E+17,0,well\n", {}, "may have lost digits"),
        ("id,time,state\n1,0,well\nTotal,,\n", {}, "row 3: time is missing"),
        (bytes(range(256)), {}, "not a table"),
        (gzip.compress(CSV.encode(), mtime=0)[:-20], {}, "damaged"),
        ("id;time;state\n1;ND;1\n1;1,250;1\n", {"missing": "ND"}, "whose mark could"),
        (CSV, {"sheet": "visits"}, "does not apply"),
        (CSV, {"encoding": "klingon"}, "unknown"),
        (CSV, {"unit": "years"}, "are for dates"),
        (CSV, {"missing": {"agee": 9}}, "'agee'"),
    ],
)
def test_bad_files(tmp_path, content, options, message):
    with pytest.raises(jm.InputError, match=re.escape(message)):
        read(tmp_path, content, **options)


@pytest.mark.parametrize(
    ("cells", "named"),
    [
        (["1,5", "2,5", "old", "3"], "row 4: x is 'old'"),
        (["not done", "not done", "not done", "3"], "row 2: x is 'not done'"),
        (["70 kg", "80 kg", "75 kg", "70 kg"], "row 2: x is '70 kg'"),
        (["none", "1-2", "3", "3"], "row 2: x is 'none'"),
        (["1", "<5", "2", "3"], "row 3: x is '<5'"),
    ],
)
def test_text_among_numbers_is_named_and_is_no_factor(tmp_path, cells, named):
    rows = "".join(f"1;{time};1;{cell}\n" for time, cell in enumerate([*cells, cells[0]]))
    panel = read(tmp_path, f"id;time;state;x\n{rows}")
    with pytest.raises(jm.InputError, match=named):
        jm.likelihood(jm.Markov(["1->2"], covariates="x"), panel)
    assert len(jm.likelihood(jm.Markov(["1->2"], covariates="C(x)"), panel).names) > 1


def test_levels_that_differ_in_case_get_a_warning():
    panel = jm.Panel({"id": 1, "time": range(4), "state": 1, "x": [*"aAbb"]}, **ROLES)
    with pytest.warns(jm.DataWarning, match="levels 'A' and 'a'"):
        jm.likelihood(jm.Markov(["1->2"], covariates="x"), panel)


DAYS = pd.to_datetime(["2020-02-01", "2020-03-13", "2021-02-01"])


def dated(times, **options):
    return jm.Panel({"id": 1, "time": times, "state": 1, "born": "2020-01-01"}, **ROLES, **options)


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y 00:00", "%d%b%Y", "%B %d, %Y", "%Y%m%d"]
)
def test_dates_as_text(form):
    assert dated(DAYS.strftime(form), unit="days").row_time.tolist() == [0, 41, 366]
    with pytest.raises(jm.InputError, match="Give unit="):
        dated(DAYS.strftime(form))


def test_dates_of_other_types_and_an_origin(tmp_path):
    for times in (DAYS, DAYS.date, DAYS.tz_localize("UTC"), DAYS - DAYS[0]):
        assert dated(times, unit="weeks").row_time * 7 == pytest.approx([0, 41, 366])
    assert dated(DAYS, unit="years", origin="born").row_time[0] == 31 / 365.25
    frame = pl.DataFrame({"id": [1] * 3, "time": list(DAYS.date), "state": [1] * 3})
    assert jm.Panel(frame, **ROLES, unit="day").row_time[-1] == 366
    for ending in ("xlsx", "parquet", "dta"):
        WRITERS[ending](pd.DataFrame(frame.to_dict(as_series=False)), str(tmp_path / f"d.{ending}"))
        assert jm.read_panel(tmp_path / f"d.{ending}", **ROLES, unit="days").row_time[-1] == 366


def test_doubtful_dates_are_named():
    with pytest.raises(jm.InputError, match=r"row 1: time is '01/02/2020'.* day_first"):
        dated(["01/01/2020", "01/02/2020"], unit="days")
    for day_first, days in ((True, 31), (False, 1)):
        assert (
            dated(["01/01/2020", "01/02/2020"], unit="days", day_first=day_first).row_time[1]
            == days
        )
    with pytest.raises(jm.InputError, match="row 1: time is '01/14/2020'"):
        dated(["13/01/2020", "01/14/2020"], unit="days")
    with pytest.raises(jm.InputError, match=r"row 2: time is '2021-02-30'\. That is no date"):
        dated(["2021-01-01", "2021-01-02", "2021-02-30"], unit="days")


def test_an_origin_of_the_wrong_century_and_statas_own_formats(tmp_path):
    rows = {"id": 1, "time": ["25/03/95", "25/03/96"], "state": 1, "born": "15/06/25"}
    with pytest.raises(jm.InputError, match="year in full"):
        jm.Panel(rows, **ROLES, unit="years", origin="born")
    frame, form = pd.DataFrame(rows | {"time": [0.0, 31.0]}), {"time": "%tdDD/NN/CCYY"}
    pyreadstat.write_dta(frame, tmp_path / "v.dta", variable_format=form)
    assert jm.read_table(tmp_path / "v.dta")["time"][2] == pd.Timestamp("1960-02-01")


def test_a_workspace_written_by_r(tmp_path):
    """tests/generate/make_workspace.R made it."""
    table = jm.read_table(cohort.FOLDER / "workspace.RData")
    assert table["long"].tolist() == [3_000_000_000, pd.NA]
    assert table["date"][1] == pd.Timestamp("2020-02-01")
    assert table["gap"][1] == pd.Timedelta(weeks=2)
    assert table["scaled"].tolist() == pytest.approx([-(0.5**0.5), 0.5**0.5])
    assert table.loc[1, ["level", "smokes", "count", "text"]].tolist() == ["b", "yes", 3, "é"]
    assert table.loc[2].drop("scaled").isna().all()
    assert list(read(tmp_path, "id,time,state\n1e+05,0,1\n").subjects) == [100_000]


def rows_of(panel, *more):
    return panel.frame[["id", "time", "state", *more]].astype({"state": str}).to_numpy().tolist()


def test_a_row_for_each_subject():
    day = [datetime.date(2020, 1, 1 + n) for n in range(9)]
    table = pd.DataFrame(
        {
            "id": [*"abc"],
            "d1": [day[0], day[1], day[0]],
            "s1": [1, 1, 2],
            "d2": [day[2], None, day[3]],
            "s2": [2, None, 2],
            "w1": [70, 80, 90],
            "w2": [71, None, 91],
            "died": [day[5], None, None],
            "seen": [day[5], day[8], day[3]],
        }
    )
    how = {"subject": "id", "times": ["d1", "d2"], "states": ["s1", "s2"], "unit": "days"}
    how |= {"deaths": {3: "died"}, "last_seen": {99: "seen"}, "varying": {"w": ["w1", "w2"]}}
    found = jm.panel_from_wide(table, **how).frame[["id", "time", "state", "w"]]
    assert found.to_numpy().tolist() == [
        *(["a", 0, 1, 70], ["a", 2, 2, 71], ["a", 5, 3, 71]),
        *(["b", 0, 1, 80], ["b", 7, 99, 80]),
        *(["c", 0, 2, 90], ["c", 3, 2, 91]),
    ]
    assert len(jm.panel_from_wide(table, subject="id", times=[0, 2], states=["s1", "s2"])) == 5
    assert len(jm.panel_from_wide(table.assign(s2=[2, None, None]), **how, origin="d1")) == 8
    for change, message in (
        ({"seen": day[1]}, "Subject c, row 2: .* before a visit"),
        ({"s2": 2}, r"Subject b, row 1 \(d2\): time is missing"),
        ({"id": [*"aab"]}, "one row for each subject"),
    ):
        with pytest.raises(jm.InputError, match=message):
            jm.panel_from_wide(table.assign(**change), **how)


def test_a_row_for_each_interval():
    rows = [("a", 1, 3, "ill", 6), ("a", 0, 1, "censor", 5), ("a", 4, 5, "dead", 7)]
    table = pd.DataFrame([*rows, ("b", 0, 2, None, 8)], columns=["id", "t0", "t1", "event", "x"])
    how = {"subject": "id", "start": "t0", "stop": "t1", "target": "event", "no_move": "censor"}
    assert rows_of(jm.panel_from_intervals(table, **how, initial="well"), "x", "obstype") == [
        *(["a", 0, "well", 5, 1], ["a", 1, "well", 6, 2], ["a", 3, "ill", 6, 2]),
        *(["a", 4, "ill", 7, 1], ["a", 5, "dead", 7, 2]),
        *(["b", 0, "well", 8, 1], ["b", 2, "well", 8, 2]),
    ]
    with pytest.raises(jm.InputError, match=r"Subject a, row 0: it starts in another state"):
        jm.panel_from_intervals(table.assign(s=["ill", "well", "ill", "well"]), **how, source="s")
    with pytest.raises(jm.InputError, match=r"Subject a, row .: this interval overlaps"):
        jm.panel_from_intervals(table.assign(t1=[3, 2, 5, 2]), **how, initial="well")


def test_a_table_of_markers_goes_through_the_same_reader(tmp_path):
    text = "Chip 2\n ID ;rs1;rs2;\n007;0,5;NA;\n7;2;1;\n7;2;1;\n"
    (tmp_path / "markers.txt").write_text(text, "utf-16")
    with pytest.warns(jm.DataWarning, match="Dropped 1 row of markers"):
        source = open_genotypes(tmp_path / "markers.txt", "id", True)
    assert source.spellings == [["007", "7"]]
    np.testing.assert_array_equal(source.frame, [[0.5, np.nan], [2, 1]])
