"""Guessing the Windows code page of some words, or finding that they do not tell."""

import re

from charset_normalizer import from_bytes

_SINGLE_BYTE = [f"cp{page}" for page in (*range(1250, 1259), 874)]
# For each page of two bytes to a character: the ranges of codes that everyday text keeps to, and
# those of its rarer characters. Nearly any bytes are valid in several of these pages.
_CODES = {
    "gb18030": (rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]", rb"[\xd8-\xf7][\xa1-\xfe]"),
    "cp949": (rb"[\xa1\xa3\xb0-\xc8][\xa1-\xfe]", rb"[\xa2\xa4-\xa9][\xa1-\xfe]"),
    "cp950": (rb"[\xa1\xa2\xa4-\xc5][\x40-\xfe]|\xc6[\x40-\x7e]", rb"[\xc9-\xf9][\x40-\xfe]"),
    "cp932": (
        rb"[\x81-\x83\x88-\x98][\x40-\xfc]",
        rb"[\x87\x99-\x9f\xe0-\xea\xfa-\xfc].|[\xa1-\xdf]",
    ),
}
# Chinese in GBK also reads as Korean or as Big5, but not for more than this many characters.
_ENOUGH = 16
# The least share of everyday characters in real text.
_EVERYDAY = 0.8


def likely_pages(words: bytes) -> list[str]:
    """One page if the words point to it. Otherwise none, or all between which they cannot tell."""
    matches = from_bytes(words, cp_isolation=[*_SINGLE_BYTE, *_CODES])
    best = matches.best()
    wide = {page: count for page in _CODES if (count := _everyday_characters(words, page))}
    # Korean lies wholly within the everyday codes of the other two, so in a long text it is Korean.
    if wide.get("cp949", 0) >= _ENOUGH:
        return ["cp949"]
    if len(wide) == 1 and (best is None or best.encoding in _CODES or min(wide.values()) >= 4):
        return list(wide)
    narrow = [match for match in matches if match.encoding not in _CODES]
    if wide or not narrow:
        if best is not None and best.encoding in wide and wide[best.encoding] >= _ENOUGH:
            return [best.encoding]
        return [*wide, *(match.encoding for match in narrow[:1])]
    # A few accents fit many pages about equally well, and cp1252 is the commonest by far.
    western = any(
        "cp1252" in match.could_be_from_charset
        and match.chaos <= narrow[0].chaos
        and match.coherence >= narrow[0].coherence - 0.15
        for match in narrow
    )
    if western or best is narrow[0]:
        return ["cp1252" if western else narrow[0].encoding]
    return list(dict.fromkeys(match.encoding for match in (best, narrow[0]) if match))


def _everyday_characters(words: bytes, page: str) -> int:
    """How many different ones the words have in this page; 0 if they do not read as text in it."""
    try:
        text = words.decode(page)
    except UnicodeDecodeError:
        return 0
    everyday, rare = (re.compile(codes, re.DOTALL) for codes in _CODES[page])
    codes = [character.encode(page) for character in set(text) if not character.isascii()]
    usual = sum(everyday.fullmatch(code) is not None for code in codes)
    foreign = sum(not everyday.fullmatch(code) and not rare.fullmatch(code) for code in codes)
    # An accented letter and the next one may pass for a character, but hardly twice in a row.
    in_a_row = re.search(r"[^\0-\x7f]{2}", text)
    return usual if in_a_row and usual >= _EVERYDAY * len(codes) >= 20 * foreign else 0
