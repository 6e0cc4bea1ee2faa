"""The files of sets, annotations, masks and weights, as lines of fields."""

import io
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxmsm._errors import InputError
from jaxmsm._files import expanded, unreadable
from jaxmsm.data import decode, within_limits

_HEADING = re.compile(
    r"(?i)(set|gene|name|group|chr(om(osome)?)?|start|end|stop|pos(ition)?|variant|marker|(rs)?id"
    r"|snp|annotation|category|consequence|domain|mask|weight)s?"
)
_SEPARATORS = str.maketrans(',"', "  ")


class ListLine(NamedTuple):
    number: int
    fields: list[str]


def lines_of(path: Any) -> Iterator[ListLine]:
    """Split at spaces, tabs and commas, without blank lines, comments and any heading."""
    path = expanded(path)
    try:
        with within_limits(path, text=True) as file:
            text = decode(file.read(), None, named_as_workbook=False)
    except Exception as error:
        raise unreadable(path, error) from error
    begun = False
    for number, line in enumerate(io.StringIO(text, newline=None), start=1):
        fields = line.translate(_SEPARATORS).split()
        if not fields or fields[0].startswith("#") or line.startswith(("track ", "browser ")):
            continue
        if begun or not all(map(_HEADING.fullmatch, fields)):
            yield ListLine(number, fields)
        begun = True


def malformed(path: Any, line: ListLine, expected: str) -> InputError:
    text = " ".join(line.fields)
    return InputError(
        f"Line {line.number:,} of {path} is {text[:80] + '...' * (len(text) > 80)!r}, and must "
        f"hold {expected}. Correct it, or put # before it."
    )
