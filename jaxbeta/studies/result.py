"""What a study returns."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import pandas as pd

from jaxbeta.errors import listed, require_known
from jaxbeta.results import display
from jaxbeta.studies import storage, summary

STATUSES = ("converged", "unconverged", "failed")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The results of a simulation study.

    Attributes:
        results: A row for each scenario, replicate and parameter, as in `results.parquet`.
        design: The replicates, the level, and each scenario's models and settings, as plain data.
    """

    results: pd.DataFrame
    design: dict[str, Any]

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """The study in this `results.parquet` or folder; if it is unfinished, its batches so far."""
        return cls(*storage.read(Path(path)))

    def counts(self) -> pd.DataFrame:
        """A row a scenario: its replicates that converged, did not, failed, or are pending in other shards."""
        names = pd.Index([scenario["name"] for scenario in self.design["scenarios"]], name="scenario")
        each = self.results.drop_duplicates(["scenario", "replicate"])
        counts = pd.DataFrame(
            {status: each["scenario"][each["status"] == status].value_counts() for status in STATUSES}, names
        )
        counts = counts.fillna(0).astype(int)
        return counts.assign(pending=self.design["replicates"] - counts.sum(axis=1))

    @property
    def complete(self) -> bool:
        """Whether every replicate has been run. After one shard, others may still be pending."""
        return not self.counts()["pending"].any()

    def summary(self) -> pd.DataFrame:
        """A row for each scenario and parameter: bias, RMSE, coverage, ESS and ranks, with Monte Carlo errors.

        Unconverged replicates enter like the rest. Failed ones have no estimates, and are counted.
        """
        return summary.summarise(self.results)

    def plot(
        self, kind: str = "errors", *, scenarios: Sequence[str] | None = None, parameters: Sequence[str] | None = None
    ) -> Any:
        """A Matplotlib figure of the "errors", the "coverage" or the "ranks", for all or some of the study."""
        from jaxbeta.studies.plots import KINDS

        require_known("kind of plot", [kind], storage.PLOTS)
        rows = summary.pointwise(self.results)
        for column, given in ("scenario", scenarios), ("parameter", parameters):
            if given is not None:
                chosen = listed(f"{column}s", given)
                require_known(column, chosen, self.results[column].unique())
                rows = rows[rows[column].isin(chosen)]
        return KINDS[kind](rows, self.design["level"])

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        counts = self.counts()
        totals = ", ".join(f"{total:,} {name}" for name, total in counts.sum().items() if total or name != "pending")
        scenarios = f"{len(counts):,} scenario{'s' * (len(counts) > 1)}"
        headline = f"Study of {scenarios} × {self.design['replicates']:,} replicates: {totals}"
        return [headline], self.summary()[["truth", "mean", "bias", "rmse", "coverage", "ess", "rank_p_value"]]

    def __repr__(self) -> str:
        return display.as_text(*self._shown())

    def _repr_html_(self) -> str:
        return display.as_html(*self._shown())
