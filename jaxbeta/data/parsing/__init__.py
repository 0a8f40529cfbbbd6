"""The steps of `read`: bytes, a grid of cells, a table, dated records, a panel of numbers, proportions."""
