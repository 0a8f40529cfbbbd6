"""From a file or a frame to a panel of cells by time and series. Nothing here knows what the numbers mean.

1. `sources`, through `sheets` and `header`, or `across` where time runs along the rows: a `Table` with named columns.
2. `times`, through `dates` and `stamps`: `Records`, each with its time.
3. `panel`, through `layout` and `timeline`: a `Panel`, of which `selection` takes what was asked for.

`later` takes a further table through the same steps, with what they learned from the first.
"""
