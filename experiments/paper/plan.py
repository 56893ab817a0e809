"""Which fits a command makes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from .cases import XI, Case
from .published import published

INTERPOLATION, LEAST_SQUARES, VOLCANO = (1, 2, 3, 4, 5, 6), (7, 8, 9), 10
QUICK_TABLES = (2, 3, 6, 7, 10)  # between them, every function, point set, kernel and method
SPLITS = 10

# For each score, the methods that minimise it by Bayesian search and by Brent's.
DUELS = {"holdout_max": ("bo", "brent"), "loo_rms": ("bayes_loo", "brent_loo")}


def by_method(case: Case, method: str) -> Case:
    """The same data, kernel and centres under another method."""
    kernel = "auto" if method == "auto" else case.kernel
    return replace(case, kernel=kernel, method=method, xi=XI if method == "bo" else None)


@dataclass(frozen=True)
class Plan:
    tables: tuple[int, ...]
    seeds: int = 1
    quick: bool = False

    def rows(self, table: int) -> list[Case]:
        """A table's published rows, with our defaults after each group of them."""
        groups: dict[Case, list[Case]] = {}
        for case in _quick_rows(table) if self.quick else published()[table]:
            groups.setdefault(by_method(case, "default"), []).append(case)
        rows = [row for default, cases in groups.items() for row in (*cases, default)]
        if table in LEAST_SQUARES:
            return sorted(rows, key=lambda row: (-row.n, row.points != "random"))
        rows += dict.fromkeys(by_method(default, "auto") for default in groups)
        return sorted(rows, key=lambda row: (-row.n, row.function))

    def select(self, tables: tuple[int, ...], method: str) -> Iterator[tuple[int, Case]]:
        """The rows of one method, in those of `tables` that are planned."""
        for table in tables:
            if table in self.tables:
                yield from ((table, row) for row in self.rows(table) if row.method == method)

    @property
    def splits(self) -> int:
        """Of the volcano. Its table shows the first `seeds` of them, and the summary the spread of all."""
        return self.seeds if self.quick else max(self.seeds, SPLITS)

    def runs(self) -> list[tuple[Case, int]]:
        """Every case and seed, once."""
        counts = {
            row: self.splits if table == VOLCANO else self.seeds
            for table in self.tables
            for row in self.rows(table)
        }
        for _, row in self.select(INTERPOLATION, "default"):
            counts |= {by_method(row, method): self.seeds for pair in DUELS.values() for method in pair}
        # Fits whose times are compared run next to each other, and so under a like load.
        cases = sorted(counts, key=lambda case: (case.n, case.function, case.points, case.kernel))
        return [(case, seed) for case in cases for seed in range(counts[case])]


def _quick_rows(table: int) -> list[Case]:
    """The smallest size of one column, left and right by turns, with one ξ and without the volcano's grid."""
    rows = list(published()[table])
    last = rows[-1] if table % 2 == 0 else replace(rows[0], n=rows[-1].n)
    return [
        row
        for row in rows
        if (row.function, row.points, row.kernel, row.n) == (last.function, last.points, last.kernel, last.n)
        and row.xi in (None, XI)
        and row.centers_percent >= 80
        and not (table == VOLCANO and row.method == "loocv")
    ]
