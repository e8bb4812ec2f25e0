"""This module has what every stored format shares: a name, a version and a checksum."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from capclust._support.errors import StorageError

MAGIC = b"CAPCLUST"


@contextmanager
def reading(name: str, what: str) -> Iterator[None]:
    """Turn whatever a damaged file provokes into one error that names it."""
    try:
        yield
    except StorageError:
        raise
    except (
        ValueError,
        KeyError,
        TypeError,
        IndexError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        raise StorageError(
            f"{name} is not an intact capclust {what} ({error}). "
            "Restore it from a copy, or make it again."
        ) from None


def check_header(header: dict[str, Any], name: str, what: str, newest: int) -> None:
    if header["format"] != f"capclust {what}" or header["version"] < 1:
        raise ValueError(f"it says that it is {header['format']!r}, version {header['version']}")
    if header["version"] > newest:
        raise StorageError(
            f"{name} is a {what} of format version {header['version']}, and this capclust reads up "
            f"to version {newest}. Upgrade capclust."
        )


def to_canonical_json(value: Any) -> bytes:
    return json.dumps(value, sort_keys=True, separators=(",", ":"), allow_nan=False).encode()


def seal(what: str, version: int, header: dict[str, Any], payload: bytes) -> bytes:
    """Return MAGIC, the header's length, the header as JSON, the payload, and SHA-256 of all
    that.
    """
    text = to_canonical_json({"format": f"capclust {what}", "version": version, **header})
    body = b"".join([MAGIC, len(text).to_bytes(4, "little"), text, payload])
    return body + hashlib.sha256(body).digest()


def unseal(content: bytes, name: str, what: str, newest: int) -> tuple[dict[str, Any], memoryview]:
    """Return the header and the payload. Call it inside `reading`."""
    data = memoryview(content)
    if data[:8] != MAGIC:
        raise ValueError("it does not begin as one")
    end = 12 + int.from_bytes(data[8:12], "little")
    header = json.loads(bytes(data[12:end]))
    check_header(header, name, what, newest)
    if hashlib.sha256(data[:-32]).digest() != data[-32:]:
        raise ValueError("its checksum is wrong, so it was cut short or altered")
    return header, data[end:-32]
