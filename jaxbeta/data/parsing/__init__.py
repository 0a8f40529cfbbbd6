"""The steps of `read`, each named with what it makes.

1. `sources`, through `delimited` or `workbook`: a `Sheet` of cells.
2. `header`, and `across` where time runs along the rows: a `Table` with named columns.
3. `times` or `undated`, through `dates` and `stamps`: `Records`, each with its time.
4. `panel`, through `keys` and `spacing`: a `Panel` of cells by time and series.
5. `selection`, `counts` and `scale`: the series that were asked for, as proportions, with any trials.

`numbers`, `text`, `words` and `limits` serve them all.
"""
