"""Turn the formula's terms into blocks of features."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from cfmodel._base.units import Array, Term, Units
from cfmodel._families.base import Family
from cfmodel._numerics import radial
from cfmodel._regression.features import CurveBlock, Features, Inputs, LinearBlock, Warp, warped
from cfmodel._regression.groups import GroupBlock
from cfmodel._regression.series import Series
from cfmodel._tables.training import Training
from cfmodel._tuning import regression as tuning


def build_features(training: Training, *, curves: bool = True, centred: bool = False) -> Features:
    """Without `curves`, smooths are straight lines. In a `centred` model no term acts on m."""
    blocks: list[LinearBlock | CurveBlock] = []
    groups = []
    for number, term in enumerate(training.terms):
        wide_factor = term.kind == "factor" and len(term.columns) > tuning.SHAPE_COLUMNS
        if term.kind == "smooth":
            blocks += _smooth_blocks(training, number, term, curves)
        elif term.kind in ("groups", "random") or (centred and wide_factor):
            groups.append(_group_block(training, number, term))
        elif training.usable[list(term.columns)].any():
            blocks.append(_parametric_block(training, number, term))
    return Features(tuple(blocks), tuple(groups))


def _group_block(training: Training, number: int, term: Term) -> GroupBlock:
    columns = np.array(term.columns)
    if term.kind == "random":
        return GroupBlock(number, term.labels, columns, "indicators")
    if term.kind == "factor":
        return GroupBlock(number, (f"{term.name}[reference]", *term.labels), columns, "contrasts")
    slope, size = None, 1.0
    for slope in term.measured:
        size = float(np.hypot(training.x_mean[slope], training.x_sd[slope])) or 1.0
    series = None if term.times is None else _series(term.columns[-2], *term.times.T)
    return GroupBlock(number, term.labels, columns[:1], "codes", slope, size, term.edges, series)


def _series(column: int, times: Array, codes: Array) -> Series:
    gaps = np.diff(times)[np.diff(codes) == 0]
    step = float(np.quantile(gaps, 0.5, method="lower")) if len(gaps) else 1.0
    return Series(column, codes.astype(np.int64), times.copy(), step, tuning.RATE_POWER)


def _parametric_block(training: Training, number: int, term: Term) -> LinearBlock:
    kept = np.flatnonzero(training.usable[list(term.columns)])
    columns, count = np.array(term.columns)[kept], len(kept)
    scale, blend = training.x_sd[columns], 0.0
    if term.kind == "factor":
        # Under a ridge penalty this makes all levels exchangeable, the reference level too.
        scale, blend = np.ones(count), (np.sqrt(count + 1) - 1) / count
    inputs = Inputs(columns, training.x_mean[columns], scale)
    labels = [term.labels[i] for i in kept]
    is_pool = term.kind == "pool"
    pooled = is_pool or count > tuning.POOLED_COLUMNS
    return LinearBlock(number, tuple(labels), inputs, pooled, blend, is_pool)


def _smooth_blocks(
    training: Training, number: int, term: Term, curves: bool
) -> Iterator[LinearBlock | CurveBlock]:
    x, columns, by = training.pilot.x, np.array(term.columns), None
    mean, sd, usable = training.x_mean, training.x_sd, training.usable
    rows, by_scale = training.census.ordinary, 1.0
    if term.by:  # the smooth is shaped on the rows that it applies to
        columns, by = columns[:-1], int(columns[-1])
        x = x[x[:, by] != 0]
        if len(x) == 0:
            return
        mean, sd, rows = x.mean(axis=0), x.std(axis=0), rows * len(x) // len(training.pilot)
        sd = np.where(np.ptp(x, axis=0) > 0, sd, 0)
        usable, by_scale = sd > 0, float(np.sqrt(np.mean(x[:, by] ** 2)))
    names = dict(zip(term.columns, term.labels, strict=True))
    if by is not None and term.by_numeric:  # such a smooth is not centred, so it has a level
        level = Inputs(np.array([by]), np.zeros(1), np.array([by_scale]))
        yield LinearBlock(number, (f"{term.name}:level",), level, pooled=True)

    def inputs(chosen: Array) -> Inputs:
        return Inputs(chosen, mean[chosen], sd[chosen], by, by_scale)

    straight, varying = columns[usable[columns]], columns[sd[columns] > 0]
    if len(straight):
        labels = tuple(f"{term.name}:{names[column]}" for column in straight)
        yield LinearBlock(number, labels, inputs(straight), pooled=curves)
    if curves and rows < tuning.LEAST_ROWS_FOR_CURVES:
        count = "1 usable row" if rows == 1 else f"{rows} usable rows"
        training.warn(
            "straight_line", f"With only {count}, {term.name} is fitted as a straight line."
        )
    elif curves and len(varying):
        weights = spread_information(training.family, training.pilot, training.screen.scale)
        weights = weights if by is None else weights[training.pilot.x[:, by] != 0]
        curved = replace(inputs(varying), ends=_ends(x[:, varying], weights, rows))
        yield from _curve_block(training, number, curved, x, rows)


def _ends(x: Array, weights: Array, rows: int) -> Array:
    """Of each column, but for a run of far noisier rows at either end."""
    share = min(tuning.END_ROWS / rows, tuning.END_SHARE)
    whole, inner = np.array([x.min(axis=0), x.max(axis=0)]), np.quantile(x, [share, 1 - share], 0)
    ends, least = whole.copy(), tuning.END_WEIGHT * weights.mean()
    for end, column in np.ndindex(ends.shape):
        sign, values = 1 - 2 * end, x[:, column]
        outer = np.flatnonzero(sign * values < sign * inner[end, column])
        outer = outer[np.lexsort([weights[outer], sign * values[outer]])]
        if len(noisy := np.flatnonzero((weights[outer] - least).cumsum() < 0)):
            ends[end, column] = np.append(values[outer], inner[end, column])[noisy[-1] + 1]
    # A covariate that is nearly always one value has all its information in the other rows.
    return np.where(ends[0] < ends[1], ends, whole)


def _curve_block(
    training: Training, number: int, inputs: Inputs, x: Array, rows: int
) -> Iterator[CurveBlock]:
    term, points, width = training.terms[number], inputs.points(x), len(inputs.columns)
    grown = round(tuning.JOINT_GROWTH * rows ** (1 / 3))
    joint = min(max(grown, tuning.JOINT_CENTRES), tuning.MOST_JOINT_CENTRES)
    count = term.k or (tuning.CENTRES if width == 1 else joint)
    warps = tuple(map(learn_warp, points.T))
    centres = radial.choose_centres(warped(points, warps), count, training.seed)
    # More centres are a request for finer detail, which a wide kernel would smooth away.
    detail = min(1, (tuning.JOINT_CENTRES / count) ** (1 / width))
    bandwidth = float(tuning.BANDWIDTH * np.sqrt(width) * detail)
    values, vectors = np.linalg.eigh(radial.matern(centres, centres, bandwidth))
    stable = values > 1e-10 * values[-1]
    whitening = (vectors[:, stable] / np.sqrt(values[stable])).T

    if len(points) > tuning.CURVE_SAMPLE_ROWS:
        ranks = np.linspace(0, len(points) - 1, tuning.CURVE_SAMPLE_ROWS).astype(int)
        rounded = np.round(points, 8).T
        points = points[
            (np.argsort(rounded[0]) if width == 1 else np.lexsort(rounded[::-1]))[ranks]
        ]
    functions = whitening @ radial.matern(centres, warped(points, warps), bandwidth)
    lines = np.vstack([np.ones(len(points)), points.T])
    line = np.linalg.lstsq(lines.T, functions.T, rcond=1e-7)[0].T
    residuals = functions - line @ lines
    values, vectors = np.linalg.eigh(residuals @ residuals.T / len(points))
    order = np.flatnonzero(values > 1e-11)[::-1]
    if len(centres) < min(count, 5):
        shape = "a straight line" if len(order) == 0 else "one effect for each value"
        training.warn(
            "few_values",
            f"{term.name} has only {len(centres)} distinct values, so it fits {shape}.",
        )
    if len(order) == 0:
        return
    rotation = vectors[:, order].T / np.sqrt(values.sum())
    # An eigenvector's sign is arbitrary, so fix it by the function's shape.
    turned = rotation @ residuals
    rotation *= np.sign((turned * turned * turned) @ np.exp(points[:, 0].clip(-3, 3)))[:, None]
    labels = tuple(f"{term.name}.{i + 1}" for i in range(len(order)))
    yield CurveBlock(
        number, labels, inputs, centres, bandwidth, rotation @ whitening, rotation @ line, warps
    )


def learn_warp(values: Array) -> Warp | None:
    """The less the values resemble their ranks, the more they are warped; often not at all."""
    ordered, count = np.sort(np.round(values, 8)), len(values)
    if ordered[0] == ordered[-1]:
        return None
    share = 1 - np.corrcoef(ordered, np.arange(count))[0, 1] ** 2 / tuning.EVEN_ENOUGH
    reach = -special.ndtri(0.5 / count)
    scores = np.linspace(-reach, reach, 2 * int(np.ceil(1.5 * reach)) + 1)
    knots, tied = np.unique(
        ordered[(special.ndtr(scores) * count).astype(int)], return_inverse=True
    )
    if share <= 0 or len(knots) < 4:
        return None
    warp = Warp(1 - share, knots, share * np.bincount(tied, scores) / np.bincount(tied))
    sd = warp(ordered).std()
    return Warp(float(warp.slope / sd), knots, warp.scores / sd)


def shape_rows(features: Features, widest: float) -> Array:
    """The features that a spread or a weight uses: the first of each curve, and narrow terms."""
    rows = [0]
    for block, part in zip(features.blocks, features.slices, strict=True):
        own = range(part.start, part.stop)
        if isinstance(block, CurveBlock):
            rows += own[: tuning.SHAPE_CURVES]
        elif len(own) <= widest:
            rows += own
    return np.array(rows)


def spread_information(family: Family, units: Units, scale: float) -> Array:
    """Each unit's information on a spread of this size, as a share of an exact unit's."""
    return np.square(scale**2 / (scale**2 + family.working(units)[1]))
