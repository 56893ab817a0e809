"""Rows as CSV and as Markdown."""

import csv
from collections.abc import Sequence
from pathlib import Path

from rbf_torch.support.atomic import replacing

Row = dict[str, object]


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, "utf-8")


def markdown(title: str, note: str, rows: Sequence[Row]) -> str:
    """A section with one table, less its empty columns, padded so that it reads well in a terminal too."""
    columns = [[name, *(_cell(row[name]) for row in rows)] for name in rows[0]]
    padded = [[cell.ljust(max(map(len, cells))) for cell in cells] for cells in columns if any(cells[1:])]
    header, *body = zip(*padded, strict=True)
    lines = [f"| {' | '.join(cells)} |" for cells in (header, ["-" * len(name) for name in header], *body)]
    return "\n".join([f"## {title}", "", note, "", *lines, ""])


def _cell(value: object) -> str:
    return "" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)
