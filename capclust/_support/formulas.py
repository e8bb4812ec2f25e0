"""This module keeps a spreadsheet from taking users' text for a formula."""

import pyarrow as pa
import pyarrow.compute as pc

# Spreadsheets skip leading spaces, and some accept the full-width forms of = + - @.
_FORMULA = r"^[\s\pZ]*[-=+@\t\r\x{ff1d}\x{ff0b}\x{ff0d}\x{ff20}]"
_NUMBER = r"^ *[-+]?(\d+([.,]\d+)*\.?|[.,]\d+)([eE][-+]?\d+)? *$"


def defuse(text: pa.Array) -> pa.Array:
    """Put an apostrophe before each text that looks like a formula, and is not just a number."""
    risky = pc.and_not(
        pc.match_substring_regex(text, _FORMULA), pc.match_substring_regex(text, _NUMBER)
    )
    return pc.if_else(risky, pc.utf8_replace_slice(text, 0, 0, "'"), text)


def undo_defusing(text: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(text, f"^'({_FORMULA[1:]})", r"\1")
