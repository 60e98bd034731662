"""The apostrophe that keeps a spreadsheet from running a cell: written, and read back."""

import re

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_SIGNED_NUMBER = re.compile(r"\s*[+-][\d.,]+([eE][+-]?\d+)?%?")
_WITHIN_A_WORD = re.compile(r"(?<=\w)'(?=\w)")


def is_formula(cell: str) -> bool:
    return bool(_FORMULA.match(cell)) and not _SIGNED_NUMBER.fullmatch(cell)


def escaped(cell: str) -> str:
    if is_formula(cell):
        return f"'{cell}"
    return cell


def unescaped(cell: str) -> str:
    """An apostrophe that another one closes is a quotation mark, and stays."""
    if cell[:1] != "'" or not is_formula(cell[1:]):
        return cell
    if _WITHIN_A_WORD.sub("", cell).count("'") % 2 == 0:
        return cell
    return cell[1:]
