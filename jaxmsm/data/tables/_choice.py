"""Which of a file's several tables to read."""

from jaxmsm._errors import InputError, choices, listing


def chosen(names: list[str], likely: list[str], sheet: str | None, what: str) -> str:
    if sheet is not None and sheet not in names:
        raise InputError(f"It has no {what} {sheet!r}. {choices(sheet, names)}")
    if sheet is None and not likely:
        raise InputError("It holds no table. Save the visits as a data frame or a sheet.")
    if sheet is None and len(likely) > 1:
        raise InputError(f"It has more than one {what}: {listing(likely)}. Name one in sheet=.")
    return likely[0] if sheet is None else sheet
