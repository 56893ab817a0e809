"""The results so far, kept in a CSV file from which an interrupted run resumes."""

import csv
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from rbf_torch import InputError

from .cases import Case
from .measure import Result
from .writing import write_csv

_READERS: dict[Any, Any] = {float | None: lambda text: float(text) if text else None}


class Store:
    """`hardware` must be that of the earlier results, since times from unlike machines cannot be compared."""

    def __init__(self, path: Path, hardware: str) -> None:
        self.path, self.hardware = path, hardware
        self.results: dict[tuple[Case, int], Result] = {}
        if path.exists():
            self._read()

    def add(self, case: Case, seed: int, result: Result) -> None:
        self.results[case, seed] = result
        # Replacing the file whole costs little, and no interruption can leave half a row.
        rows = [
            asdict(case) | {"seed": seed} | asdict(result) | {"hardware": self.hardware}
            for (case, seed), result in self.results.items()
        ]
        write_csv(self.path, rows)

    def of(self, case: Case, seeds: int) -> list[Result]:
        return [self.results[case, seed] for seed in range(seeds)]

    def _read(self) -> None:
        remedy = "Choose another --output, or delete that file to start again."
        try:
            with self.path.open(newline="", encoding="utf-8") as file:
                rows = list(csv.DictReader(file))
            self.results = {(_parsed(Case, row), int(row["seed"])): _parsed(Result, row) for row in rows}
            others = {row["hardware"] for row in rows} - {self.hardware}
        except (KeyError, TypeError, ValueError, csv.Error) as error:
            raise InputError(f"{self.path} is damaged, or not this command's ({error!r}). {remedy}") from None
        if others:
            raise InputError(f"{self.path} was measured on {others.pop()}, not on {self.hardware}. {remedy}")


def _parsed(kind: Any, row: dict[str, str]) -> Any:
    return kind(*(_READERS.get(field.type, field.type)(row[field.name]) for field in fields(kind)))
