"""The work on one block of an array: fit each slice at the same sites, and answer at the same places."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from .intake import Data, Options, choose_device, read_data
from .model import fitting_context, model_of
from .recipes import Shared, fit_robustly, run_batches, run_many
from .routes import Group, check_method, prepare_groups, worker_count, workers_of
from .support import InputError, Notices, showing, warn

_UNUSABLE = ("gradients", "separate", "coupled")


@dataclass(frozen=True)
class Slices:
    queries: pd.DataFrame | None  # None stands for the sites at which a slice has no value
    site_shape: tuple[int, ...]
    query_shape: tuple[int, ...]
    options: Options
    std: bool
    sites: Any = None  # a DataFrame, once it is `prepared`
    shared: Shared | None = None

    def __post_init__(self) -> None:
        check_method(self.options.method)
        for name in _UNUSABLE:
            if getattr(self.options, name) is not None and getattr(self.options, name) is not False:
                raise InputError(f"The accessor fits one value at each site. For {name}=, use rbf_torch.fit.")

    def prepared(self, coordinates: dict[str, np.ndarray], samples: list[np.ndarray]) -> np.ndarray:
        """An array of one object: this with its sites, and with any parameters that all the slices share."""
        work = replace(self, sites=pd.DataFrame({name: each.ravel() for name, each in coordinates.items()}))
        if samples:
            with fitting_context():
                groups = work._groups(work._sets(samples[0], samples[1] if samples[1:] else None)[1])
                work = replace(work, shared=Shared.of([group.job for group in groups]))
        return np.array(work, dtype=object)

    def answers(self, values: np.ndarray, weights: np.ndarray | None = None) -> Any:
        """`values` has the batch's axes, and then those of the sites."""
        batch, flat = values.shape[: -len(self.site_shape)], values.reshape(-1, len(self.sites))
        answers = np.full((1 + self.std, len(flat), prod(self.query_shape)), np.nan)
        queries, wanted = self.queries, slice(None)
        if queries is None:
            there = np.isfinite(flat)
            wanted = np.flatnonzero(~there.all(0))  # type: ignore[assignment]
            queries = self.sites.iloc[wanted]
        slices, sets = self._sets(values, weights, self.queries is None)
        is_done = there.all(1) if self.queries is None else np.zeros(len(flat), dtype=bool)
        if len(slices) + is_done.sum() < len(flat):
            # Every chunk has the same words, so that Python shows them once.
            warn("Some slices have no data, so they are NaN throughout. Drop them to avoid this warning.")
        for positions, model in self._models(sets, slices):
            for answer, ask in zip(answers, (model, model.std), strict=False):
                rows = np.full((len(positions), answer.shape[1]), np.nan)
                rows[:, wanted] = ask(queries)
                answer[slices[positions]] = rows
        if self.queries is None:
            answers[0][there], answers[1:, there] = flat[there], 0.0
        shaped = answers.reshape(1 + self.std, *batch, *self.query_shape)
        return tuple(shaped) if self.std else shaped[0]

    def _sets(
        self, values: np.ndarray, weights: np.ndarray | None, with_gaps: bool = False
    ) -> tuple[np.ndarray, list[Data]]:
        """The slices that have data, and perhaps gaps too, and each as a data set."""
        flat, options = values.reshape(-1, len(self.sites)), self._options
        usable = np.isfinite(flat) & self.sites.notna().all(axis=1).to_numpy()
        if weights is not None:
            weights = np.nan_to_num(np.broadcast_to(weights, values.shape).reshape(flat.shape))
            usable &= weights != 0
        slices = np.flatnonzero(usable.any(1) & ~(with_gaps & np.isfinite(flat).all(1)))
        if not len(slices):
            return slices, []
        options = replace(options, weights=None if weights is None else weights[slices])
        batch = read_data(self.sites, flat[slices, :, None], options, choose_device(options.device))
        return slices, batch.members()

    @property
    def _options(self) -> Options:
        return replace(self.options, nan_policy="omit")

    def _groups(self, sets: list[Data]) -> list[Group]:
        return prepare_groups(sets, self._options, worker_count(workers_of(self.options))) if sets else []

    def _models(self, sets: list[Data], slices: np.ndarray) -> list[tuple[Any, Any]]:
        """Batches of models, each with the positions of its members among the sets."""
        workers, shared = workers_of(self.options), self.shared

        def groups(some: list[Data]) -> list[Group]:
            return [replace(g, job=shared.given_to(g.job)) if shared else g for g in self._groups(some)]

        def fit_some(some: list[Data], positions: list[int]) -> tuple[list[Any], Notices]:
            models, notices = run_many(groups(some), workers)
            return models, Notices().extend(notices, positions)

        if not sets:
            return []
        with fitting_context(), showing(self.options.progress):
            if self.options.robust:
                models, notices = fit_robustly(sets, self._options, fit_some)
                batches = [(np.array([at]), model) for at, model in enumerate(models)]
            else:
                batches, notices = run_batches(groups(sets), workers)
        notices.issue("Slice", lambda at: str(slices[at]))
        return [(positions, model_of(contents)) for positions, contents in batches]


def answers_of(work: np.ndarray, *block: np.ndarray) -> Any:
    return np.asarray(work).item().answers(*block)
