"""The figures that docs/reproduction.md quotes. Every mean is geometric."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from .cases import XI, Case
from .measure import LOO_TRIALS, Result
from .plan import DUELS, INTERPOLATION, LEAST_SQUARES, VOLCANO, Plan, by_method
from .published import comparable
from .store import Store
from .tables import geometric_mean
from .writing import Row, markdown

_TIE = 1.05  # scores within this factor count as equal

Key = TypeVar("Key", int, str, tuple[int, int])
Cell = tuple[int, Case]  # a table and one of its rows


@dataclass(frozen=True)
class Summary:
    plan: Plan
    store: Store

    def text(self) -> str:
        """A section for each question that the planned tables can answer."""
        sections = [
            ("Our error over the published one", "Over the cells of each group.", self.agreement()),
            ("Our defaults", f"Over the published `bo` error at ξ = {XI}, and over ours.", self.defaults()),
            ("The volcano", "The largest test error in metres, over random splits.", self.volcano()),
            ("Bayesian search against the grid", f"`bo` at ξ = {XI}, and `loocv`.", self.against_grid()),
            ("Fewer centres against all", "`bo` on a share of the centres, over 100%.", self.fewer_centers()),
            (
                "Bayesian search against Brent's",
                f"30 trials of holdout_max, and {LOO_TRIALS} of loo_rms. A win is a score lower by more than "
                f"{_TIE - 1:.0%}. Ratios are Bayesian over Brent; a worst case is over the other's score.",
                self.against_brent(),
            ),
        ]
        heading = f"# Summary\n\n{self.plan.seeds} seed(s), on {self.store.hardware}. Means are geometric.\n"
        return "\n".join([heading, *(markdown(*section) for section in sections if section[2])])

    def agreement(self) -> list[Row]:
        groups = {name: list(self.plan.select(INTERPOLATION, name)) for name in ("loocv", "loocv_star", "bo")}
        groups["least squares"] = self._least_squares("bo")
        rows: list[Row] = []
        for name, cells in groups.items():
            ratios = [
                (case.kernel, self._ours(case, "max_error") / theirs.max_error)
                for table, case in cells
                if (theirs := comparable(table, case))
            ]
            if values := [ratio for _, ratio in ratios]:
                row: Row = {"method": name, "cells": len(values), "mean": geometric_mean(values)}
                row |= {"least": min(values), "most": max(values)}
                for kernel in ("gaussian", "matern_c2", "wendland_c2"):
                    own = [ratio for other, ratio in ratios if other == kernel]
                    row[kernel] = geometric_mean(own) if own else None
                rows.append(row)
        return rows

    def defaults(self) -> list[Row]:
        named = list(self.plan.select(INTERPOLATION, "default"))
        groups = [
            ("named kernel", "default", named),
            ('kernel="auto"', "auto", named),
            ("least squares", "default", self._least_squares("default")),
        ]
        rows: list[Row] = []
        for name, method, cells in groups:
            ratios = [
                (self._ours(by_method(case, method), "max_error"), theirs.max_error, by_method(case, "bo"))
                for table, case in cells
                if (theirs := comparable(table, by_method(case, "bo")))
            ]
            if ratios:
                over_bo = [error / self._ours(bo, "max_error") for error, _, bo in ratios]
                row: Row = {"fit": name, "cells": len(ratios)}
                row["over published"] = geometric_mean(error / theirs for error, theirs, _ in ratios)
                rows.append(row | {"over our bo": geometric_mean(over_bo), "worst over our bo": max(over_bo)})
        return rows

    def volcano(self) -> list[Row]:
        rows: list[Row] = []
        for case in self.plan.rows(VOLCANO) if VOLCANO in self.plan.tables else ():
            results, theirs = self.store.of(case, self.plan.splits), comparable(VOLCANO, case)
            errors = [result.max_error for result in results]
            rows.append(
                {
                    "kernel": case.kernel,
                    "method": case.method,
                    "splits": len(errors),
                    "least": min(errors),
                    "median": float(np.median(errors)),
                    "most": max(errors),
                    "median relative": float(np.median([result.relative_error for result in results])),
                    "published": theirs.max_error if theirs else None,
                }
            )
        return rows

    def against_grid(self) -> list[Row]:
        rows: list[Row] = []
        for n, cells in _grouped(self.plan.select(INTERPOLATION, "loocv"), lambda case: case.n).items():
            pairs = [(table, by_method(case, "bo"), case) for table, case in cells]
            (time, their_time), error = self._ratios(pairs, "seconds"), self._ratios(pairs, "max_error")
            rows.append(
                {
                    "n": n,
                    "cases": len(pairs),
                    "grid seconds": geometric_mean(self._ours(grid, "seconds") for _, _, grid in pairs),
                    "bo seconds": geometric_mean(self._ours(bo, "seconds") for _, bo, _ in pairs),
                    "speed-up": 1 / time,
                    "published speed-up": 1 / their_time,
                    "error ratio": error[0],
                    "published error ratio": error[1],
                }
            )
        return rows

    def fewer_centers(self) -> list[Row]:
        rows: list[Row] = []
        sound = [cell for cell in self._least_squares("bo") if comparable(*cell)]
        for (n, share), cells in _grouped(sound, lambda case: (case.n, case.centers_percent)).items():
            pairs = [(table, case, replace(case, centers_percent=100)) for table, case in cells]
            row: Row = {"n": n, "centres": f"{share}%", "cases": len(pairs)}
            for title, name in (("time ratio", "seconds"), ("error ratio", "max_error")):
                row[title], row[f"published {title}"] = self._ratios(pairs, name)
            rows.append(row)
        return rows

    def against_brent(self) -> list[Row]:
        groups = _grouped(self.plan.select(INTERPOLATION, "default"), lambda case: case.kernel)
        return [
            {"score": score, "kernel": kernel} | self._duel([case for _, case in cells], methods)
            for score, methods in DUELS.items()
            for kernel, cells in groups.items()
        ]

    def _duel(self, cases: Sequence[Case], methods: tuple[str, str]) -> Row:
        def results(method: str) -> list[Result]:
            return [one for case in cases for one in self.store.of(by_method(case, method), self.plan.seeds)]

        pairs = list(zip(*map(results, methods), strict=True))
        scores = np.array([bayes.score / brent.score for bayes, brent in pairs])
        wins, losses = int((scores < 1 / _TIE).sum()), int((scores > _TIE).sum())
        return {
            "Bayesian wins": wins,
            "ties": len(pairs) - wins - losses,
            "Brent wins": losses,
            "score ratio": geometric_mean(scores),
            "Bayesian worst": float(scores.max()),
            "Brent worst": float(1 / scores.min()),
            "error ratio": geometric_mean(bayes.max_error / brent.max_error for bayes, brent in pairs),
            "time ratio": geometric_mean(bayes.seconds / brent.seconds for bayes, brent in pairs),
        }

    def _least_squares(self, method: str) -> list[Cell]:
        """With all the centres a fit interpolates, so those rows are left out."""
        return [cell for cell in self.plan.select(LEAST_SQUARES, method) if cell[1].centers_percent < 100]

    def _ours(self, case: Case, name: str) -> float:
        return geometric_mean(getattr(result, name) for result in self.store.of(case, self.plan.seeds))

    def _ratios(self, pairs: Sequence[tuple[int, Case, Case]], name: str) -> tuple[float, float]:
        """A figure of the first case over that of the second: ours, and as published."""
        ours = geometric_mean(self._ours(a, name) / self._ours(b, name) for _, a, b in pairs)
        theirs = (getattr(comparable(t, a), name) / getattr(comparable(t, b), name) for t, a, b in pairs)
        return ours, geometric_mean(theirs)


def _grouped(cells: Iterable[Cell], key: Callable[[Case], Key]) -> dict[Key, list[Cell]]:
    groups: dict[Key, list[Cell]] = {}
    for table, case in cells:
        groups.setdefault(key(case), []).append((table, case))
    return {name: groups[name] for name in sorted(groups)}
