"""The table of effects for a paper, and its export with users' text kept as text."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxmsm._errors import InputError, choices, whole_number
from jaxmsm._files import inert
from jaxmsm.models import Parameters, plain_term, split_labels

_DIGITS, _MOST_DIGITS = 2, 6
_WORDS = {"boundary": "on the boundary", "stopped": "not converged"}
_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[]*"}  # the \\ before a row would take them for its own
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "\n": " ",
    }
)


def _latex(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    return r"$\rightarrow$".join(part.translate(_LATEX) for part in cell.split("->"))


class Table(pd.DataFrame):
    """A DataFrame of text, as `Fit.table` returns it.

    Its exports keep the names of your states, columns and levels as plain text. `to_html` and
    `to_latex` escape them. `to_csv` and `to_excel` put an apostrophe before a cell
    that a spreadsheet would run as a formula. A table stays a `Table` when you select from it or
    rename its rows and columns.

    Examples:
        >>> import jaxmsm as jm
        >>> table = jm.Table({"1->2": {"dose_mg": "1.20 (1.05, 1.37)"}})
        >>> print(table.to_latex().splitlines()[4])
        dose\\_mg & 1.20 (1.05, 1.37) \\\\
    """

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def _converted(self, convert: Any) -> pd.DataFrame:
        frame = pd.DataFrame(self).map(convert).rename(index=convert, columns=convert)
        return frame.rename_axis(index=convert, columns=convert)

    def to_latex(self, *args: Any, escape: bool = True, **options: Any) -> Any:
        """Write a `tabular` for the LaTeX package booktabs, as `DataFrame.to_latex` does.

        Special characters are escaped and `->` becomes an arrow, also in any `caption`, unless
        `escape` is false.

        Examples:
            >>> import jaxmsm as jm
            >>> print(jm.Table({"1->2": {"age": "1.03"}}).to_latex().splitlines()[2].strip())
            & 1$\\rightarrow$2 \\\\
        """
        frame = self._converted(_latex) if escape else pd.DataFrame(self)
        if escape and "caption" in options:
            options["caption"] = _latex(options["caption"])
        return frame.to_latex(*args, escape=False, **options)

    def to_csv(self, *args: Any, **options: Any) -> Any:
        """Write the table as `DataFrame.to_csv` does, with no cell that would run as a formula.

        Examples:
            >>> import jaxmsm as jm
            >>> jm.Table({"1->2": {"=age": "1.03"}}).to_csv().split()
            [',1->2', "'=age,1.03"]
        """
        return self._converted(inert).to_csv(*args, **options)

    def to_excel(self, *args: Any, **options: Any) -> None:
        """Write the table as `DataFrame.to_excel` does, with no cell that would run as a formula.

        It needs the extra `files`.

        Examples:
            >>> import jaxmsm as jm
            >>> jm.Table({"1->2": {"age": "1.03"}}).to_excel("table.xlsx")
        """
        self._converted(inert).to_excel(*args, **options)

    def _repr_html_(self) -> str:
        # The classes keep a notebook from typesetting labels that contain dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{self.to_html(border=0)}</div>'


def effects_in(summary: pd.DataFrame, kind: str | None, parameters: Parameters) -> pd.DataFrame:
    """The rows of one kind of effect: by default hazard ratios, or else the first kind there is."""
    effects = summary[[own.tested for own in parameters.kinds]]
    kinds = effects["kind"].unique().tolist()
    if not kinds:
        raise InputError(
            "The model has no effects to tabulate. Give it covariates, or see fit.summary() for "
            "its other parameters."
        )
    if kind is None:
        kind = "hazard ratio" if "hazard ratio" in kinds else kinds[0]
    if kind not in kinds:
        raise InputError(f"The model has no effect of the kind {kind!r}. {choices(kind, kinds)}")
    return effects[effects["kind"] == kind]


def table(rows: pd.DataFrame, parameters: Parameters, digits: int | None, p_values: bool) -> Table:
    """From some `rows` of the summary."""
    if digits is not None:
        digits = whole_number(digits, "digits", 0, 15)
    parts = split_labels(parameters)
    columns: dict[str, dict[str, str]] = {}
    for label, row in rows.iterrows():
        outcome, term = parts[label]
        cell = effect_text(row, digits) + (_p_value(row["p_value"]) if p_values else "")
        column, plain = columns.setdefault(outcome or row["kind"], {}), plain_term(term)
        column[term if plain in column else plain] = cell
    terms = list(dict.fromkeys(term for column in columns.values() for term in column))
    return Table(columns, index=terms).fillna("")


def effect_text(row: pd.Series, digits: int | None = None) -> str:
    """A row of a summary as an estimate with its limits, or as the reason why there are none."""
    numbers, note = row[["estimate", "lower", "upper"]].tolist(), row["note"]
    if note == "fixed":
        return f"{_texts(numbers[:1], digits)[0]} (fixed)"
    if any(map(math.isnan, numbers)) or note not in ("", "penalised"):
        return _WORDS.get(note, "not estimable")
    return "{} ({}, {})".format(*_texts(numbers, digits))


def _texts(numbers: Sequence[float], digits: int | None) -> list[str]:
    """By default with the fewest decimals from 2 on that tell the numbers apart."""
    for places in range(_DIGITS, _MOST_DIGITS + 1) if digits is None else [digits]:
        texts = [f"{x:z.{places}f}" if abs(x) < 1e5 else f"{x:.1e}" for x in numbers]
        if len(set(texts)) == len(texts) and (float(texts[0]) != 0 or numbers[0] == 0):
            break
    return texts


def _p_value(value: float) -> str:
    return "" if math.isnan(value) else "; p < 0.001" if value < 0.001 else f"; p = {value:.3f}"
