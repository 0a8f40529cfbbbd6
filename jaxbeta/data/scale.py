"""From a panel's numbers to proportions: percent, the range, and values on the bounds."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxbeta.data import roles
from jaxbeta.data.options import RateReading
from jaxbeta.data.roles import Columns, mentions_percent
from jaxbeta.errors import InputError, counted, option, quoted
from jaxbeta.tables.panel import Panel

Values = Float[np.ndarray, "time series"]

PROPORTION, PERCENT = (0.0, 1.0), (0.0, 100.0)
IF_PERCENT = f"give {option('bounds', PERCENT)} if all are percent"
_IF_NOT_RATES = f"Read levels with {option('support', 'real')}, and counts with their --trials"
_LEAST_SHARE_ABOVE_ONE = 0.25
_JUMP_OF_SCALE = 20
_LARGEST_NUDGE = 0.005


def guess_bounds(offered: Panel, chosen: list[int], panel: Panel, values: Values, reading: RateReading) -> tuple:
    """Percent or proportions, as the whole table suggests. `panel` is the part of the `offered` one to be read."""
    columns, kinds, title = Columns.of(panel), panel.numbers.kinds(panel.cells), panel.table.title
    if columns.large.any() and not columns.large.all() and not reading.columns:
        large, rate = (np.array(panel.names)[marks].tolist() for marks in (columns.large, ~columns.large))
        remedy = f"Choose the rates, as in {option('columns', rate[0])}, or give the scale of all with --bounds"
        raise InputError(f"{quoted(large, 3)} run above 100, unlike {rate[0]!r}. {remedy}. {_IF_NOT_RATES}.")
    if columns.named_otherwise().all() and not ((values > 100).any() or mentions_percent(title, coded=False)):
        raise InputError(f"By its name, {quoted(panel.names, 1)} holds no rates. {_IF_NOT_RATES}; or {IF_PERCENT}.")
    if set(kinds[np.isfinite(values)]) == {"fraction"}:
        reading.note("Read the values as proportions, which the workbook shows as percent.")
        return PROPORTION
    values = np.where(kinds == "fraction", np.nan, values)  # They say nothing of the others' scale.
    kindred, are_shares = _kindred(offered, chosen, reading)
    if are_shares or set(kinds[np.isfinite(values)]) == {"percent"}:
        reading.note(f"Read the values as percent, by their {'sums of 100' if are_shares else '% signs'}.")
        return PERCENT
    signed, seen, above = (kinds == "percent").any(axis=0), np.isfinite(values).any(axis=0), values > 1
    said = signed | [mentions_percent(about + title) for about in panel.about]
    hinted, surrounded = bool(seen.any() and said[seen].all()), _look_like_percent(kindred)
    if not (above.any() or hinted or surrounded or signed.any()):
        return PROPORTION
    if not (above.any() or (hinted and surrounded)):
        reason = "other values in the table are" if surrounded else "the table speaks of percent"
        raise InputError(f"No selected value is above 1, but {reason}. Give --bounds 0 1, or {IF_PERCENT}.")
    if not (_look_like_percent(values) or hinted or surrounded):
        few = f"{counted(above.sum(), 'value')} of {np.isfinite(values).sum()} went above 1, first {values[above][0]:g}"
        raise InputError(f"Among proportions, {few} in {panel.first(above)}. Correct that, or {IF_PERCENT}.")
    if not (values > 100).any():
        _check_one_scale(panel, values, said)
    reading.note("Read the values as percent; --bounds sets another scale.")
    return PERCENT


def _kindred(panel: Panel, chosen: list[int], reading: RateReading) -> tuple[np.ndarray, bool]:
    """The values that should be on one scale with the `chosen` series, and whether their rows add up to 100."""
    values = panel.numbers.values(panel.cells)
    others = [at for at in roles.candidates(panel, reading) if at not in chosen] if reading.columns else []
    shares = any(map(roles.are_shares, (values[:, chosen], values[:, chosen + others], values)))
    if others and not (panel.long or shares):
        # Beside covariates, beside levels, or in a table without times, each column has its own unit.
        mixed = reading.covariates or ((values[:, others] < 0) | (values[:, others] > 100)).any()
        mixed = mixed or panel.index.equals(pd.RangeIndex(len(panel.index)))
        called = all(map(roles.mentions_proportion, panel.part(chosen).about))
        others = [] if called or (mixed and not Columns.of(panel.part(others)).in_percent.any()) else others
    around = values[:, chosen + others].ravel()
    if panel.unselected is not None:
        same = panel.unselected if panel.long else panel.unselected[panel.part(chosen).names]
        around = np.r_[around, panel.numbers.values(same).ravel()]
    return around[around <= 100], shares


def _look_like_percent(values: np.ndarray) -> bool:
    above, count = (values > 1).sum(), np.isfinite(values).sum()
    return bool(above >= max(min(count, 2), 1, _LEAST_SHARE_ABOVE_ONE * count))


def _check_one_scale(panel: Panel, values: Values, said: np.ndarray) -> None:
    """Proportions among percentages: a whole series of them, or a series in two clusters a hundredfold apart."""
    small, large = (values > 0) & (values < 1), values > 1
    apart = np.where(large, values, np.inf).min(axis=0) > _JUMP_OF_SCALE * np.where(small, values, 0).max(axis=0)
    split = small & apart & large.any(axis=0)
    # Among many countries' percentages, a few may well have grown from nearly nothing.
    if split.any() and not (panel.long and said.all() and split.any(axis=0).mean() < 0.1):
        series = np.argwhere(split)[0, 1]
        odd = split if small[:, series].sum() < large[:, series].sum() else large & split.any(axis=0)
        raise InputError(f"Percent and proportions seem mixed in {panel.first(odd)}. Correct that, or {IF_PERCENT}.")
    below = small.any(axis=0) & ~large.any(axis=0) & ~said
    # In a large panel, a series or two of rates under 1% are to be expected.
    if below.mean() >= 0.1 or (below.any() and not panel.long):
        names = quoted(np.array(panel.names)[below])
        raise InputError(f"{names} never exceed 1, but other series do. Choose with --columns, or {IF_PERCENT}.")


def in_one_unit(panel: Panel, values: Values, bounds: tuple[float, float]) -> Values:
    """The values, with those whose cells show a % sign put on the scale of `bounds`."""
    kind, factor = {PERCENT: ("fraction", 100), PROPORTION: ("percent", 0.01)}.get(bounds, ("", 1))
    return np.where(panel.numbers.kinds(panel.cells) == kind, np.round(values * factor, 13), values)


def proportions(panel: Panel, values: Values, bounds: tuple[float, float], reading: RateReading) -> Values:
    """The values mapped from `bounds` to (0, 1), with those on the bounds treated as `boundary` says."""
    low, high = bounds
    if (outside := (values < low) | (values > high)).any():
        first, are_few = f"{values[outside][0]:.15g}", bool(outside.sum() <= np.isfinite(values).sum() / 2)
        code = f", or mark a code for no value with {option('missing', first)}" * are_few
        found = f"{counted(outside.sum(), 'value')} outside {low:g} to {high:g}, first {first}"
        raise InputError(f"{found} in {panel.first(outside)}. Give --columns or --bounds{code}. {_IF_NOT_RATES}.")
    scaled = (values - low) / (high - low)
    if bounds != PROPORTION:  # 13.9 / 100 is not quite 0.139, and the two must give the same chain.
        scaled = np.where(np.abs(scaled.round(15) - scaled) <= 2 * np.spacing(scaled), scaled.round(15), scaled)
    edge = (scaled == 0) | (scaled == 1)
    if reading.boundary == "keep" or not edge.any():
        return scaled
    found = f"{counted(edge.sum(), 'value')} of exactly {low:g} or {high:g}"
    if reading.boundary == "missing":
        reading.note(f"Took {found} as missing.")
        return np.where(edge, np.nan, scaled)
    if reading.boundary == "nudge":
        reading.note(f"Moved {found} inside the bounds, by at most {_LARGEST_NUDGE * (high - low):g}.")
        # Each goes halfway to its series' nearest other value.
        gaps = (np.where(np.isnan(gap) | edge, 1, gap / 2) for gap in (scaled, 1 - scaled))
        lower, upper = (gap.min(axis=0, initial=_LARGEST_NUDGE) for gap in gaps)
        return np.where(edge, np.where(scaled == 0, lower, np.minimum(1 - upper, np.nextafter(1, 0))), scaled)
    raise InputError(
        f"Found {found}, where the beta distribution has no density: {panel.first(edge, 3)}. Take them as not observed "
        f"with {option('boundary', 'missing')}, move them just inside with {option('boundary', 'nudge')}, or keep them "
        f"for a model with mass at the bounds with {option('boundary', 'keep')}."
    )
