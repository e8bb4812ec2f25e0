"""This module guesses the Windows code page of some words, or finds that they do not tell."""

import re

from charset_normalizer import from_bytes

_SINGLE_BYTE = [f"cp{page}" for page in (*range(1250, 1259), 874)]
_LATIN = "cp1252", "cp1250", "cp1254", "cp1257", "cp1258"
# A word of Greek in small letters has one accent, and a sigma of its own at the end.
_GREEK, _ACCENTED = r"[\u03b1-\u03c1\u03c3-\u03cb]", r"[\u0386-\u0390\u03ac-\u03af\u03cc-\u03ce]"
# The form of a word in each page whose alphabet is not the Latin one.
_ALPHABETS = {
    "cp1251": r"[\u0400-\u042f\u0490]+|[\u0400-\u042f\u0490]?[\u0430-\u045f\u0491]+",
    "cp1253": rf"[\u0386-\u03a9]+|[\u0391-\u03a9]?{_GREEK}*{_ACCENTED}{_GREEK}*\u03c2?",
    # Five letters of Hebrew have a form that stands only at the end of a word.
    "cp1255": r"([^\u05da\u05dd\u05df\u05e3\u05e5](?<=[\u05d0-\u05ea]))*[\u05d0-\u05ea]",
    "cp1256": r"[\u0621-\u064a\u0679-\u06d2]+",
    "cp874": r"[\u0e01-\u0e2e\u0e40-\u0e44][\u0e01-\u0e4e]+",
}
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


def find_likely_pages(words: bytes) -> list[str]:
    """Return one page if the words point to it.

    Otherwise none, or all between which they cannot tell.
    """
    pages = _guess_pages(words)
    letters = re.findall(rb"[\xc0-\xff]", words)
    unmixed = re.findall(rb"(?<![A-Za-z\xa1-\xff])[\xa1-\xff]{2,}(?![A-Za-z\xa1-\xff])", words)
    is_latin = 2 * len(re.findall(rb"[\xc0-\xff]", b"".join(unmixed))) <= len(letters)
    if len(pages) == 1 and pages[0] not in _LATIN and len(set(letters)) >= _ENOUGH:
        return pages
    if is_latin:
        return [*_LATIN[:2], *pages] if len(pages) == 1 and pages[0] in _ALPHABETS else pages
    # Words without any of the letters A to Z are of another script. A few words are too little for
    # statistics, but their spelling rules out most alphabets.
    spelled = [page for page in _ALPHABETS if _is_well_spelled(words, page)]
    others = [page for page in pages if len(pages) > 1 or page in _CODES]
    return list(dict.fromkeys([*spelled, *others]))


def _is_well_spelled(words: bytes, page: str) -> bool:
    try:
        found = re.split(r"[\0-@\[-`{-\x7f\xa0\xab\xbb\u2013-\u2116]", words.decode(page))
    except UnicodeDecodeError:
        return False
    return all(re.fullmatch(_ALPHABETS[page], word) for word in found if not word.isascii())


def _guess_pages(words: bytes) -> list[str]:
    matches = from_bytes(words, cp_isolation=[*_SINGLE_BYTE, *_CODES])
    best = matches.best()
    wide = {page: count for page in _CODES if (count := _count_everyday_characters(words, page))}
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


def _count_everyday_characters(words: bytes, page: str) -> int:
    """Return how many different ones the words have in this page; 0 if they do not read as text in
    it.
    """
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
