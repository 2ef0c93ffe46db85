"""The default prior: what it is, how it is fitted, and how its error reaches the answers.

Unit i has a response yᵢ, covariates xᵢ, and a true value θᵢ. The family gives p(yᵢ | θᵢ).

**The prior, given its parameters** (this file). Write F(m, v) for the family's conjugate
distribution, a normal, a gamma or a beta, with centre m and variance v on the link scale. Then

    g₀(θ | x) = π F(m, c₀² τ²)  +  (1 − π) Σₖ pₖ F(m + γ cₖ τ, cₖ² τ²)

The first component is a spike, for units with no effect of their own. The cₖ are fixed multiples of
τ, 1, 2.5, 6.25 and 15.6, so the weights pₖ set the tails, and γ sets their skew. The sum has a
last term, a slab, which is centred at m and is 30 times as wide as the data's scale.

A very wide gamma or beta reaches both ways at once, so units near zero would give it weight and
raise the prior's mean. These families therefore have an *end*: a component far out on one side,
with a weight of its own. It lies near zero for counts, and at very large values for variances.

With a null the spike is a point, and `sides` may cut the other components there (`null.py`). Each
then has a share ρ above the null and the rest below. ρ is 1 or 0, or else ζ = logit ρ is fitted.

Three parameters are regressions on the formula's terms: the centre m, the log spread t = log τ²,
and the spike's log odds η = logit π. ζ is a fourth. All the parameters but m are *the shape*. An
offset is a known addition to each unit's m.

| Setting      | m         | c₀            | γ                      | Correction |
|--------------|-----------|---------------|------------------------|------------|
| No options   | estimated | estimated     | estimated, if signed   | yes        |
| `center=`    | fixed     | estimated     | 0                      | symmetric  |
| `null=`      | fixed     | 0: point mass | 0                      | no         |
| `"linear"`   | estimated | no spike      | 0, and one cₖ = 1      | no         |

A regression has dense features and an effect for each level of a grouping term (`_regression`).
Groups act on m. They act on the shape too if m is fixed, or if their spreads clearly differ.

**The objective** (`_fitting/objective.py`). Let β hold the coefficients, and f(y | x) be the
density of a response under g₀. A normal penalty has centre β₀ and precision S, of which Sₘ is m's
block. β maximises

    Σᵢ log f(yᵢ | xᵢ)  −  ½ (β − β₀)ᵀ S (β − β₀)  +  log h(β)  −  ½ log |Hₘ + Sₘ|

| Term | Meaning                                           | File                            |
|------|---------------------------------------------------|---------------------------------|
| f    | The components' likelihoods and weights           | `evidence.py`                   |
| S    | A penalty for each term, with a learnt variance   | `_regression/penalty.py`        |
| h    | Pseudo-observations of the typical m, τ, π and c₀ | `_fitting/coefficient_prior.py` |
| Hₘ   | The information on m, integrated out as in REML   | `_fitting/likelihood.py`        |

A row's weight in Hₘ is 1 / (Σₖ rₖ sₖ)², for posterior weights rₖ and marginal sds sₖ. Unlike the
observed information, that is never negative.

Neither S nor h grows with the rows, so more data can overrule both. Where a row's noise is small
beside the features' part of Var m, the fit widens the spike, which cannot be seen any sharper than
its centre is known. In `_fitting`, `newton.py` maximises the objective, `solve.py` chooses the rows
for each stage, and `group_stages.py` orders the stages of a model with groups.

**The error in β** (`error.py`) is Laplace's normal approximation (`_fitting/integration.py`).

- One unit (`fitted.py`). Its prior is g₀ averaged over the error in m, which is again such a
  mixture, and its posterior is exact under that prior. A row that helped to fit its own group
  would count twice that way. It is updated at the fitted m, and each component's variance then
  gains (∂ mean / ∂m)² Var m.
- For rates and variances, a group's effect is taken at its mean and not its mode, and m gains
  what the link's curve adds over the error in that effect (`Family.link_bias`).
- Many units (`loadings.py`). Each posterior mean moves with the same error, which correlates them.
- Intervals for the standard deviations of units and of groups (`_fitting/variance_components.py`).

For normal responses, a share of the spike moves to zero: the posterior chance that m and c₀ are
both zero. And if the responses surely vary less than stated, by a share δ, every component gains
δ (1 − δ) times the stated variance (`stated_noise.py`).

**The correction** (`bumps.py`). Narrow components bⱼ on a grid let the prior take any shape.
One grid moves with m and τ, and another stays fixed. With qⱼ(x) for g₀'s mass near point j,

    g(θ | x)  ∝  exp(ψ₀) · g₀'s spike  +  exp(ψ₁) · the rest of g₀  +  Σⱼ exp(ψⱼ) qⱼ(x) bⱼ(θ)

Let s(y, x) be the slope in y of a response's log density under g, σᵢ² the sampling variance, and K
a covariance that makes neighbouring ψⱼ alike. With each unit's m as if fitted without it, ψ
minimises Sugasawa and Zhao's score-matching loss with a ridge λ,

    Σᵢ σᵢ² { s(yᵢ, xᵢ)² + 2 ∂s/∂y }  +  λ ψᵀ K⁻¹ ψ

or the family's counterpart of it (`_fitting/matching.py`). The fits for each grid and λ are
averaged together with g₀, by how far they beat it in both leave-one-out loss and likelihood. ψ is
then taken as known. Groups of a few rows hide g's shape, and then there is no correction.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family, Prior
from cfmodel._prior.null import Sides
from cfmodel._prior.weights import Choice, Weights
from cfmodel._regression.features import Features
from cfmodel._regression.matrix import ModelMatrix

REGRESSIONS = ("location", "spread", "odds", "side")  # the parts that follow the covariates
CHOICES = ("odds", "tails")  # the parts that set the weights


class CoefficientSlices(NamedTuple):
    """Where each part lies among the coefficients. A part that the model lacks is empty."""

    location: slice
    location_levels: slice
    spread: slice
    odds: slice
    side: slice
    width: slice
    skew: slice
    tails: slice
    spread_levels: slice
    odds_levels: slice
    side_levels: slice

    @property
    def centre(self) -> slice:
        """All of m's coefficients."""
        return slice(0, self.location_levels.stop)

    @property
    def shape(self) -> slice:
        """All the others."""
        return slice(self.spread.start, self.side_levels.stop)

    def of(self, regression: str) -> Array | slice:
        """A regression's coefficients, in the order of its design."""
        dense, levels = getattr(self, regression), getattr(self, f"{regression}_levels")
        return dense if levels.start == levels.stop else np.r_[dense, levels]


class ModelMatrices(NamedTuple):
    """The covariates of some units."""

    centre: ModelMatrix  # for m
    shape: ModelMatrix  # for t, η and ζ
    offset: Array | float = 0.0


class Predictors(NamedTuple):
    """The prior's parameters at some units. Each broadcasts against (components, n)."""

    location: Array  # m
    log_spread: Array  # t, less the log of the squared scale
    odds: Array  # η
    width: Array  # log c₀²
    skew: Array  # γ
    tails: Array  # the steps in log p; (steps, 1 or n)
    offset: Array | float = 0.0  # the part of m that is given, and not fitted
    side: Array = np.zeros(1)  # ζ

    @property
    def fitted(self) -> tuple[Array, ...]:
        """The values of the regressions."""
        return self.location - self.offset, self.log_spread, self.odds, self.side

    def less(self, log_spread: Array, odds: Array, side: Array | float = 0.0) -> Predictors:
        return self._replace(
            log_spread=self.log_spread - log_spread, odds=self.odds - odds, side=self.side - side
        )


@dataclass(frozen=True)
class Components:
    """Some components F(m, s²), which differ only in their standard deviations s.

    Each s is a multiple of the model's scale, and a multiple of zero gives a point. The `parts`
    move them: "spread" multiplies s by exp(t / 2), "width" multiplies it by c₀, "skew" adds γ s to
    m, and "side" divides each between its sides.
    Those with `shifts` lie that far from m on the link scale, and come last.
    """

    multiples: Array | tuple[float, ...]
    parts: tuple[str, ...] = ()
    side: int = 0  # 1 for only the side of each that lies above m, and -1 for that below
    shifts: tuple[float, ...] = ()


POINT = Components((0.0,), ("spread",))
SPIKE = Components((1.0,), ("spread", "width"))
ONE_CONJUGATE = (Components((1.0,), ("spread",)),)


@dataclass(frozen=True)
class PriorModel:
    """What is fixed before the fit. Coefficients are free of the data's units."""

    features: Features
    shape_rows: Array  # the features that t and η use
    centre: float  # m when its coefficients and the offset are zero
    scale: float  # τ when its coefficients are zero, and the unit of m's
    free_location: bool
    components: tuple[Components, ...]  # one conjugate, or else the spike, the cₖτ and the slabs
    grouped_shape: bool = False  # the groups have effects on t and η
    spike_resolution: float = 4.0  # the least variance of a row in the spike, over Var m
    extra_shape: float = 0.0  # what a gamma or a beta gains; see `Family.long_tailed`
    null: float | str | None = None  # on the reported scale, or the name of a column of them

    @cached_property
    def multiples(self) -> Array:
        return np.concatenate([each.multiples for each in self.components])

    @cached_property
    def moved_by(self) -> dict[str, slice]:
        """The components that each part moves. A part that moves none is not listed."""
        found, start = dict[str, slice](), 0
        for each in self.components:
            own = slice(start, start := start + len(each.multiples))
            found |= {part: slice(found.get(part, own).start, own.stop) for part in each.parts}
        return found

    @property
    def is_mixture(self) -> bool:
        return len(self.multiples) > 1

    @property
    def has_null(self) -> bool:
        return bool(self.multiples[0] == 0)

    @property
    def is_cut(self) -> bool:
        """Whether the components are cut at the null."""
        return "side" in self.moved_by or self.components[-1].side != 0

    @cached_property
    def shape_regressions(self) -> tuple[str, ...]:
        return ("spread", "odds", "side")[: 1 + self.is_mixture + ("side" in self.moved_by)]

    def sides(self, family: Family, units: Units, at: Predictors) -> Sides | None:
        if not self.is_cut:
            return None
        return Sides.of(family, units.nulls(self.null), self.components[-1].side, at.side)

    @property
    def tau_multiples(self) -> Array:
        """The cₖ, but for the spike's."""
        return self.multiples[int(self.is_mixture) : self.moved_by["spread"].stop]

    @property
    def end_count(self) -> int:
        """How many components lie toward an end of the family's range."""
        return len(self.components[-1].shifts)

    @property
    def end_steps(self) -> slice:
        """Where the ends' log weights lie among the coefficients."""
        return slice(self.parts.tails.stop - self.end_count, self.parts.tails.stop)

    @property
    def slabs(self) -> Array:
        """The sds that do not follow τ, those of the ends included."""
        return self.multiples[self.moved_by["spread"].stop :]

    def with_tau_multiples(self, multiples: Array) -> PriorModel:
        spike, scaled, *slabs = self.components
        return replace(self, components=(spike, replace(scaled, multiples=multiples), *slabs))

    def with_one_component(self) -> PriorModel:
        return replace(self, components=ONE_CONJUGATE)

    @cached_property
    def parts(self) -> CoefficientSlices:
        levels = self.features.level_count
        sizes = [
            len(self.features) * self.free_location,
            levels * self.free_location,
            len(self.shape_rows),
            len(self.shape_rows) * self.is_mixture,
            len(self.shape_rows) * ("side" in self.moved_by),
            "width" in self.moved_by,
            "skew" in self.moved_by,
            max(len(self.multiples) - 2, 0),
            levels * self.grouped_shape,
            levels * self.grouped_shape,
            levels * self.grouped_shape * ("side" in self.moved_by),
        ]
        return CoefficientSlices(
            *(slice(int(a), int(b)) for a, b in pairwise(np.cumsum([0, *sizes])))
        )

    @cached_property
    def choices(self) -> tuple[Choice, Choice]:
        """Spike or effect, and then the effect's scale, by steps that lead outward from c = 1."""
        count = len(self.multiples) - self.is_mixture
        plain = int(np.argmin(np.abs(self.tau_multiples - 1)))
        scale, step = np.arange(count)[:, None], np.arange(count - 1)
        steps = np.where(step < plain, scale <= step, scale > step).astype(float)
        if ends := self.end_count:  # each is one step from c = 1, so the tails do not follow it
            steps[-ends:] = np.eye(count - 1)[-ends:]
        spike = Choice(np.r_[0, np.ones(count, dtype=int)], np.array([[1.0], [0.0]]))
        return spike, Choice(np.arange(-1, count), steps)

    def among_shape(self, name: str) -> slice:
        """Where a part lies among the shape's coefficients."""
        part, first = getattr(self.parts, name), self.parts.spread.start
        return slice(part.start - first, part.stop - first)

    def designs(self, units: Units) -> ModelMatrices:
        return self.matrices(units.x)._replace(offset=units.offset)

    def matrices(self, x: Array) -> ModelMatrices:
        features, matrix = self.features, self.features.matrix(x)
        levels = features.levels(x).matrix(features.level_count) if features.groups else None
        shape = features.shape_matrix(x, matrix, self.shape_rows)
        return ModelMatrices(
            ModelMatrix(matrix, levels), ModelMatrix(shape, levels if self.grouped_shape else None)
        )

    def predictors(self, coefficients: Array, designs: ModelMatrices) -> Predictors:
        parts = self.parts

        def along(name: str, rows: ModelMatrix) -> Array:
            own = coefficients[parts.of(name)]
            return rows.predict(own) if len(own) else np.zeros(rows.dense.shape[1])

        return Predictors(
            self.centre + designs.offset + self.scale * along("location", designs.centre),
            along("spread", designs.shape),
            along("odds", designs.shape),
            coefficients[parts.width].sum(),
            coefficients[parts.skew].sum(),
            coefficients[parts.tails, None],
            designs.offset,
            along("side", designs.shape),
        )

    def weights(self, at: Predictors) -> Weights:
        if not self.is_mixture:
            return Weights((), ())
        return Weights(self.choices, (at.odds[None], at.tails))

    def tails(self, at: Predictors) -> Array:
        """p, of the cₖ and then the slabs."""
        return np.exp(self.choices[1].log_chances(at.tails))

    def sds(self, log_spread: Array) -> Array:
        """Each cₖτ; (components, n)."""
        return self.tau_multiples[:, None] * (self.scale * np.exp(0.5 * log_spread))

    def moments(self, at: Predictors) -> tuple[Array, Array]:
        """g₀'s mean less m, and its variance, in units of the scale. The slab is left out."""
        tails, tau = self.tails(at)[: len(self.tau_multiples), 0], np.exp(0.5 * at.log_spread)
        real = special.expit(-at.odds) if self.is_mixture else 1.0
        shift = at.skew
        if self.is_cut:  # as for half-normals
            shift = np.sqrt(2 / np.pi) * (self.components[-1].side or np.tanh(at.side / 2))
        mean = real * shift * (tails @ self.tau_multiples)
        variance = real * (1 + at.skew**2) * (tails @ self.tau_multiples**2) - mean**2
        if "width" in self.moved_by:
            variance = variance + (1 - real) * np.exp(at.width)
        return tau * mean, tau**2 * variance

    def conjugates(self, at: Predictors) -> tuple[Array, Array]:
        """Each component's centre and variance."""
        scaled, tau = self.moved_by["spread"], self.scale * np.exp(0.5 * at.log_spread)
        sds = np.empty((len(self.multiples), len(tau)))
        np.multiply(self.multiples[scaled, None], tau, out=sds[scaled])
        sds[scaled.stop :] = self.scale * self.slabs[:, None]
        location = at.location
        if skewed := self.moved_by.get("skew"):
            location = np.empty(sds.shape)
            location[: skewed.start] = location[skewed.stop :] = at.location
            np.add(sds[skewed] * at.skew, at.location, out=location[skewed])
        if ends := self.end_count:
            location = np.broadcast_to(location, sds.shape).copy()
            location[-ends:] += np.array(self.components[-1].shifts)[:, None]
        spread = np.square(sds, out=sds)
        if spike := self.moved_by.get("width"):
            spread[spike] *= np.exp(at.width)
        return location, spread

    def prior(self, at: Predictors) -> Prior:
        """g₀, given its parameters."""
        return Prior(self.weights(at).log, *self.conjugates(at))

    def by_part(self, weights: Weights, moved: dict[str, Array], shares: Array) -> dict[str, Array]:
        """Add up `chain` over the components, and join the derivatives through their weights."""
        found = {name: values.sum(axis=0, keepdims=True) for name, values in moved.items()}
        for number, name in enumerate(CHOICES if self.is_mixture else ()):
            found[name] = weights.slope(number, shares)
        return found

    def chain(self, at: Predictors, by_centre: Array | None, by_spread: Array) -> dict[str, Array]:
        """From derivatives in each component's centre and log variance, to those in each part.

        They keep a row for each component that the part moves.
        """
        scaled = self.moved_by["spread"]
        found = {"spread": by_spread[scaled]}
        if spike := self.moved_by.get("width"):
            found["width"] = by_spread[spike]
        if by_centre is not None:
            found["location"] = self.scale * by_centre
        if "skew" in self.moved_by:  # the centre of component k lies γ cₖ τ from m
            found["skew"] = found["location"][scaled] * np.exp(0.5 * at.log_spread)
            found["skew"] *= np.append(0, self.tau_multiples)[:, None]
            found["spread"] = found["spread"] + 0.5 * at.skew * found["skew"]
        return found


def shape_scores(model: PriorModel, shape: ModelMatrix, scores: dict[str, Array]) -> ModelMatrix:
    """From each unit's derivatives in some parts of the shape, to those in its coefficients."""
    parts, count = model.parts, shape.dense.shape[1]
    dense, levels = np.zeros((parts.tails.stop - parts.spread.start, count)), []
    for name in model.shape_regressions:
        own = shape.scaled(scores[name][0] if name in scores else np.zeros(count))
        dense[model.among_shape(name)] = own.dense
        levels += [] if own.levels is None else [own.levels]
    for name in scores.keys() - REGRESSIONS:
        dense[model.among_shape(name)] = scores[name]
    return ModelMatrix(dense, sparse.hstack(levels, format="csr") if levels else None)
