"""This module formats numbers and names for reading."""

import math

AMOUNT_DIGITS = 4
_LARGE = ((1e12, "trillion"), (1e9, "billion"), (1e6, "million"))


def format_number(value: float, digits: int = 4) -> str:
    """Return the whole part in full, and decimals up to `digits` significant digits."""
    if value == 0:
        return "0"
    if not 1e-6 <= abs(value) < 1e15:
        return f"{value:.{digits}g}"
    decimals = max(digits - 1 - math.floor(math.log10(abs(value))), 0)
    text = f"{value:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def format_amount(value: float) -> str:
    """Return a number whose last digits do not matter, such as a cost: 12.35 billion."""
    for size, word in _LARGE:
        if size <= abs(value) < 1e15:
            return f"{format_number(value / size, AMOUNT_DIGITS)} {word}"
    return format_number(value, AMOUNT_DIGITS)


def format_percent(share: float, rounding: int = 0) -> str:
    """Format a share to two significant digits. A `rounding` of 1 or −1 keeps a bound true."""
    value = 100 * share
    if 0 < value < 1e-4:
        return "0.0001%" if rounding > 0 else "under 0.0001%"
    if rounding and value > 0:
        step = rounding * 10.0 ** min(math.floor(math.log10(value)) - 1, 0)
        value = math.ceil(value / step - 1e-9) * step
    return f"{format_number(value, 2)}%"


def format_count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def format_span(low: float, high: float) -> str:
    first, last = format_number(low), format_number(high)
    return first if first == last else f"{first} to {last}"


def format_duration(seconds: float) -> str:
    if seconds < 0.01:
        return "under 0.01 s"
    if seconds < 120:
        return f"{format_number(round(seconds, 2), 3)} s"
    return (
        f"{format_number(seconds / 60, 2)} min"
        if seconds < 7200
        else f"{format_number(seconds / 3600, 2)} h"
    )


def format_data_size(size: float) -> str:
    for unit in ("bytes", "kB", "MB"):
        if size < 1000:
            return f"{format_number(size, 3)} {unit}"
        size /= 1000
    return f"{format_number(size, 3)} GB"


def format_name(text: str, longest: int = 300) -> str:
    """Return a user's text on one line. Only one that would fill the page is cut short."""
    text = "".join(c if c.isprintable() else " " for c in str(text)[: longest + 1])
    return text if len(text) <= longest else text[: longest - 1] + "…"


def choose_ticks(low: float, high: float) -> list[tuple[float, str]]:
    """Return up to seven round values from low to high, each with a label that tells it from the
    next.
    """
    rough = (high - low) / 6
    unit = 10.0 ** math.floor(math.log10(rough))
    step = unit * next((m for m in (1, 2, 5) if m * unit >= rough), 10)
    values = [i * step for i in range(math.ceil(low / step), math.floor(high / step) + 1)]
    digits = math.floor(math.log10(max(abs(low), abs(high)) / unit)) + 1
    return [(value, format_number(value, digits)) for value in values]
