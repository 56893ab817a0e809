"""`python -m experiments.jobs --large`: what it draws, and what it measures."""

import numpy as np
import pandas as pd
import pytest

from experiments.jobs.drawing import Job
from experiments.jobs.large import CHANCES, SAMPLINGS, draw_large, faults, measure_large


def test_large_jobs_are_seeded_and_cover_every_choice():
    parts, keys = set(), set()
    for number in range(200):
        job = draw_large(100, number)
        parts |= {*job.name.split(", ")}
        keys |= {*job.options}
        assert 2000 <= np.shape(job.x)[-2] <= 100_000
    assert parts >= {*SAMPLINGS, *CHANCES, *(f"{axes}-D" for axes in range(1, 9)), "noisy", "exact"}
    assert keys >= {"smoothing", "kernel", "limits", "covariates", "metric", "nan_policy"}
    np.testing.assert_array_equal(draw_large(100, 199).y, job.y)
    assert draw_large(101, 199).name != job.name


def test_a_job_is_measured_or_refused_or_named_as_a_crash():
    x, queries = np.linspace(0, 1, 20), np.array([0.3, 0.6])

    def measured(truth, **options):
        return measure_large(Job("line", x, 2 * x, queries, truth, truth, {"kernel": "cubic", **options}))

    row = measured(2 * queries + 0.5)
    assert (row["outcome"], row["differs"], row["covered"]) == ("fitted", "", 0)
    assert (row["error"], row["score"]) == pytest.approx((0.5, 40 * 0.5))
    rows = pd.DataFrame([row, measured(queries, degree=-5), measured(queries, unknown=1)])
    assert rows.outcome[1] == "refused"
    (line,) = faults(rows.assign(number=range(3), differs=""))
    assert line.startswith("Job 2 (line) crashed: TypeError")
