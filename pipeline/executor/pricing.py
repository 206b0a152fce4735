"""The decomposition's pricing, spread over a cluster.

A group of batteries is never split, so each sum is added up on one worker in the same order as
in a local run, and comes out the same to the last bit however many workers there are.
"""

from collections import Counter
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from optimization.batteries.arrays import Batteries
from optimization.batteries.pricing import Prices, Sums, sum_plans
from pipeline.executor.tasks import unpack

if TYPE_CHECKING:
    from pipeline.executor.cluster import Cluster

_Group = tuple[int, int]  # the first battery, and the one after the last


class SpreadBatteries:
    """A group is sent once. When workers come or go, Dask moves it to where it is next needed."""

    def __init__(self, cluster: "Cluster", batteries: Batteries) -> None:
        self._cluster, self._batteries = cluster, batteries
        self._held: dict[_Group, Any] = {}
        self._work: dict[_Group, int] = {}

    def sum_plans(self, jobs: np.ndarray, prices: Prices) -> Sums:
        if not len(jobs):
            return sum_plans(self._batteries, jobs, prices)
        groups = [(first, end) for first, end in jobs[:, :2].tolist()]
        home = self._place(groups)
        shares: dict[str, dict[_Group, list[int]]] = {}
        for job, group in enumerate(groups):
            shares.setdefault(home[group], {}).setdefault(group, []).append(job)
        futures = [self._send(worker, share, jobs, prices) for worker, share in shares.items()]
        while running := [future for future in futures if not future.done()]:
            self._cluster.wait_for_any(running)
        order = np.concatenate([own for share in shares.values() for own in share.values()])
        return _join([unpack(future.result()) for future in futures]).take(np.argsort(order))

    def _place(self, groups: list[_Group]) -> dict[_Group, str]:
        """The worker of each group, which stays the same while the workers do."""
        new = Counter(group for group in groups if group not in self._held)
        self._work |= {(first, end): (end - first) * uses for (first, end), uses in new.items()}
        home = _deal(self._work, self._cluster.addresses())
        for group in new:
            self._held[group] = self._cluster.hold(self._batteries.take(slice(*group)), home[group])
        return home

    def _send(
        self, worker: str, share: dict[_Group, list[int]], jobs: np.ndarray, prices: Prices
    ) -> Any:
        used = np.unique(jobs[np.concatenate(list(share.values())), 2])
        rows = [np.searchsorted(used, jobs[own, 2]) for own in share.values()]
        task = partial(_sum_groups, Prices(*(array[used] for array in prices)), rows)
        return self._cluster.submit(task, [self._held[group] for group in share], worker)


def _deal(work: dict[_Group, int], workers: list[str]) -> dict[_Group, str]:
    """Largest first, each to the worker that has least."""
    load, home = dict.fromkeys(workers, 0), {}
    for group in sorted(work, key=lambda group: -work[group]):
        home[group] = worker = min(load, key=load.__getitem__)
        load[worker] += work[group]
    return home


def _sum_groups(prices: Prices, rows: list[np.ndarray], *groups: Batteries) -> Sums:
    """On a worker: each group's summed plan at each of its rows of the prices."""
    return _join(
        [
            sum_plans(group, np.array([(0, len(group), row) for row in own]), prices)
            for group, own in zip(groups, rows, strict=True)
        ]
    )


def _join(parts: list[Sums]) -> Sums:
    return Sums(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))
