"""The terms of formulas, as the labels of parameters spell them."""

import re
from collections.abc import Iterator
from itertools import pairwise

from jaxmsm.models.base._parameters import Parameters

_LEVEL = r"(\[((?!\]:).)*\])?"  # such as [west], or the [2] of a spline's second column


def _colons(text: str) -> Iterator[int]:
    """The positions of those that are outside all brackets."""
    depth = 0
    for position, character in enumerate(text):
        depth += (character in "([") - (character in ")]")
        if character == ":" and depth == 0:
            yield position


def split_labels(parameters: Parameters) -> dict[str, tuple[str, str]]:
    """For each effect's label, what it acts on and its term, such as "1->2" and "sex:age".

    The first part is empty in a model that has one outcome.
    """
    kinds = dict(zip(parameters.labels, parameters.kinds, strict=True))
    baselines = {label for label, kind in kinds.items() if not kind.tested}

    def split(label: str) -> tuple[str, str]:
        heads = [label[:cut] for cut in _colons(label)]
        # A transition with a baseline in each latent class has none under its own name.
        found = [x for x in heads if x in baselines] or [x for x in heads if "->" in x]
        return (found[0], label[len(found[0]) + 1 :]) if found else ("", label)

    return {label: split(label) for label in kinds if label not in baselines}


def plain_term(term: str) -> str:
    """Without the coding of its factors: "C(site, contr.sum)[west]" is "site[west]"."""
    return re.sub(r"(^|:)C\(`?([^,()`]+)`?(,[^:]*)?\)(?=\[)", r"\1\2", term)


def _pattern(term: str) -> re.Pattern[str]:
    """It matches each column of the term, which may name a column for a function of it."""
    cuts = [-1, *_colons(term), len(term)]
    parts = (term[begin + 1 : end] for begin, end in pairwise(cuts))
    names = (r"period\d*" if part == "period" else re.escape(part) for part in parts)
    return re.compile(":".join(rf"({x}|\w+\({x}(,[^:]*)?\)){_LEVEL}" for x in names))


def labels_of_term(parameters: Parameters, name: str) -> list[str]:
    """The labels of a whole factor or spline, as "1->2:site", or as "site" wherever it acts."""
    wanted, found = "".join(name.split()), []
    for label, parts in split_labels(parameters).items():
        outcome, term = ("".join(part.split()) for part in parts)
        if _pattern(wanted.removeprefix(f"{outcome}:")).fullmatch(term):
            found.append(label)
    return found
