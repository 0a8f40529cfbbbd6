"""From a panel of cells to `Rates`: which are rates, on what scale, out of what trials, and how rounded."""
