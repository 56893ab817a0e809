"""What the user sees: results on stdout; notes, warnings and errors as single messages on stderr."""

import io
import json
import math
import re
import sys
import warnings
from collections.abc import Mapping
from typing import Any

import click

from ..files import note
from ..support import FitError, FitWarning, InputError
from .startup import rare_collections

_OPTIONS = (
    "kernel|epsilon|smoothing|scales|degree|centers|metric|method|score|nan_policy|device|seed|"
    "rotation|weights|limits|transform|separate|shared|robust|gradients|periods"
)


def show(facts: Mapping[str, str]) -> None:
    width = max(map(len, facts)) + 2
    for name, text in facts.items():
        click.echo(f"{name:<{width}}{text}")


def show_json(facts: Mapping[str, Any]) -> None:
    click.echo(json.dumps(_finite(facts), indent=2, allow_nan=False))


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_flags(message: object) -> str:
    """The library's advice, in the command line's words.

    >>> as_flags('Try smoothing="auto" or degree=0.')
    'Try --smoothing auto or --degree 0.'
    >>> as_flags("Pass separate=True or limits=(0, None), or leave out scales=.")
    'Pass --separate or --limits 0,none, or leave out --scales.'
    """

    def flag(match: re.Match[str]) -> str:
        value = match["word"] or (match["pair"] or "").replace(" ", "").lower()
        return f"--{match[1].replace('_', '-')} {'' if value == 'True' else value}".rstrip()

    value = r"""(["']?)(?P<word>[\w:.+-]*\w)\2|\((?P<pair>[^()]*)\)|(?=[\s.,;]|$)"""
    return re.sub(rf"\b({_OPTIONS})=(?:{value})", flag, str(message))


def _explain(error: Exception) -> str:
    if isinstance(error, InputError | FitError | ImportError):
        return as_flags(error)
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}." if error.filename else str(error)
    if isinstance(error, MemoryError) or re.search("out of memory|allocate memory", str(error)):
        return "Out of memory. Use fewer points or a coarser grid, or fit with --method patches."
    cause = str(error).partition("\n")[0]
    return f"Unexpected {type(error).__name__}: {cause}. `rbf-torch --traceback ...` shows where it arose."


class Commands(click.Group):
    """A group whose commands fail with one message and warn in one line."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):
            # A column name must not end the run on a console that cannot show it.
            sys.stdout.reconfigure(errors="backslashreplace")
        with warnings.catch_warnings(), rare_collections():
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = lambda message, *_, **__: note(f"Warning: {as_flags(message)}")
            try:
                return super().invoke(ctx)
            except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
                raise
            except Exception as error:
                if ctx.params["traceback"]:
                    raise
                raise click.ClickException(_explain(error)) from error
