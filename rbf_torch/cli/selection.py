"""From a table and the flags of `fit` to the numbers that are fitted."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..files import columns as roles
from ..files import counted, note
from ..files.geo import WGS84, in_degrees, is_geographic, same_crs, share_in_area, title
from ..files.tables import Table
from ..support import InputError
from .covariates import read_covariate


@dataclass(frozen=True)
class Selection:
    """Coordinates and values, by their line in the file. Only coupled values or slopes allow gaps."""

    x: pd.DataFrame
    y: pd.DataFrame
    unit: str  # what the index counts
    metric: str | None
    uses_file_position: bool  # whether the map's axes are the position that the file's format gives
    dates: list[str]  # the coordinates that are days since 1970
    counts: np.ndarray | None = None  # the rows in each block
    weights: np.ndarray | None = None
    gradient_data: np.ndarray | None = None  # (rows, values, coordinates), with NaN where one is not known
    places: tuple[int, ...] = ()  # of each coordinate in --coords, or else among them in the file
    covariates: pd.DataFrame | None = None  # numbers or labels

    @property
    def inputs(self) -> pd.DataFrame:
        return self.x if self.covariates is None else pd.concat([self.x, self.covariates], axis=1)


def select(
    table: Table,
    value: Sequence[str],
    coords: Sequence[str],
    metric: str | None,
    nan_policy: str,
    weights: str | None = None,
    gradients: Sequence[str] = (),
    covariates: Sequence[str] = (),
    coupled: bool = False,
) -> Selection:
    weight = [] if weights is None else [table.find(weights)]
    gradient_data = roles.find_columns(table, gradients)
    outputs = roles.find_columns(table, value) if value else [2]
    further = roles.find_columns(table, covariates)
    if coupled and len(outputs) < 2:
        raise InputError("--coupled needs values that inform each other. Name several, as in --value A,B.")
    inputs = roles.fit_coordinates(
        table, coords, outputs + weight + gradient_data + further, metric == "lonlat"
    )
    stated = roles.find_columns(table, coords) if coords else sorted(inputs)
    columns = inputs + outputs
    names = [table.label(column) for column in columns]
    _check_distinct(table, columns, weight, gradient_data, further)
    if gradient_data:
        gradient_data = roles.arrange_gradients(table, gradient_data, outputs, stated, inputs)
    if metric is None and roles.are_degrees(names[: len(inputs)]):
        if table.unit == "feature" and inputs == [0, 1]:
            metric = "lonlat"
        else:
            note(
                "Longitude and latitude count as flat x and y. "
                "For distances on the globe, pass --metric lonlat."
            )

    numbers, _ = roles.read_numbers(table, inputs, outputs + weight + gradient_data, metric == "lonlat")
    numbers, gradient_numbers = np.hsplit(numbers, [len(columns + weight)])
    explaining = pd.DataFrame({table.label(c): read_covariate(table, c) for c in further}, table.cells.index)
    missing = np.hstack([np.isnan(numbers), explaining.isna().to_numpy(bool)])
    _excuse_values(missing[:, len(inputs) : len(columns)], coupled, gradient_numbers)
    complete = ~np.any(missing, axis=1)
    if not complete.all():
        gaps = roles.describe_gaps(table, columns + weight + further, np.where(missing, np.nan, 0))
        if nan_policy == "raise" or not complete.any():
            remedy = "pass --nan-policy omit" if complete.any() else "choose other columns"
            raise InputError(f"{table.source} has {gaps}. Fill them in, or {remedy}.")
        note(f"Dropped {gaps}.")
    if weight:
        complete &= _weighted_rows(table, weight[0], complete)
    if gradient_data and np.isnan(gradient_numbers[complete]).all():
        raise InputError("No fitted row has a slope. Fill some in, or leave out --gradients.")
    frame = pd.DataFrame(numbers[:, : len(columns)], index=table.cells.index, columns=names)[complete]
    roles.refuse_totals(table, frame.to_numpy(), frame.index)
    position = [inputs[i] for i in roles.placed_axes(names[: len(inputs)])]
    uses_file_position = table.placed and position == [0, 1]
    dates = [table.label(column) for column in inputs if column in table.dated]
    return Selection(
        frame.iloc[:, : len(inputs)],
        frame.iloc[:, len(inputs) :],
        table.unit,
        metric,
        uses_file_position,
        dates,
        weights=numbers[complete, -1] if weight else None,
        gradient_data=gradient_numbers[complete].reshape(-1, len(outputs), len(inputs))
        if gradient_data
        else None,
        places=tuple(map(stated.index, inputs)),
        covariates=explaining[complete] if further else None,
    )


def _excuse_values(missing: np.ndarray, coupled: bool, slopes: np.ndarray) -> None:
    """In place. A row needs only one of its coupled values, and none beside a slope."""
    if coupled:
        missing &= missing.all(axis=1, keepdims=True)
    missing &= ~(missing.all(axis=1) & ~np.isnan(slopes).all(axis=1))[:, None]


def _check_distinct(
    table: Table, columns: list[int], weight: list[int], gradient_data: list[int], covariates: list[int]
) -> None:
    names = [table.label(column) for column in columns]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(
            f"{repeated[0]!r} would be two columns of the fit. Leave it out of --coords, or rename one."
        )
    for flag, named, others in (
        ("--weights", weight, columns + gradient_data),
        ("--gradients", gradient_data, columns),
        ("--covariates", covariates, columns + weight + gradient_data),
    ):
        if shared := [table.label(column) for column in named if column in others]:
            raise InputError(f"{shared[0]!r} has another part in the fit. Give {flag} a column of its own.")


def _weighted_rows(table: Table, column: int, complete: np.ndarray) -> np.ndarray:
    name, idle = table.label(column), complete & (table.numbers(column) == 0)
    if (idle == complete).all():
        raise InputError(f"{name} is 0 in every row, so there is nothing to fit. Choose other --weights.")
    if idle.any():
        note(f"Dropped {counted(idle.sum(), 'row')} where {name} is 0 ({table.places(idle)}).")
    return ~idle


def has_one_value(table: Table) -> bool:
    """Whether the format itself says what is to be fitted."""
    return (table.unit == "cell" or bool(table.options.matrix)) and len(table.names) == 3


def choose_crs(table: Table, data: Selection, stated: str | None) -> str | None:
    """The system of the coordinates: the file's own, the stated one, or the one that `lonlat` implies."""
    file_crs = table.crs if data.uses_file_position else None
    if file_crs and stated and not same_crs(file_crs, stated):
        raise InputError(
            f"{table.source} is in {title(file_crs)}, and --crs says {title(stated)}. --crs names the "
            "system and converts nothing: leave it out. `grid --like` writes a grid in another system."
        )
    crs = file_crs or stated
    if crs is None:
        return WGS84 if data.metric == "lonlat" else None
    position = data.x.iloc[:, roles.placed_axes(list(data.x))]
    if position.shape[1] < 2:
        raise InputError("--crs needs two coordinates, east and north. Name them with --coords.")
    names, fits_degrees = " and ".join(position), in_degrees(position.to_numpy())
    if is_geographic(crs) and not fits_degrees:
        raise InputError(
            f"{title(crs)} is in degrees, but {names} cannot be longitude and latitude. "
            "Check their order and any marker of missing values, or name the projected system with --crs."
        )
    if not is_geographic(crs) and (
        data.metric == "lonlat" or (fits_degrees and roles.are_degrees(list(position)))
    ):
        raise InputError(
            f"{title(crs)} is a projected system, but {names} count as degrees. Give --crs the system that "
            "the coordinates are in, such as EPSG:4326; --metric lonlat is for degrees only."
        )
    if not data.uses_file_position:
        _check_order(position, crs)
    return crs


def _check_order(position: pd.DataFrame, crs: str) -> None:
    """Names can mislead too: in some national grids x runs north."""
    (east, north), points = position, position.to_numpy()
    swapped = f"--coords {shlex.quote(f'{north},{east}')}"
    if share_in_area(crs, points) < 0.5:
        remedy = "Check --crs and the units."
        if share_in_area(crs, points[:, ::-1]) >= 0.5:
            remedy = f"The other way round they lie inside it: swap the columns' names, or pass {swapped}"
        note(
            f"Warning: with {east} as east and {north} as north, the points lie outside the area of "
            f"use of {title(crs)}. {remedy}"
        )
    elif not roles.name_a_position([east, north]):
        note(
            f"Took {east} as east and {north} as north, by their order. If it is the other way round, "
            f"pass {swapped}"
        )


def block_medians(data: Selection, size: Sequence[float]) -> Selection:
    """One point for each cell of a lattice: the median of each column, under the cell's first line."""
    for flag, noun, stated in (
        ("--weights", "weight", data.weights),
        ("--gradients", "slope", data.gradient_data),
        ("--covariates", "covariate", data.covariates),
    ):
        if stated is not None:
            raise InputError(
                f"--block fits medians, and a row's {noun} does not hold for the median of its cell. "
                f"Leave out --block or {flag}."
            )
    dimensions = data.x.shape[1]
    if len(size) not in (1, dimensions):
        raise InputError(
            f"--block has {len(size)} numbers. Give one, or one for each of {', '.join(data.x)}."
        )
    with np.errstate(over="ignore"):
        # The nudge keeps 0.3 in the cell that starts there, though 0.3 / 0.1 is just under 3.
        cells = np.floor(data.x.to_numpy() / size + 1e-9)
    if not (np.abs(cells) < 2**53).all():
        raise InputError("--block is finer than the coordinates can tell apart. Give a larger size.")
    _, first, labels, counts = np.unique(
        cells, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    if len(first) == 1 < len(cells):
        raise InputError(
            "--block puts all the rows in one cell. Give a smaller size, in the coordinates' units."
        )
    order = np.argsort(first)
    x, y = (
        part.groupby(labels.ravel()).median().iloc[order].set_axis(data.x.index[first[order]])
        for part in (data.x, data.y)
    )
    note(f"Took the medians of {counted(len(cells), 'row')} in {counted(len(first), 'block')}.")
    return replace(data, x=x, y=y, counts=counts[order])
