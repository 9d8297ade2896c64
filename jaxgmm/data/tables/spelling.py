"""Spellings of a missing value, and text that looks the same and is not: other spaces, invisible marks, other forms."""

import re
import unicodedata

import pandas as pd

from ...errors import DataError

# Zero-width spaces and joiners, the byte-order mark, the soft hyphen, marks of direction, NUL and terminal colours.
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00\u00ad\u061c\u180e\u200b-\u200f\u202a-\u202e\u2060-\u2069\ufeff]")
# As Stata, SAS, R, pandas, SQL, Excel and the World Bank write a missing value.
_MISSING = re.compile(
    r"\.[a-z_]?|\.\.+|[-–—]+|\?|n/?a|n\.a\.?|<na>|na[nt]|null|\\N|none|#(n/a|null!|value!|ref!|div/0!)", re.IGNORECASE
)
_FEWEST_IDS = 10


def tidy(text: str, invisible: str = "") -> str:
    """One normal form and single spaces, with `invisible` in place of each mark that has no width."""
    if not (text.isascii() and text.isprintable()):
        # Superscripts and subscripts do look different.
        text = re.sub("[^²³¹⁰-ₜ]+", lambda run: unicodedata.normalize("NFKC", run[0]), _INVISIBLE.sub(invisible, text))
    return " ".join(text.split())


def is_blank(value: object) -> bool:
    return isinstance(value, str) and not value[:1].isalnum() and not tidy(value)


def missing_marks(values: list[object]) -> list[str]:
    """Those of a column's distinct values that stand for a missing one, judged beside the others."""
    texts = [value for value in values if isinstance(value, str)]
    marks = [text for text in texts if len(text) < 12 and _MISSING.fullmatch(text.strip())]
    others = [text for text in texts if text not in marks and text.strip()] if marks else []

    def is_label(mark: str) -> bool:
        if mark.lower() == "none":  # As in no insurance, unless the others are ids.
            return not all(any(map(str.isdigit, text)) for text in others) or 0 < len(others) < _FEWEST_IDS
        if mark in ("NA", "Na", "na"):  # Namibia or North America, among other codes of two letters.
            return bool(others) and all(len(text) == 2 and text.isalpha() for text in others)
        return mark == "-" and "+" in others

    return [mark for mark in marks if not is_label(mark.strip())]


def require_one_spelling(subject: str, values: pd.Index) -> None:
    """`values` are distinct. 7 and "7" are spellings of one value too."""
    if pd.api.types.infer_dtype(values) not in ("string", "mixed", "mixed-integer"):
        return
    texts = [str(value) for value in values.tolist()]
    joined = " ".join(texts)
    # Most columns are tidy as they are, which one pass over all their text shows.
    is_tidy = joined.isascii() and joined.isprintable() and "  " not in f" {joined} "
    # A mark of no width may stand in for a space, or for nothing.
    for keys in [texts] if is_tidy else ([tidy(text, invisible) for text in texts] for invisible in ("", " ")):
        if len(set(keys)) < len(keys):
            index = pd.Index(keys, dtype=object)
            twins = values[index == index[index.duplicated()][0]]
            raise DataError(
                f"{subject} spells one value in several ways: {twins[:4].tolist()!a}. Make them agree, for instance "
                r"with .astype(str).str.normalize('NFKC').str.replace('[\x00\u200b\ufeff]', '', regex=True)"
                ".str.split().str.join(' ')."
            )
