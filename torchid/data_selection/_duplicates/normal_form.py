"""A text without its case and spacing, where those carry no meaning."""

import re
import unicodedata

CODE = "\x00"  # Starts the normal form of code.
INDENT = "\x01"  # Once for each level, before a line's first word.
THAI_LIKE = "\u0e00-\u0fff\u1000-\u109f\u1780-\u17ff"
CHINESE_LIKE = "\u3001-\u9fff\uf900-\ufaff\uff00-\uffef\U00020000-\U0003ffff"
_EMOJI = "\u2600-\u27bf\U0001f000-\U0001faff"
# In these scripts each character counts as a word.
UNSPACED = re.compile(f"([{THAI_LIKE}{CHINESE_LIKE}{_EMOJI}])")
_INDENTED = re.compile(r"\n(?:\t| [ \t])[ \t]*\S")
_PUNCTUATION = [(mark, f" {mark} ", f"{mark} ") for mark in ",.;:!?"]
_ASCII = bytes(range(128))
_FLAG = re.compile(r" --?[A-Za-z]")
_QUOTED_OR_SPACES = re.compile(r"""("[^"\n]*"|'[^'\n]*')|(?<=\S)[ \t]+""")
_NO_CODE_MARKS = bytes(set(range(256)) - set(b"{}\\|`=_<>"))
_WORDS_A_MARK, _MARKS_A_FLAG = 5, 3


def composed(text: str) -> str:
    """Not NFKC, which would make x² the same as x2."""
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def count_words(text: str) -> int:
    return len(words_in(text))


def words_in(text: str) -> list[str]:
    return (" ".join(UNSPACED.split(text)) if UNSPACED.search(beyond_ascii(text)) else text).split()


def beyond_ascii(text: str) -> str:
    """Those characters alone, which are far quicker to search than the whole text."""
    if text.isascii():
        return ""
    return text.encode("utf-8", "ignore").translate(None, _ASCII).decode()


def looks_like_code(text: str) -> bool:
    words = words_in(text)
    return _is_code(" ".join(words), len(words), _is_indented(text.strip()))


def normal_form(text: str, is_code: bool = False, is_alone: bool = False) -> str:
    """Words between single spaces. ``is_alone`` says that the row holds nothing else."""
    if beyond := beyond_ascii(text):
        text = composed(text)
    flat, is_indented = text, False
    # Only the space is both whitespace and printable, so most texts need no splitting.
    is_tidy = text.isprintable() and "  " not in text and " " not in (text[:1], text[-1:])
    if not is_tidy or (beyond and UNSPACED.search(beyond)):
        flat, is_indented = " ".join(words_in(text)), _is_indented(text.strip())
    words = flat.count(" ") + 1
    if flat and (is_code or _is_code(flat, words, is_indented)):
        return CODE + _code_form(text)
    if words == 1 and not (is_alone and flat.isalpha()):
        return flat  # A label, a name or a formula: CO is not Co.
    if is_indented:
        flat = _with_levels(text.strip())
    flat = flat.lower() + " "
    for mark, loose, tight in _PUNCTUATION:
        if mark in flat:
            flat = flat.replace(loose, tight)
    return flat[:-1]


def _is_indented(text: str) -> bool:
    return "\n" in text and _INDENTED.search(text) is not None


def _is_code(flat: str, words: int, is_indented: bool) -> bool:
    raw = flat.encode("utf-8", "surrogatepass")
    marks = len(raw.translate(None, _NO_CODE_MARKS))
    if "(" in flat:
        marks += raw.count(b"(") - raw.count(b" (")
    if "-" in flat and b" -" in raw:
        marks += _MARKS_A_FLAG * len(_FLAG.findall(flat))
    return marks > 0 and (_WORDS_A_MARK * marks >= words or is_indented or b"```" in raw)


def _code_form(text: str) -> str:
    """Case, lines, indentation and the inside of quotes all stay."""
    lines = [line.rstrip() for line in text.splitlines() if line.strip()]
    kept = "\n".join(lines) if len(lines) > 1 else text.strip()
    if "  " not in kept and "\t" not in kept:
        return kept
    return _QUOTED_OR_SPACES.sub(
        lambda found: found[1] or ("\t" if "\t" in found[0] else " "), kept
    )


def _with_levels(text: str) -> str:
    lines = [line.expandtabs() for line in text.splitlines() if line.strip()]
    depths = [len(line) - len(line.lstrip()) for line in lines]
    levels = {depth: level for level, depth in enumerate(sorted(set(depths) - {0, 1}), 1)}
    pairs = zip(lines, depths, strict=True)
    return " ".join(INDENT * levels.get(depth, 0) + " ".join(words_in(s)) for s, depth in pairs)
