"""These errors are mistakes that a user can fix. Each message names the cause and the fix."""

from typing import Any


class CapclustError(ValueError):
    """This is the base of every error that capclust raises on purpose."""

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the finished message, since subclasses take other arguments than that.

        Attributes that hold rows serve only the solver, and stay behind.
        """
        state = {name: value for name, value in vars(self).items() if isinstance(value, str | int)}
        return _rebuild_error, (type(self), self.args), state


def _rebuild_error(kind: type[CapclustError], args: tuple[Any, ...]) -> CapclustError:
    error = kind.__new__(kind)
    error.args = args
    return error


class InputError(CapclustError):
    """The data or an option is wrong."""


class MissingColumnError(InputError):
    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


class EmptyInputError(InputError):
    def __init__(self, has_rows: bool = False) -> None:
        super().__init__(
            "No row of the input is usable: each has a null or invalid value."
            if has_rows
            else "The input has no rows. Check the path, and any filter that made it."
        )


class SeveralTablesError(InputError):
    """A file holds more than one. `finding` says which."""

    def __init__(self, finding: str, flag: str) -> None:
        super().__init__(f"{finding} Choose one with {flag}.")
        self.finding = finding


class ChangedInputError(InputError):
    def __init__(self, detail: str = "") -> None:
        super().__init__(
            "The input changed between two passes over it, so nothing was published. Run on data "
            f"that stays put. {detail}".strip()
        )


class InfeasibleError(CapclustError):
    """No labels that keep the size limits are available.

    Attributes:
        proven: This is true if none exist, and false if the search merely found none.
    """

    def __init__(self, message: str, proven: bool = True, *, _guess: str = "") -> None:
        super().__init__(message)
        self.proven = bool(proven)
        # This is the part of the message that advises limits which nobody has tried.
        self._guess = _guess


class StorageError(CapclustError):
    """A stored file is damaged or too new, or an output cannot be written safely."""


class MissingModelError(StorageError):
    """There is no model at a path."""


class RemoteError(OSError):
    """An object store failed, even when asked again. This is no mistake of the user's."""


class SketchError(CapclustError):
    """A sketch cannot be merged or decoded."""


def get_first_line(error: BaseException) -> str:
    """Return what a library's error says before its stack trace, to stand inside a sentence of
    ours.
    """
    return str(error).strip().partition("\n")[0].rstrip(".")
