"""The record of a search: every set of parameters that was scored."""

from dataclasses import dataclass, field

import numpy as np

# The columns of a log's table, as model files store it. The scales follow.
_MEMBER, _STEP, _KERNEL, _SCORE_NAME, _STAGE = range(5)
_EPSILON, _SMOOTHING, _SCORE, _LOWER, _UPPER, _SCALES = range(5, 11)


@dataclass(frozen=True)
class Trial:
    """One set of parameters that a search scored.

    Attributes
    ----------
    kernel : str
        The name of the kernel.
    epsilon, smoothing : float
        The shape parameter and the nugget.
    scales : tuple of float
        The length along each axis.
    score : float
        The result, or NaN if the solve failed.
    score_name : str
        What was measured, such as "likelihood" or "loo_rms".
    stage : {"search", "gradient", "comparison", "finish"}
        The part of the tuning that made the trial.
    step : int
        Trials with the same step were solved as one batch.
    bounds : (float, float) or None
        The interval in which ε was being sought.
    """

    kernel: str
    epsilon: float
    smoothing: float
    scales: tuple[float, ...]
    score: float
    score_name: str
    stage: str
    step: int
    bounds: tuple[float, float] | None


@dataclass
class TrialLog:
    """Trials as rows of numbers, since a large batch has millions. Text is stored once, in `labels`."""

    parts: list[np.ndarray] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    members: np.ndarray | None = None

    def about(self, members: np.ndarray) -> "TrialLog":
        """The same log, for a caller whose members 0, 1, … are `members` of ours."""
        return TrialLog(self.parts, self.labels, members if self.members is None else self.members[members])

    def add(
        self,
        members: np.ndarray,
        kernels: np.ndarray,
        score_name: str,
        stage: str,
        epsilon: np.ndarray,
        smoothing: np.ndarray,
        scales: np.ndarray,
        scores: np.ndarray,
        bounds: np.ndarray | None,
    ) -> None:
        rows = np.full((len(members), _SCALES + scales.shape[1]), np.nan)
        rows[:, _MEMBER] = members if self.members is None else self.members[members]
        rows[:, _STEP] = len(self.parts)
        for name in dict.fromkeys(kernels):
            rows[kernels == name, _KERNEL] = self._label(name)
        rows[:, _SCORE_NAME], rows[:, _STAGE] = self._label(score_name), self._label(stage)
        rows[:, _EPSILON] = epsilon
        rows[:, _SMOOTHING] = smoothing
        rows[:, _SCORE] = scores
        rows[:, _SCALES:] = scales
        if bounds is not None:
            rows[:, _LOWER], rows[:, _UPPER] = bounds.T
        self.parts.append(rows)

    @property
    def table(self) -> np.ndarray:
        """A trial from before a covariate became an axis has NaN for that scale."""
        width = max((rows.shape[1] for rows in self.parts), default=_SCALES)
        parts = [
            rows
            if rows.shape[1] == width
            else np.c_[rows, np.full((len(rows), width - rows.shape[1]), np.nan)]
            for rows in self.parts
        ]
        return np.concatenate(parts) if parts else np.empty((0, width))

    def is_whole(self) -> bool:
        """Whether the rows of a stored log name only labels that exist."""
        (table,) = self.parts
        if table.dtype != float or table.ndim != 2 or table.shape[1] < _SCALES:
            return False
        named = table[:, [_KERNEL, _SCORE_NAME, _STAGE]]
        return bool(((named >= 0) & (named < len(self.labels))).all())

    def split(self, members: int, together: int = 1) -> "list[TrialLog]":
        """A log for each member, or for each run of them that belong `together`, in which it is member 0."""
        table = self.table
        table[:, _MEMBER] //= together
        table = table[table[:, _MEMBER].argsort(kind="stable")]
        starts = table[:, _MEMBER].searchsorted(np.arange(1, members))
        table[:, _MEMBER] = 0
        return [TrialLog([rows.copy()], self.labels) for rows in np.split(table, starts)]

    def renumbered(self, members: np.ndarray) -> "TrialLog":
        """A copy in which member i is `members[i]`, or is left out if that is −1."""
        parts = [np.c_[members[rows[:, _MEMBER].astype(int)], rows[:, _MEMBER + 1 :]] for rows in self.parts]
        return TrialLog([rows[rows[:, _MEMBER] >= 0] for rows in parts], self.labels)

    def __add__(self, later: "TrialLog") -> "TrialLog":
        joined = TrialLog(self.parts.copy(), self.labels.copy())
        labels, named = np.array([*map(joined._label, later.labels)]), [_KERNEL, _SCORE_NAME, _STAGE]
        for rows in map(np.copy, later.parts):
            rows[:, _STEP], rows[:, named] = len(joined.parts), labels[rows[:, named].astype(int)]
            joined.parts.append(rows)
        return joined

    def trials(self) -> tuple[Trial, ...]:
        table = self.table
        steps = np.unique(table[:, _STEP], return_inverse=True)[1]
        return tuple(self._trial(row, step) for row, step in zip(table.tolist(), steps.tolist(), strict=True))

    def _trial(self, row: list[float], step: int) -> Trial:
        kernel, score_name, stage = (
            self.labels[int(row[column])] for column in (_KERNEL, _SCORE_NAME, _STAGE)
        )
        bounds = None if np.isnan(row[_LOWER]) else (row[_LOWER], row[_UPPER])
        scales = tuple(row[_SCALES:])
        return Trial(
            kernel, row[_EPSILON], row[_SMOOTHING], scales, row[_SCORE], score_name, stage, step, bounds
        )

    def _label(self, text: str) -> int:
        if text not in self.labels:
            self.labels.append(text)
        return self.labels.index(text)
