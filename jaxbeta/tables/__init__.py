"""From a file or a frame to a panel of cells by time and series. Nothing here knows what the numbers mean.

1. `sources`, through `delimited` or `workbook`: a `Sheet` of cells. Data in memory go through `frames`.
2. `header`, or `across` where time runs along the rows: a `Table` with named columns.
3. `times` or `undated`, through `fiscal`, `dates`, `clock` and `stamps`: `Records`, each with its time.
4. `panel`, through `layout`, `keys` and `spacing`: a `Panel`, if that is `plausible`.
5. `selection`: the series, covariates and times asked for.

`later` takes a further table through the same steps, with what they learned from the first.
"""
