"""A table of the population, which says how the people of each group and year are aged."""

from collections.abc import Mapping

import numpy as np

from jaxinc.designs.population import AgeDistribution
from jaxinc.errors import InputError
from jaxinc.tables.read import Source, as_table


class Census:
    """`open_option` is what the user calls `open_age`."""

    def __init__(self, source: Source, open_age: float | None, open_option: str) -> None:
        self.table = as_table(source, "the population")
        self.table.column("population")
        self._open_age, self._open_option = open_age, open_option
        self._open_from = self.table.bands("age").lower[np.isinf(self.table.bands("age").upper)]
        self._read: dict[object, AgeDistribution] = {}

    def covering(
        self, group: Mapping[str, str], year: float | None, youngest: float, oldest: float
    ) -> AgeDistribution:
        """The people, who must be known between these ages. ∞ stands for the oldest of them."""
        closing = bool(np.any(self._open_from < oldest))
        key = (tuple(group.items()), year, closing)
        if key not in self._read:
            self._read[key] = AgeDistribution.read(
                self.table,
                group,
                year,
                self._open_age,
                below=np.inf if closing else -np.inf,
                open_option=self._open_option,
            )
        people = self._read[key]
        # Nobody is older than an open band, wherever it was closed.
        if np.isinf(oldest) or people.lower.max() in self._open_from:
            oldest = min(oldest, people.upper.max())
        if (gap := people.gap(youngest, oldest)) is not None:
            raise InputError(
                f"{self.table.name} has no people for ages {gap[0]:g} to {gap[1]:g}. Add those "
                "rows, or leave out those ages."
            )
        return people
