"""The candidates of tuning, kept on the host: one row for each pairing of a member with a kernel."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch

from ..ops import Kernel
from ..solvers import Parameters
from .plan import Plan


@dataclass
class Candidates:
    member: np.ndarray
    kernel: np.ndarray  # positions in the plan's kernels
    epsilon: np.ndarray
    smoothing: np.ndarray
    scales: np.ndarray  # (rows, d)
    score: np.ndarray
    reason: np.ndarray
    prior: np.ndarray  # the prior's factor on the likelihood's score
    misfit: np.ndarray  # whether the data call for another smoothing than the plan allows

    @classmethod
    def starting_at(cls, initial: Parameters) -> "Candidates":
        return cls.at(*(value.numpy(force=True).copy() for value in initial.tensors().values()))

    @classmethod
    def at(cls, epsilon: np.ndarray, smoothing: np.ndarray, scales: np.ndarray) -> "Candidates":
        """A row for each member, with the first kernel."""
        count = len(scales)
        member, kernel, misfit = np.arange(count), np.zeros(count, dtype=int), np.zeros(count, dtype=bool)
        unscored, reasons = np.full(count, np.inf), np.full(count, "nothing to tune", dtype=object)
        return cls(member, kernel, epsilon, smoothing, scales, unscored, reasons, np.ones(count), misfit)

    def for_kernels(self, count: int) -> "Candidates":
        """Each row once with each of the first kernels."""
        kernel, rows = np.divmod(np.arange(count * len(self)), len(self))
        return replace(self[rows], kernel=kernel)

    def __len__(self) -> int:
        return len(self.member)

    def __getitem__(self, rows: Any) -> "Candidates":
        return Candidates(*[getattr(self, name)[rows].copy() for name in _COLUMNS])

    def __setitem__(self, rows: Any, other: "Candidates") -> None:
        for name in _COLUMNS:
            getattr(self, name)[rows] = getattr(other, name)

    def of_kernels(self, plan: Plan, fact: Callable[[Kernel], Any]) -> np.ndarray:
        """A fact about each row's kernel."""
        return np.array([fact(kernel) for kernel in plan.kernels])[self.kernel]

    def have_shape(self, plan: Plan) -> np.ndarray:
        """The rows whose fit depends on ε."""
        return self.of_kernels(plan, lambda kernel: not kernel.scale_free)

    def parameters(self, device: torch.device) -> Parameters:
        """Sent to the device in one transfer."""
        packed = torch.as_tensor(np.column_stack([self.epsilon, self.smoothing, self.scales]), device=device)
        return Parameters(packed[:, 0], packed[:, 1], packed[:, 2:])

    def replacing(self, initial: Parameters, plan: Plan) -> Parameters:
        """The tuned parameters, beside the user's own tensors for the rest, which may carry a graph."""
        if not (plan.tune_epsilon or plan.tune_smoothing or plan.tune_scales):
            return initial
        tuned = self.parameters(initial.epsilon.device)
        return Parameters(
            tuned.epsilon if plan.tune_epsilon else initial.epsilon,
            tuned.smoothing if plan.tune_smoothing else initial.smoothing,
            tuned.scales if plan.tune_scales else initial.scales,
        )

    def standing(self, scores: np.ndarray, one_kernel: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each row's place among the kernels of its member, and its score over the leader's.

        With `one_kernel`, a kernel stands or falls by its geometric mean over the members.
        """
        logs = np.log((scores * self.prior).clip(1e-300, 1e300))
        table = self._table(logs, one_kernel)
        place = table.argsort(1, kind="stable").argsort(1)
        return place[self.member, self.kernel], np.exp(self.behind(logs, one_kernel).clip(max=700))

    def behind(self, logs: np.ndarray, one_kernel: bool) -> np.ndarray:
        """Each row's log score less the leader's."""
        table = self._table(logs, one_kernel)
        return table[self.member, self.kernel] - table.min(1)[self.member]

    def _table(self, logs: np.ndarray, one_kernel: bool) -> np.ndarray:
        table = np.full((self.member.max() + 1, self.kernel.max() + 1), np.inf)
        table[self.member, self.kernel] = np.fmin(logs, 700)
        if one_kernel and len(table) > 1:
            table[:] = table[np.unique(self.member)].mean(0)
        return table

    def leaders(self, one_kernel: bool, most: float = np.inf, within: float = np.inf) -> "Candidates":
        place, ratio = self.standing(self.score, one_kernel)
        return self[(place < most) & (ratio <= within)]

    def best(self, one_kernel: bool) -> "Candidates":
        """One row for each member, in order."""
        leaders = self.leaders(one_kernel, most=1)
        return leaders[leaders.member.argsort()]


_COLUMNS = [field.name for field in fields(Candidates)]
