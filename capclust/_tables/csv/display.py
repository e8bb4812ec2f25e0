"""This module strips what a spreadsheet adds to a number, such as a currency or a percent sign.

Like the parser, this never hands a Python value to Arrow unless it must, since that imports pandas.
"""

import re
import unicodedata

import pyarrow as pa
import pyarrow.compute as pc

_SIGNS = "$¢£¤¥֏؋৳฿៛₡₦₩₪₫€₭₮₱₲₴₵₸₹₺₼₽₾"
_CODES = (
    "USD EUR GBP JPY CNY RMB CHF CAD AUD NZD SEK NOK DKK ISK PLN CZK HUF RON BGN RUB UAH TRY "
    "INR BRL MXN ARS CLP COP ZAR KRW HKD SGD TWD THB IDR MYR PHP VND AED SAR ILS NGN KES EGP"
)
_WORDS = r"[Kk]r\.?|zł|Kč|Ft|lei|(?:лв|руб|грн)\.?|TL|S?Fr\.|Rs\.?|Rp|RM|元|円|원"  # noqa: RUF001
UNIT = rf"(?:[A-Z]{{0,3}}[{_SIGNS}]|{_CODES.replace(' ', '|')}|{_WORDS}|%)"
_SPACE = "[ \u00a0\u202f]*"
_AMOUNT = "[-−–+(]?[ \\d.,'\u2019\u00a0\u202f]*(?:[eE][-+]?\\d+)?[-)]?"
# The unit stands before or after the amount, inside or outside its sign or its parentheses.
_BEFORE = rf"^{_SPACE}(?P<a>[-−–+(]?){_SPACE}(?P<unit>{UNIT}){_SPACE}(?P<b>{_AMOUNT}){_SPACE}$"
_AFTER = rf"^{_SPACE}(?P<a>{_AMOUNT})(?P<unit>{UNIT})(?P<b>[-)]?){_SPACE}$"
# Whole amounts, as in 12,- €. After thousands, the decimal mark stays to tell that they are that.
_DASH = r"\d[.,][-–]"
_DASHES = (
    (r"(\d\.\d{3}),(?:--?|–)([^\d]|$)", r"\1,0\2"),
    (r"(\d,\d{3})\.(?:--?|–)([^\d]|$)", r"\1.0\2"),
    (r"(\d)[.,](?:--?|–)([^\d]|$)", r"\1\2"),
)
_UNITS = (_BEFORE, r"\1\3"), (_AFTER, r"\1\3")
# As the commonest languages of Excel write them.
_TRUE = "true|yes|wahr|vrai|verdadero|vero|verdadeiro|waar|sant|sand|tosi|prawda|pravda|истина"
_FALSE = "false|no|falsch|faux|falso|onwaar|falskt|falsk|epätosi|fałsz|nepravda|ложь"
# Invisible, and put around numbers in text that runs from right to left.
_DIRECTION_MARKS = "[\u200e\u200f\u061c\u202a-\u202e\u2066-\u2069]"
_ARABIC_MARKS = str.maketrans("\u066b\u066c\u066a", ".,%")


def to_ascii_digits(cells: pa.Array) -> pa.Array:
    """Return full-width and other digits, and the marks that go with them, as their ASCII forms."""
    if not pc.string_is_ascii(cells).false_count:
        return cells
    cells = pc.replace_substring_regex(cells, _DIRECTION_MARKS, "")
    if not pc.match_substring_regex(
        cells, r"[^\P{Nd}0-9]|[\x{ff04}-\x{ff0e}\x{ffe0}-\x{ffe6}]"
    ).true_count:
        return cells
    return pa.array(list(map(_to_ascii_digits, cells.to_pylist())), pa.string())


def _to_ascii_digits(cell: str) -> str:
    cell = re.sub(
        "[\uff01-\uffee\u3000]", lambda wide: unicodedata.normalize("NFKC", wide[0]), cell
    )
    return re.sub(r"\d", lambda digit: str(int(digit[0])), cell).translate(_ARABIC_MARKS)


def strip_units(cells: pa.Array) -> pa.Array:
    """Return amounts without their unit, and truth values as 1 and 0.

    Other cells stay as they are.
    """
    # The accounting format shows zero as a dash.
    zero = rf"^{_SPACE}(?:{UNIT}{_SPACE}-|-{_SPACE}{UNIT}){_SPACE}$"
    cells = _strip_dashes(cells)
    for pattern, replacement in (
        (rf"(?i)^\s*(?:{_TRUE})\s*$", "1"),
        (rf"(?i)^\s*(?:{_FALSE})\s*$", "0"),
        (zero, "0"),
        *_UNITS,
        (rf"(\d){_SPACE}([-)])$", r"\1\2"),
    ):
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def _strip_dashes(cells: pa.Array) -> pa.Array:
    if pc.match_substring_regex(cells, _DASH).true_count:  # most columns are spared the rest
        for pattern, replacement in _DASHES:
            cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def list_units(cells: pa.Array) -> set[str]:
    found, cells = set(), _strip_dashes(cells)
    for pattern in (_BEFORE, _AFTER):
        matches = pc.extract_regex(cells, pattern).drop_null()
        found |= set(matches.field("unit").unique().to_pylist())
    return found


def are_percentages(cells: pa.Array) -> pa.BooleanArray:
    return pc.match_substring(cells, "%")


def strip_unit(cell: str) -> str:
    """Do as `strip_units` does, for the digits and the unit of one cell."""
    cell = _to_ascii_digits(re.sub(_DIRECTION_MARKS, "", cell))
    for pattern, replacement in (*_DASHES, *_UNITS) if re.search(r"\d", cell) else ():
        cell = re.sub(pattern, replacement, cell)
    return cell
