"""A file over a limit is refused before it is in memory, and a stray cell costs nothing."""

import bz2
import gzip
import io
import lzma
import struct
import tracemalloc
import zipfile

import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata

import jaxmsm as jm
from jaxmsm.data import _limits
from jaxmsm.data.tables import _gaps, _streams
from tests.support import cohort

ROLES = {"subject": "id", "time": "t", "state": "s"}
ROWS = [["id", "t", "s"], [1, 0, "well"], [1, 2.5, "ill"]]


def zipped(content, name="visits.csv", **others):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for member, text in {name: content, **others}.items():
            archive.writestr(member, text)
    return file.getvalue()


PACKERS = {
    "plain": bytes,
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zip": zipped,
}


@pytest.mark.parametrize("kind", PACKERS)
def test_text_is_counted_as_it_is_decompressed(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(_streams, "_PIECE", 2**10)
    monkeypatch.setattr(_streams, "_HELD", 2**12)
    path = tmp_path / f"visits.csv.{kind}"
    path.write_bytes(PACKERS[kind](b"id,t,s\r" + b"".join(b"%d,0,1\r" % n for n in range(2000))))
    assert jm.read_table(path)["id"].tolist() == list(range(2000))
    monkeypatch.setattr("jaxmsm.data.tables._text.split", None)  # nothing may be parsed
    for limit, message in (("ROWS", "rows, and"), ("CELLS", "cells, and"), ("BYTES", "GiB")):
        with monkeypatch.context() as patch, pytest.raises(jm.InputError, match=message):  # noqa: PT012
            patch.setattr(_limits, f"MOST_{limit}", 1000)
            jm.read_table(path)


def test_an_archive_of_several_files(tmp_path):
    (tmp_path / "all.zip").write_bytes(zipped(b"a", notes=b"b"))
    with pytest.raises(jm.InputError, match=r"archive of visits\.csv, notes"):
        jm.read_table(tmp_path / "all.zip")


WRITERS = {
    "parquet": pd.DataFrame.to_parquet,
    "xlsx": pd.DataFrame.to_excel,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "dta": pyreadstat.write_dta,
    "rds": lambda frame, path: rdata.write_rds(path, frame),
    "rda": lambda frame, path: rdata.write_rda(path, {"visits": frame}, file_format="ascii"),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_the_rows_of_other_formats(tmp_path, monkeypatch, ending):
    WRITERS[ending](pd.DataFrame({"id": range(300), "t": 0.5}), tmp_path / f"v.{ending}")
    assert len(jm.read_table(tmp_path / f"v.{ending}")) == 300
    monkeypatch.setattr(_limits, "MOST_ROWS", 200)
    with pytest.raises(jm.InputError, match=r"30[01] rows, and the limit is 200"):
        jm.read_table(tmp_path / f"v.{ending}")


def test_a_long_vector_of_r_is_never_held(tmp_path, monkeypatch):
    monkeypatch.setattr(_limits, "MOST_ROWS", 1000)
    assert len(jm.read_table(cohort.FOLDER / "classes.RData")) == 3  # beside two longer vectors
    monkeypatch.setattr(_streams, "_HELD", 2**12)
    rdata.write_rds(tmp_path / "v.rds", pd.DataFrame({"t": 0.0}, range(1, 78)), compression=None)
    count, content = 2**23, (tmp_path / "v.rds").read_bytes()
    content = content.replace(struct.pack(">i", -77), struct.pack(">i", -count))
    before, after = content.split(struct.pack(">i", 77) + bytes(8 * 77))
    zeros = gzip.compress(bytes(count)) * 8
    packed = gzip.compress(before + struct.pack(">i", count)) + zeros + gzip.compress(after)
    (tmp_path / "v.rds").write_bytes(packed)
    tracemalloc.start()
    with pytest.raises(jm.InputError, match="8,388,608 rows"):
        jm.read_table(tmp_path / "v.rds")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * count  # half of the vector


def book_with(path, own=(), other=()):
    book = openpyxl.Workbook()
    notes = book.create_sheet("R & D", 0)
    for number, row in enumerate(ROWS, start=4):
        for column, value in enumerate(row, start=2):
            book["Sheet"].cell(number, column, value)
    for sheet, cells in ((book["Sheet"], own), (notes, ["A1", *other])):
        for cell in cells:
            sheet[cell] = "x"
    book.save(path)
    return path


@pytest.mark.parametrize(
    "stray", [{}, {"own": ["XFD1048576"]}, {"own": ["XFD1", "A900000"]}, {"other": ["XFD1048576"]}]
)
def test_a_far_cell_changes_nothing(tmp_path, stray):
    frame = jm.read_panel(book_with(tmp_path / "v.xlsx", **stray), **ROLES).frame
    assert (frame.index.tolist(), frame.to_numpy().tolist()) == ([5, 6], ROWS[1:])


def test_a_far_cell_under_a_heading_is_named_by_its_row(tmp_path):
    with pytest.raises(jm.InputError, match="row 1048576: t is missing"):
        jm.read_panel(book_with(tmp_path / "v.xlsx", own=["B1048576"]), **ROLES)


def test_cells_scattered_over_a_sheet(tmp_path, monkeypatch):
    monkeypatch.setattr(_gaps, "_MOST_EMPTY", 100)
    cells = [f"{openpyxl.utils.get_column_letter(99 * n)}{999 * n}" for n in range(1, 40)]
    assert len(jm.read_panel(book_with(tmp_path / "v.xlsx", other=cells), **ROLES)) == 2
    with pytest.raises(jm.InputError, match="'Sheet' has 48 cells scattered"):
        jm.read_panel(book_with(tmp_path / "v.xlsx", own=cells), **ROLES)


def test_a_far_cell_and_repeated_rows_in_opendocument(tmp_path):
    def row(values, repeats=1, after=0):
        cells = [f'<table:table-cell table:number-columns-repeated="{after}"/>'] * (after > 0) + [
            f'<table:table-cell office:value-type="string"><text:p>{x}</text:p></table:table-cell>'
            for x in values
        ]
        inner = "".join(cells) or '<table:table-cell table:number-columns-repeated="1024"/>'
        return f'<table:table-row table:number-rows-repeated="{repeats}">{inner}</table:table-row>'

    def read(*rows):
        table = f'<table:table table:name="R &amp; D">{"".join(rows)}</table:table>'
        content = f"<office:body><office:spreadsheet>{table}</office:spreadsheet></office:body>"
        others = {"content.xml": content, "META-INF/manifest.xml": "<manifest:manifest/>"}
        kind = "application/vnd.oasis.opendocument.spreadsheet"
        (tmp_path / "v.ods").write_bytes(zipped(kind, "mimetype", **others))
        return jm.read_panel(tmp_path / "v.ods", **ROLES).frame

    frame = read(row([], 3), *map(row, ROWS), row([], 10**6), row(["x"], after=16_000))
    assert (frame.index.tolist(), frame.to_numpy().tolist()) == ([5, 6], ROWS[1:])
    with pytest.raises(jm.InputError, match="100,000,001 rows"):
        read(row(ROWS[0]), row(ROWS[1], 10**8))
