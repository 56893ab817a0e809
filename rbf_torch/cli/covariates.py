"""The covariates' values: from a table's columns for `fit` and `predict`, and from rasters for `grid`."""

import re
import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np

import rbf_torch as rt

from ..files import counted, note
from ..files.columns import read_numbers
from ..files.geo import converter, title
from ..files.grids import sample_band
from ..files.tables import Table, name_key, read_band, to_float, without_unit
from ..support import InputError, listing
from .models import covariate_levels, east_and_north

Sampler = Callable[[np.ndarray], np.ndarray]  # from positions (n, d) to the numbers (n,) that the model takes


def read_covariate(table: Table, column: int) -> np.ndarray:
    """For a fit: numbers with NaN for a gap, or else labels with None."""
    if table.is_numeric(column) or not table.sample(column, 1):
        return read_numbers(table, [], [column])[0][:, 0]
    labels, spellings = table.labels(column), dict[str, list[str]]()
    for label in sorted(set(labels) - {None}):
        spellings.setdefault(normalize("NFKC", label).casefold().rstrip("."), []).append(repr(label))
    for alike in (alike for alike in spellings.values() if len(alike) > 1):
        note(
            f"Warning: {table.label(column)} has {listing(alike)}, which count as different labels. "
            "If they are one, spell them the same."
        )
    return labels


def query_covariates(model: "rt.Model", table: Table) -> tuple[list[int], np.ndarray]:
    """The columns that hold the model's covariates, and the numbers (rows, covariates) that it takes."""
    columns, numbers = [], np.empty((len(table.cells), len(covariate_levels(model))))
    for at, (name, levels) in enumerate(covariate_levels(model).items()):
        if not table.matches(name):
            raise InputError(
                f"{table.source} has no column {name!r}, which is a covariate of the model; it has "
                f"{listing(table.names, 20)}. Add that column, or rename the one that holds it."
            )
        columns.append(column := table.find(name))
        if not any(isinstance(level, str) for level in levels):
            numbers[:, at] = read_numbers(table, [], [column])[0][:, 0]
            continue
        labels, codes = table.labels(column), {None: np.nan} | levels
        codes = {f"'{label}": code for label, code in levels.items()} | codes  # as we write -x or =x to CSV
        if unseen := [row for row, label in enumerate(labels) if label not in codes]:
            problem = f"was never measured. The model knows {listing(levels, 10)}: use one, or leave it empty"
            raise table.bad_cell(unseen[0], column, problem)
        numbers[:, at] = [codes[label] for label in labels]
    return columns, numbers


@dataclass(frozen=True)
class Source:
    """One --covariate: a raster, perhaps with the label of each of its codes; or one value for all nodes."""

    name: str
    text: str
    raster: Path | None
    legend: dict[float, str]

    @classmethod
    def of(cls, flag: str) -> "Source":
        name, _, text = flag.lstrip("=").partition("=")
        if not name.strip() or not text:
            raise InputError(f"--covariate has {flag!r}. Give a name and a raster, such as height=dem.tif.")
        path, *pairs = [text] if Path(text).is_file() else re.split(r",\s*(-?\d+)=", text)
        legend = {float(code): label.strip() for code, label in zip(pairs[::2], pairs[1::2], strict=True)}
        return cls(name.strip(), text, Path(path) if Path(path).is_file() else None, legend)


def samplers(model: "rt.Model", sources: Sequence[Source], crs: str | None) -> list[Sampler]:
    """One for each of the model's covariates. The positions that they get are in the system `crs`."""
    levels, given = covariate_levels(model), dict[str, Source]()
    for source in sources:
        keys = name_key(source.name)
        named = [name for name in levels if name == source.name] or [
            name
            for name in levels
            if keys in (name_key(own.replace("=", "")) for own in (name, without_unit(name)))
        ]
        if len(named) != 1:
            known = f"Its covariates are {listing(levels, 20)}." if levels else "Leave out --covariate."
            raise InputError(f"The model has no covariate {source.name!r}. {known}")
        if given.setdefault(named[0], source) is not source:
            raise InputError(f"--covariate gives {named[0]} twice. Give it once.")
    if missing := [name for name in levels if name not in given]:
        flags = " ".join(f"--covariate {shlex.quote(name.replace('=', '') + '=RASTER')}" for name in missing)
        raise InputError(
            f"The model needs {listing(missing, 20)} at each node. Pass {flags}; one value for all the nodes "
            "may stand for a raster."
        )
    return [_sampler(model, given[name], levels[name], crs) for name in levels]


def _sampler(model: "rt.Model", source: Source, levels: dict[Any, float], crs: str | None) -> Sampler:
    has_labels = any(isinstance(level, str) for level in levels)
    if source.raster is None:
        value = levels.get(source.text) if has_labels else to_float(source.text, ".")
        if value is None or not np.isfinite(value):
            wanted = f"one of {listing(levels, 10)}" if has_labels else "a number"
            raise InputError(f"--covariate {source.name}: {source.text!r} is neither a file nor {wanted}.")
        return lambda points: np.full(len(points), value)
    if has_labels != bool(source.legend) or not set(source.legend.values()) <= set(levels):
        legend = "".join(f",{at + 1}={level}" for at, level in enumerate(list(levels)[: 3 * has_labels]))
        kind = f"the labels {listing(levels, 10)}. Say which code is which" if has_labels else "numbers"
        example = shlex.quote(f"{source.name}={source.raster}{legend}")
        raise InputError(f"{source.name} holds {kind}, as in --covariate {example}")
    if len(axes := east_and_north(model)) < 2:
        raise InputError("A raster needs two coordinates, and this model has one. Use `predict` on a table.")
    frame, band = read_band(source.raster, source.name)
    if bool(crs) != bool(frame.crs):
        lacking = source.raster if crs else "The model"
        note(f"{lacking} has no coordinate system, so it is taken to be in {title(crs or frame.crs or '')}.")
    convert = converter(crs, frame.crs)

    def sample(points: np.ndarray) -> np.ndarray:
        values = sample_band(band, frame, convert(points[:, axes]), nearest=bool(levels))
        if not source.legend:
            return values
        found, places = np.unique(values, return_inverse=True)
        if unnamed := [f"{code:g}" for code in found if code not in source.legend and not np.isnan(code)]:
            raise InputError(
                f"{source.raster} has {counted(len(unnamed), 'code')} with no label: {listing(unnamed)}. "
                "Add each to --covariate, or blank those cells."
            )
        return np.array([levels.get(source.legend.get(code), np.nan) for code in found])[places]

    return sample
