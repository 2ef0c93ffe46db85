"""The default prior, and the objective that fits it.

**The prior.** On the link scale, write F(m, v) for the family's conjugate distribution with centre
m and variance v: a normal, a gamma or a beta. Given covariates x,

    g₀(θ | x) = π(x) F(m, c₀² τ²)  +  (1 − π(x)) Σₖ pₖ F(m + γ cₖ τ, cₖ² τ²)

    m = m(x),  log τ² = t(x),  logit π = η(x):  three regressions on the formula's terms

The first component is a spike, for units with no effect of their own. The cₖ are a fixed ladder
of scales, so p sets the tails and γ their skew. The ladder ends in a slab of fixed width.

| Setting      | m         | c₀            | γ                      | Correction |
|--------------|-----------|---------------|------------------------|------------|
| No options   | estimated | estimated     | estimated, for effects | yes        |
| `center=`    | fixed     | estimated     | 0                      | symmetric  |
| `null=`      | fixed     | 0: point mass | 0                      | no         |
| `"linear"`   | estimated | no spike      | 0, and one cₖ = 1      | no         |

**Its objective.** With f(y | x) = ∫ p(y | θ) g₀(θ | x) dθ, the coefficients β of m, t, η, c₀, γ
and p maximise

    Σᵢ log f(yᵢ | xᵢ)  −  ½ (β − β₀)ᵀ S (β − β₀)  +  log h(β)  −  ½ log |Hₘ|

S is diagonal: a ridge for each block of a term, for γ, and for the steps in log p. h is a weak
prior on the typical m, τ and π, on c₀ and on γ. The last term, in which Hₘ is the information on
m's coefficients, integrates them out as REML does. Each block's ridge maximises the Laplace
approximation to the marginal likelihood. `objective.py` has the sum, `penalty.py` the rest, and
`fit.py` the optimiser. At a row that is more precise than m is, the sum takes the spike to be
wider by the error in m: a spike cannot be seen any sharper than its centre is known.

**Its error.** `uncertainty.py` integrates over τ by quadrature and over m by Laplace's method.
It also weighs the chance that m is zero throughout, and allows for variances that are overstated
(`stated_noise.py`). The result is again such a mixture, with more components and wider ones.

**The correction.** Narrow components bⱼ on a grid, with weights qⱼ(x) that trace g₀, let the
prior take any shape:

    g(θ | x)  ∝  exp(ψ₀) · g₀'s spike  +  exp(ψ₁) · the rest of g₀  +  Σⱼ exp(ψⱼ) qⱼ(x) bⱼ(θ)

With each unit's m as if fitted without it, ψ minimises Sugasawa and Zhao's score-matching loss,

    Σᵢ σᵢ² { S(yᵢ, xᵢ)² + 2 ∂S/∂y }  +  λ ψᵀ K⁻¹ ψ,        S = ∂ log f(y | x) / ∂y under g

or the family's counterpart of it. Fits are averaged over λ, and over no correction, by their
leave-one-out loss (`correction.py`, `matching.py`).

Every output is then the exact posterior under g, so Tweedie's formula holds by construction.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._families.base import Prior
from cfmodel._prior.design import Design
from cfmodel._prior.features import Features
from cfmodel._prior.weights import Choice, Weights

REGRESSIONS = ("location", "spread", "odds")  # the parts that follow the covariates
CHOICES = ("odds", "tails")  # the parts that set the weights


class Parts(NamedTuple):
    """Where each part lies among the coefficients. A part that the model lacks is empty."""

    location: slice
    location_levels: slice
    spread: slice
    odds: slice
    width: slice
    skew: slice
    tails: slice
    spread_levels: slice
    odds_levels: slice

    @property
    def centre(self) -> slice:
        """All of m's coefficients."""
        return slice(0, self.location_levels.stop)

    @property
    def shape(self) -> slice:
        """All the others."""
        return slice(self.spread.start, self.odds_levels.stop)

    def of(self, regression: str) -> Array:
        """A regression's coefficients, in the order of its design."""
        return np.r_[getattr(self, regression), getattr(self, f"{regression}_levels")]


class Designs(NamedTuple):
    """The covariates of some units."""

    centre: Design  # for m
    shape: Design  # for t and η


class Predictors(NamedTuple):
    """The prior's parameters at some units. Each broadcasts against (components, n)."""

    location: Array  # m
    log_spread: Array  # t, less the log of the squared scale
    odds: Array  # η
    width: Array  # log c₀²
    skew: Array  # γ
    tails: Array  # the steps in log p; (steps, 1 or n)


@dataclass(frozen=True)
class Model:
    """What is fixed before the fit. Coefficients are free of the data's units."""

    features: Features
    shape_rows: Array  # the features that t and η use
    centre: float  # m when its coefficients are zero
    scale: float  # τ when its coefficients are zero, and the unit of m's
    free_location: bool
    spike: str | None  # "narrow" if c₀ is estimated, "point" if it is zero
    ladder: Array  # the other cₖ
    slabs: Array  # their sds, in units of the scale
    skewed: bool
    grouped_shape: bool = False  # the groups have effects on t and η

    @property
    def is_mixture(self) -> bool:
        return self.spike is not None

    @cached_property
    def parts(self) -> Parts:
        levels = self.features.level_count
        sizes = [
            len(self.features) * self.free_location,
            levels * self.free_location,
            len(self.shape_rows),
            len(self.shape_rows) * self.is_mixture,
            self.spike == "narrow",
            self.skewed,
            len(self.ladder) + len(self.slabs) - 1,
            levels * self.grouped_shape,
            levels * self.grouped_shape,
        ]
        return Parts(*(slice(int(a), int(b)) for a, b in pairwise(np.cumsum([0, *sizes]))))

    @cached_property
    def choices(self) -> tuple[Choice, Choice]:
        """Spike or effect, and then the effect's scale, by steps that lead outward from c = 1."""
        count, plain = len(self.ladder) + len(self.slabs), int(np.argmin(np.abs(self.ladder - 1)))
        scale, step = np.arange(count)[:, None], np.arange(count - 1)
        steps = np.where(step < plain, scale <= step, scale > step).astype(float)
        spike = Choice(np.r_[0, np.ones(count, dtype=int)], np.array([[1.0], [0.0]]))
        return spike, Choice(np.arange(-1, count), steps)

    def among_shape(self, name: str) -> slice:
        """Where a part lies among the shape's coefficients."""
        part, first = getattr(self.parts, name), self.parts.spread.start
        return slice(part.start - first, part.stop - first)

    def designs(self, x: Array) -> Designs:
        features, matrix = self.features, self.features.matrix(x)
        levels = features.levels(x).matrix(features.level_count) if features.groups else None
        shape = features.shape_matrix(x, matrix)[self.shape_rows]
        return Designs(
            Design(matrix, levels), Design(shape, levels if self.grouped_shape else None)
        )

    def predictors(self, coefficients: Array, designs: Designs) -> Predictors:
        parts = self.parts

        def along(name: str, rows: Design) -> Array:
            own = coefficients[parts.of(name)]
            return rows.predict(own) if len(own) else np.zeros(rows.dense.shape[1])

        return Predictors(
            self.centre + self.scale * along("location", designs.centre),
            along("spread", designs.shape),
            along("odds", designs.shape),
            coefficients[parts.width].sum(),
            coefficients[parts.skew].sum(),
            coefficients[parts.tails, None],
        )

    def weights(self, at: Predictors) -> Weights:
        if not self.is_mixture:
            return Weights((), ())
        return Weights(self.choices, (at.odds[None], at.tails))

    def tails(self, at: Predictors) -> Array:
        """p, of the ladder and then the slabs."""
        return np.exp(self.choices[1].log_chances(at.tails))

    def sds(self, log_spread: Array) -> Array:
        """cₖτ along the ladder; (components, n)."""
        return self.ladder[:, None] * (self.scale * np.exp(0.5 * log_spread))

    def moments(self, at: Predictors) -> tuple[Array, Array]:
        """g₀'s mean less m, and its variance, in units of the scale. The slab is left out."""
        tails, tau = self.tails(at)[: len(self.ladder), 0], np.exp(0.5 * at.log_spread)
        real = special.expit(-at.odds) if self.is_mixture else 1.0
        mean = real * at.skew * (tails @ self.ladder)
        variance = real * (1 + at.skew**2) * (tails @ self.ladder**2) - mean**2
        if self.spike == "narrow":
            variance = variance + (1 - real) * np.exp(at.width)
        return tau * mean, tau**2 * variance

    def components(self, at: Predictors) -> tuple[Array, Array]:
        """The centres and variances of the spike, then the ladder, then the slabs."""
        sds = self.sds(at.log_spread)
        if not self.is_mixture:
            return at.location, sds * sds
        spread = np.empty((1 + len(sds) + len(self.slabs), sds.shape[1]))
        ladder = slice(1, 1 + len(sds))
        np.square(sds, out=spread[ladder])
        spread[0] = spread[1] * (np.exp(at.width) * (self.spike == "narrow") / self.ladder[0] ** 2)
        spread[ladder.stop :] = np.square(self.scale * self.slabs)[:, None]
        location = at.location
        if self.skewed:
            location = np.empty(spread.shape)
            location[0] = location[ladder.stop :] = at.location
            np.add(np.multiply(sds, at.skew, out=sds), at.location, out=location[ladder])
        return location, spread

    def prior(self, at: Predictors) -> Prior:
        """g₀, given its parameters."""
        return Prior(self.weights(at).log, *self.components(at))

    def chain(self, at: Predictors, by_centre: Array | None, by_spread: Array) -> dict[str, Array]:
        """From derivatives in each component's centre and log variance, to those in each part.

        They keep a row for each component that the part moves.
        """
        scaled = len(self.ladder) + self.is_mixture
        found = {"spread": by_spread[:scaled]}
        if self.spike == "narrow":
            found["width"] = by_spread[:1]
        if by_centre is not None:
            found["location"] = self.scale * by_centre
        if self.skewed:  # the centre of component k lies γ cₖ τ from m
            found["skew"] = found["location"][:scaled] * np.exp(0.5 * at.log_spread)
            found["skew"] *= np.append(0, self.ladder)[:, None]
            found["spread"] = found["spread"] + 0.5 * at.skew * found["skew"]
        return found
