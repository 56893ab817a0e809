"""The ten tables: our figures, with the published ones beside them."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path

import numpy as np

from .cases import TEST_POINTS, Case
from .plan import VOLCANO, Plan
from .published import comparable, is_misprint, published
from .store import Store
from .writing import Row, markdown, write_csv, write_text


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.log(list(values)).mean()))


def write_tables(plan: Plan, store: Store, folder: Path) -> None:
    """`table_NN.csv` and `table_NN.md` for each table of the plan."""
    note = (
        f"Errors are the largest at {TEST_POINTS} test points. Ours are geometric means over {plan.seeds} "
        f"seed(s), on {store.hardware}. The paper's are from Cavoretto, De Rossi and Lancellotti. "
        "`default` is `rt.fit(x, y, kernel=…)`, and `auto` is `rt.fit(x, y)`."
    )
    for table in plan.tables:
        rows = [_row(table, case, plan, store) for case in plan.rows(table)]
        write_csv(folder / f"table_{table:02}.csv", rows)
        write_text(folder / f"table_{table:02}.md", markdown(f"Table {table}", note, rows))


def _row(table: int, case: Case, plan: Plan, store: Store) -> Row:
    results, theirs = store.of(case, plan.seeds), published()[table].get(case)
    kernel = Counter(result.chosen_kernel for result in results).most_common(1)[0][0]
    row: Row = asdict(case) | {"kernel": kernel}
    errors = ["max_error", "relative_error"] if table == VOLCANO else ["max_error"]
    for name in ("seconds", *errors, "epsilon"):
        # Values of ε for different kernels have no common mean.
        counted = [result for result in results if name != "epsilon" or result.chosen_kernel == kernel]
        row[name] = geometric_mean(getattr(result, name) for result in counted)
        row[f"paper_{name}"] = getattr(theirs, name) if theirs else None
    error, sound = geometric_mean(result.max_error for result in results), comparable(table, case)
    row["error_ratio"] = error / sound.max_error if sound else None
    notes = ["The paper's row repeats table 7's."] if theirs and is_misprint(table, case) else []
    notes += dict.fromkeys(result.warning.partition(". ")[0] + "." for result in results if result.warning)
    return row | {"note": " ".join(notes)}
