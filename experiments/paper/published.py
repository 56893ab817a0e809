"""The paper's own results."""

import csv
from dataclasses import dataclass
from functools import cache
from importlib import resources

from .cases import XI, Case


@dataclass(frozen=True)
class Published:
    seconds: float
    max_error: float
    epsilon: float
    relative_error: float | None


@cache
def published() -> dict[int, dict[Case, Published]]:
    """The rows of each table, in the paper's order."""
    lines = resources.files(__package__).joinpath("published.csv").read_text("utf-8").splitlines()
    tables: dict[int, dict[Case, Published]] = {}
    for row in csv.DictReader(line for line in lines if not line.startswith("#")):
        xi = float(row["xi"] or XI) if row["method"] == "bo" else None
        sizes = int(row["n"]), int(row["centers_percent"])
        case = Case(row["function"], row["points"], row["kernel"], *sizes, row["method"], xi)
        figures = float(row["seconds"]), float(row["max_error"]), float(row["epsilon"])
        relative = float(row["relative_error"]) if row["relative_error"] else None
        tables.setdefault(int(row["table"]), {})[case] = Published(*figures, relative)
    return tables


def is_misprint(table: int, case: Case) -> bool:
    """The first row of table 8 repeats that of table 7, digit for digit."""
    return table == 8 and case.n == 1000 and case.centers_percent == 20


def comparable(table: int, case: Case) -> Published | None:
    return None if is_misprint(table, case) else published()[table].get(case)
