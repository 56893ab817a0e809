"""The errors and the warning that users see, and helpers that word them."""

import difflib
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from importlib import import_module
from types import ModuleType

from .names import public


@public
class InputError(ValueError):
    """The data, an option or a file cannot be used as given. The message has the cause and the remedy.

    Examples
    --------
    >>> import rbf_torch as rt
    >>> rt.fit([0, 1, 2], [0, 1, 4], kernel="gausian")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    rbf_torch.InputError: Unknown kernel 'gausian'. Did you mean 'gaussian'? ...
    """


@public
class FitError(RuntimeError):
    """The input was valid, but no fit could be computed, as when no matrix can be factorised."""


@public
class FitWarning(UserWarning):
    """A fit was returned, but it may not be what was meant.

    Each kind is issued once for a call, and names the members of a batch that it concerns. To stop at one,
    use ``warnings.simplefilter("error", rt.FitWarning)``.
    """


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the caller's own line."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(
        (package, sys.modules["contextlib"].__file__ or "")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


def listing(items: Iterable[object], limit: int = 5) -> str:
    """The first few items and how many follow.

    >>> listing(range(7))
    '0, 1, 2, 3, 4 and 2 more'
    """
    items = list(items)
    shown = ", ".join(str(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def numbered(noun: str, numbers: Iterable[object], limit: int = 5) -> str:
    """The noun, in the plural if need be, and a `listing`.

    >>> numbered("row", [4]), numbered("row", [4, 9])
    ('row 4', 'rows 4, 9')
    """
    numbers = list(numbers)
    return f"{noun}{'s' if len(numbers) > 1 else ''} {listing(numbers, limit)}"


def check_choice(argument: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`; otherwise name the nearest one."""
    if isinstance(value, str) and value in choices:
        return value
    nearest = difflib.get_close_matches(str(value).lower(), list(choices), n=1, cutoff=0.4)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"Unknown {argument} {value!r}.{hint} Choose from: {', '.join(choices)}.")


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        if not (isinstance(error, ModuleNotFoundError) and (error.name or "").partition(".")[0] == package):
            cause = str(error).strip().partition("\n")[0]
            raise ImportError(
                f"{purpose} needs {package}, which is installed but cannot be imported ({cause}). "
                "Install what it lacks, or reinstall it."
            ) from error
        raise ImportError(
            f"{purpose} needs {package}, which comes with the extra '{extra}'. "
            f'Install it from the rbf_torch checkout with: pip install ".[{extra}]" '
            f'(or, where rbf-torch is already installed: pip install "rbf-torch[{extra}]")'
        ) from error
