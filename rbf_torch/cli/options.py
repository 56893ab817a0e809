"""Options and argument types that several commands share."""

import math
import os
import re
from collections.abc import Callable, Collection
from datetime import UTC, datetime
from functools import wraps
from pathlib import Path
from typing import Any

import click

from ..support import InputError

Command = Callable[..., None]

INPUT = click.Path(exists=True, dir_okay=False, path_type=Path)
OUTPUT = click.Path(dir_okay=False, readable=False, path_type=Path)
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}

device_option = click.option("--device", help="cpu, cuda or cuda:N.  [default: cuda where there is one]")
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


def model_and_output(formats: str) -> Callable[[Command], Command]:
    """The argument MODEL, and -o for a file in one of the `formats`."""
    model = click.argument("model_path", metavar="MODEL", type=INPUT)
    output = click.option("-o", "--output", required=True, type=OUTPUT, metavar="OUT", help=formats)
    return lambda command: model(output(command))


class Numbers(click.ParamType):
    """Finite numbers between commas, as a tuple; or one of a few words."""

    name = "numbers"

    def __init__(
        self, *words: str, single: bool = False, positive: bool = False, dates: bool = False
    ) -> None:
        self.words, self.single, self.positive, self.dates = words, single, positive, dates

    def _number(self, text: str) -> float:
        if not (self.dates and re.match(r"\s*\d{4}-\d\d-", text)):
            return float(text)
        moment = datetime.fromisoformat(text.strip())
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() / 86_400

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not isinstance(value, str):
            return value
        if value.lower() in self.words:
            return value.lower()
        try:
            numbers = tuple(map(self._number, value.split(",")))
        except ValueError:
            numbers = (math.nan,)
        lowest = 0 if self.positive else -math.inf
        if not all(lowest < number < math.inf for number in numbers) or (self.single and len(numbers) > 1):
            noun = "positive number" if self.positive else "number"
            wanted = f"one {noun}, such as 2.5" if self.single else f"{noun}s between commas, such as 2.5,10"
            self.fail(f"got {value!r}; give {', or '.join([wanted, *self.words])}.", param, ctx)
        return numbers[0] if self.single else numbers


def _optional_numbers(text: str) -> list[float | None]:
    return [None if part.strip().lower() in ("", "none") else float(part) for part in text.split(",")]


def read_transform(ctx: click.Context, param: click.Parameter, value: str | None) -> list[str | None] | None:
    names = [] if value is None else value.lower().split(",")
    if not set(names) <= {"log", "sqrt", "none"}:
        raise click.BadParameter(f"got {value!r}; give log or sqrt, or one of those or none for each value.")
    return [None if name == "none" else name for name in names] or None


def read_limits(ctx: click.Context, param: click.Parameter, value: str | None) -> list[Any] | None:
    if value is None:
        return None
    try:
        ends = _optional_numbers(value)
        pairs = list(zip(ends[::2], ends[1::2], strict=True))
        if all(
            (-math.inf if low is None else low) < (math.inf if high is None else high) for low, high in pairs
        ):
            return pairs
    except ValueError:
        pass
    raise click.BadParameter(
        f"got {value!r}; give the lowest and then the highest value, such as 0,100, or 0,none for no highest."
    )


def read_periods(ctx: click.Context, param: click.Parameter, value: str | None) -> list[float | None] | None:
    if value is None:
        return None
    try:
        return _optional_numbers(value)
    except ValueError:
        raise click.BadParameter(
            f"got {value!r}; give a period or none for each coordinate, such as 360,none."
        ) from None


def read_conditions(
    ctx: click.Context, param: click.Parameter, values: tuple[str, ...]
) -> list[tuple[str, str]]:
    for value in values:
        if not re.match(r"[^=]*[^=<>!]=", value):
            raise click.BadParameter(
                f"got {value!r}; give a column and the value to keep, such as year=2024."
            )
    return [
        (name.strip(), text.removeprefix("="))
        for name, _, text in (condition.partition("=") for condition in values)
    ]


def _separator(ctx: click.Context, param: click.Parameter, value: str | None) -> str | None:
    separator = value and _SEPARATORS.get(value.lower(), value)
    if separator is not None and not re.fullmatch(r"[\t ,;|:/~^&]", separator):
        raise click.BadParameter(f"got {value!r}; give tab, space, or one of , ; | : / ~ ^ &")
    return separator


def table_options(command: Command) -> Command:
    """Add the options that say how to read a table; the command gets them as `reading`."""

    @click.option(
        "--nodata", multiple=True, metavar="MARK", help="A marker of missing values, such as -9999."
    )
    @click.option(
        "--separator", callback=_separator, metavar="CHAR", help="Between cells: , ; | tab or space."
    )
    @click.option(
        "--decimal", type=click.Choice(list(_DECIMALS)), metavar="point|comma", help="The decimal mark."
    )
    @click.option("--encoding", metavar="NAME", help="The text's encoding, such as cp1251.")
    @click.option(
        "--header-line", type=click.IntRange(0), metavar="N", help="Where the names are; 0 for none."
    )
    @click.option("--sheet", metavar="NAME", help="The sheet of an xlsx workbook.")
    @click.option(
        "--layer", metavar="NAME", help="The layer of a GeoPackage, or of a zip file of shapefiles."
    )
    @wraps(command)
    def with_reading(**options: Any) -> None:
        from ..files.tables import ReadOptions

        stated = {
            name: options.pop(name)
            for name in ("nodata", "separator", "encoding", "header_line", "sheet", "layer")
        }
        stated |= {name: options.pop(name, None) for name in ("below_limit", "matrix", "step")}
        reading = ReadOptions(decimal=_DECIMALS.get(options.pop("decimal")), **stated)
        command(reading=reading, **options)

    return with_reading


def check_output(path: Path, *inputs: Path, suffixes: Collection[str] = (), flag: str = "-o") -> None:
    """Refuse, before any work, an output that is an input or that cannot be written."""
    if path.exists() and any(path.samefile(source) for source in inputs):
        raise InputError(f"The output {path} is an input of this command. Give {flag} another name.")
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(
            f"The name {path} does not say which format to write. End it in {', '.join(suffixes)}."
        )
    folder = path.resolve().parent
    if not folder.is_dir():
        raise InputError(f"The folder {folder} does not exist. Create it, or give {flag} another name.")
    if path.exists() and not path.is_file():
        raise InputError(f"The output {path} is not an ordinary file. Give {flag} another name.")
    if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise InputError(f"There is no permission to write {path}. Give {flag} another name or folder.")
