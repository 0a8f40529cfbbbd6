"""The steps of `read`, each named with what it makes.

1. `sources`, through `delimited` or `workbook`: a `Sheet` of cells.
2. `header` and `sections`, or `across` where time runs along the rows: a `Table` with named columns.
3. `times` or `undated`, through `fiscal`, `dates` and `stamps`: `Records`, each with its time.
4. `panel`, through `layout`, `keys` and `spacing`: a `Panel` of cells by time and series, if that is `plausible`.
5. `selection` through `roles`, then `counts` and `scale`: the series asked for, as proportions with any trials.

`numbers`, `text`, `words` and `limits` serve them all.
"""
