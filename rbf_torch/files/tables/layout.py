"""Which rows are the title, the header, the data and the footer."""

import re
from collections import Counter
from collections.abc import Sequence

import pandas as pd

from ...support import InputError, listing
from ..notes import counted, note
from .cells import UNIT, Kind, are_units, is_blank, kind, name_key, without_unit
from .splitting import KEYWORD, Rows, split_names
from .table import ReadOptions

_SAMPLE = 1000
_PROSE = {"the", "of", "in", "and", "by", "from", "is", "are", "for", "with"}
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|somme|suma|gesamt|mean|average|mittelwert|moyenne):?")


def find_table(
    rows: Rows, header_line: int | None, options: ReadOptions, expected: Sequence[str]
) -> tuple[pd.DataFrame, bool]:
    """The data rows under their column names, and whether the file gave those names."""
    layout = _Layout(rows, options)
    line = layout.find_header(expected) if header_line is None else header_line
    names = layout.names(line) if line else None
    body = layout.body(line)
    if names is not None and _has_row_names(names, body, layout):
        names = ["", *names]
    layout.check_names(names or [], line, body)
    layout.check_widths(body, len(names) if names else layout.width)
    if inside := [at for at in rows.comments if body.index[0] < at < body.index[-1]]:
        note(f"Skipped {counted(len(inside), 'comment line')} inside the table: {listing(inside)}.")

    padded = [*(names or []), *[""] * body.shape[1]]
    used = [column for column in body if padded[column] or not all(map(is_blank, body[column].to_numpy()))]
    body = body[used]
    if names is None:
        xyz = len(used) <= 3 and set(used) <= set(layout.numeric)
        body.columns = list("xyz"[: len(used)]) if xyz else [f"c{i + 1}" for i in range(len(used))]
        has_text = body.index[0] > min([layout.cells.index[0], *rows.comments])
        why = f" (no line above the data gives {counted(len(used), 'name')})" if has_text else ""
        note(f"There is no header{why}, so the columns are called {listing(body.columns, 8)}.")
    else:
        body.columns = [padded[column] for column in used]
    return body, names is not None


def _has_row_names(names: list[str], body: pd.DataFrame, layout: "_Layout") -> bool:
    """R's write.table names or numbers the rows, and leaves that column out of the header."""
    if len(names) != layout.width - 1 or is_blank(body.iloc[0, layout.width - 1]):
        return False
    return layout.labels_rows or body[0].tolist() == [str(number + 1) for number in range(len(body))]


class _Layout:
    """The shape of the data, judged from the first rows: their usual width, and the columns of numbers."""

    def __init__(self, rows: Rows, options: ReadOptions) -> None:
        self.rows, self.options, self.markers = rows, options, options.words
        self.unit = "line" if rows.separator else "row"
        maybe_blank = rows.cells[[is_blank(cell) for cell in rows.cells[0].to_numpy()]]
        self.cells = rows.cells.drop(
            [line for line, *row in maybe_blank.itertuples(name=None) if all(map(is_blank, row))]
        )
        self.kinds = {line: self._kinds(line) for line in self.cells.index[:_SAMPLE]}
        data = [line for line, kinds in self.kinds.items() if "number" in kinds]
        if not data:
            advice = options.advice(", or name the", "separator")
            raise InputError(f"there are no rows with numbers. Check the export{advice}.")
        widths = Counter(rows.widths[data])
        self.width = int(max(widths, key=lambda width: (widths[width], width)))
        data = [line for line in data if rows.widths[line] == self.width]
        counts = [Counter(self.kinds[line][column] for line in data) for column in self.cells]
        self.numeric = [
            column for column, count in enumerate(counts) if count["number"] >= max(count["text"], 1)
        ]
        self.first_full = max(data, key=lambda line: self._count(line, "number"))
        for line in self.kinds:
            if rows.lines and line < self.first_full and self._count(line, "text"):
                self._cut_as_names(line)

    def _cut_as_names(self, line: int) -> None:
        text, width = self.rows.lines[line - 1], self.rows.widths[line]
        is_stated = line == self.options.header_line and width == self.width and not KEYWORD.match(text)
        is_whole = len(text) < 100_000 and not any("\n" in str(cell) for cell in self._row(line))
        names = split_names(text, self.rows.separator or " ")
        if is_whole and not is_stated and any(map(str.strip, names)) and len(names) < width:
            self.cells.loc[line] = names + [""] * (self.cells.shape[1] - len(names))
            self.rows.widths[line], self.kinds[line] = len(names), self._kinds(line)

    @property
    def labels_rows(self) -> bool:
        return self.rows.starts_quoted or bool(self.options.matrix)

    def _kinds(self, line: int) -> list[Kind]:
        return [kind(cell, self.markers) for cell in self.cells.loc[line]]

    def _count(self, line: int, wanted: Kind) -> int:
        kinds = self.kinds.get(line) or self._kinds(line)
        return sum(kinds[column] == wanted for column in self.numeric)

    def _row(self, line: int) -> list[object]:
        return self.cells.loc[line].tolist()[: self.rows.widths[line]]

    def _are_units(self, line: int) -> bool:
        return all(UNIT.fullmatch(name_key(str(self.cells.loc[line, column]))) for column in self.numeric)

    def find_header(self, expected: Sequence[str]) -> int:
        """The header's line, or 0: the row above the numbers that names the most columns."""
        above = [line for line in self.kinds if line < self.first_full and self._could_be_header(line)]
        if not above:
            self._refuse_numbered_header()
            return self._commented_header(expected)

        def rank(line: int) -> tuple[bool, int, int]:
            pairs = zip(self.cells.loc[line], self.kinds[line], strict=True)
            return not self._are_units(line), len({str(cell) for cell, held in pairs if held == "text"}), line

        line = max(above, key=rank)
        # Years can name columns, beside two or more words.
        numbers = [str(cell).strip() for cell in self._row(line) if kind(cell) == "number"]
        if numbers and (self._count(line, "text") < 2 or not all(map(str.isdigit, numbers))):
            raise self._unsure(line, "mixes text and numbers")
        return line

    def _could_be_header(self, line: int) -> bool:
        if not self._count(line, "text"):
            return False
        if self.rows.separator == " ":
            return self.width - self.rows.widths[line] in (
                0,
                int(self.labels_rows or self._counts_rows(line)),
            )
        # A lone word is a title, unless it may head one column of decimal commas.
        alone = sum(not is_blank(cell) for cell in self._row(line)) == 1
        return not alone or len(self.numeric) == 1 or (self.width == 2 and self.rows.separator == ",")

    def _counts_rows(self, header: int) -> bool:
        return self.cells.loc[header + 1 :, 0].tolist()[:3] == ["1", "2", "3"]

    def _refuse_numbered_header(self) -> None:
        """pandas names the columns of a bare array 0, 1, 2, which looks like a row of data."""
        first, *rest = list(self.kinds)[:20]
        cells = [str(cell) for cell in self._row(first) if not is_blank(cell)]
        numbered = len(cells) > 1 and cells == [str(number) for number in range(len(cells))]
        if numbered and rest and all("." in str(self.cells.loc[line, self.numeric[-2:][0]]) for line in rest):
            raise self._unsure(first, "counts the columns")

    def _unsure(self, line: int, why: str) -> InputError:
        return InputError(
            f"{self.unit} {line} {why} ({listing(self._row(line))}), so it may be a header or data. "
            f"Pass --header-line {line} if it names the columns, or --header-line 0 if nothing does."
        )

    def _commented_header(self, expected: Sequence[str]) -> int:
        """numpy.savetxt and gnuplot put the names in the last comment above the data; units may follow.

        An earlier comment may fit by chance, so it must announce its names or hold a wanted one.
        """
        comments, wanted = self.rows.comments, set(map(name_key, expected))
        above = [at for at in comments if at < self.first_full and "".join(comments[at]).strip("-=# ")]
        paired = above and (len(comments[above[-1]]) == self.width or are_units(comments[above[-1]]))

        def rank(at: int) -> tuple[bool, bool, bool, int]:
            keys = [name_key(name) for name in comments[at]]
            are_names = not are_units(keys) and len(set(comments[at])) == len(keys)
            announced = bool(KEYWORD.match(self.rows.lines[at - 1]))
            return bool(wanted & {*keys, *map(without_unit, keys)}), announced, are_names, at

        def could_name(at: int) -> bool:
            names, (is_wanted, announced, *_) = comments[at], rank(at)
            prose = any(kind(name) == "number" or re.search(r":(?!\d$)|[=`]", name) for name in names)
            asked_for = is_wanted and not wanted <= set("xyz") and not _PROSE & set(names)
            is_last = at in above[-2 if paired else -1 :]
            return len(names) == self.width and not prose and (is_last or announced or asked_for)

        if not (candidates := list(filter(could_name, above))):
            return 0
        line = max(candidates, key=rank)
        note(f"Took the column names from the comment on line {line}; --header-line 0 ignores it.")
        return line

    def names(self, line: int) -> list[str]:
        if not self.rows.comments.get(line) and line not in self.cells.index:
            raise InputError(f"{self.unit} {line} is empty, so it cannot be the header. Check --header-line.")
        cells = self.rows.comments.get(line) or self._row(line)
        return [" ".join(str(cell).split()) for cell in cells]

    def body(self, header: int) -> pd.DataFrame:
        """The rows of data; whatever else is left out is reported."""
        lines = self.cells.index
        start, stop = int(lines.searchsorted(header, side="right")), len(lines)
        while not header and lines[start] < self.first_full and self._is_title(lines[start]):
            start += 1
        if title := [line for line in lines[:start] if line != header]:
            note(f"Skipped the text above the table ({self.unit} {listing(title)}).")
        if header and start < stop and self._is_subheader(lines[start]):
            note(f"Skipped {self.unit} {lines[start]}, below the header, as a row of units.")
            start += 1
        while stop > start and (what := self._footer(lines[stop - 1])):
            note(f"Skipped {self.unit} {lines[stop - 1]}, below the data, as {what}.")
            stop -= 1
        if start == stop:
            raise InputError(
                "there are no rows of data below the header. Check the export that wrote the file."
            )
        return self.cells.iloc[start:stop]

    def _is_subheader(self, line: int) -> bool:
        dashes = not any(str(cell).strip(" -–") for cell in self._row(line))
        return dashes or (self._count(line, "text") > 0 and not self._count(line, "number"))

    def _is_title(self, line: int) -> bool:
        numbers, texts = self._count(line, "number"), self._count(line, "text")
        if self.rows.widths[line] == self.width:
            return texts > numbers
        return bool(texts) or numbers < 2

    def _footer(self, line: int) -> str | None:
        filled = {column: cell for column, cell in enumerate(self._row(line)) if not is_blank(cell)}
        column, label = next(iter(filled.items()))
        if _TOTAL.fullmatch(name_key(str(label))):
            return "a row of totals"
        if self.width == 1 or "number" in self._kinds(line) or kind(label, self.markers) != "text":
            return None
        out_of_place = self.rows.widths[line] != self.width or (len(filled) == 1 and column in self.numeric)
        return "a footnote" if out_of_place else None

    def check_names(self, names: list[str], line: int, body: pd.DataFrame) -> None:
        """With more names than any row has cells, nothing tells which name belongs to which column."""
        count = max((at for at, name in enumerate(names, 1) if name), default=0)
        if count > (width := self.rows.widths[body.index].max()):
            problem = f"line {line} has {count:,} names, but the rows below it have {counted(width, 'cell')}"
            if self.options.header_line is None:
                raise InputError(
                    f"{problem}. Put a name that holds the separator in quotes; or, if only the last "
                    f"columns are empty, pass --header-line {line}."
                )
            note(f"Warning: {problem}. The last columns count as empty.")

    def check_widths(self, body: pd.DataFrame, width: int) -> None:
        """Refuse a row whose numbers may have slipped into the wrong columns."""
        widths = self.rows.widths[body.index]
        short = widths <= max(self.numeric, default=0)
        if self.rows.separator == " ":
            short = widths < width
        spills = ~body.iloc[:, width:].map(is_blank).all(axis=1)
        # An empty last cell would hide the spill of a number that a comma cut in two.
        hidden = (widths > max(width, self.width)) & (width - 1 not in self.numeric)
        wrong = widths[short | spills | hidden]
        if len(wrong):
            remedy = f"Correct the line{self.options.advice(', or name the', 'separator', 'header_line')}."
            if self.rows.separator == " ":
                remedy = "Write NA for a missing value, and put text with spaces in quotes."
            elif self.rows.separator == "," and wrong.iloc[0] > width:
                remedy = "Put cells that hold a comma in quotes; one column of them needs --separator ';'."
            raise InputError(
                f"line {wrong.index[0]} has {counted(wrong.iloc[0], 'cell')}, "
                f"but the table has {counted(width, 'column')}. {remedy}"
            )
