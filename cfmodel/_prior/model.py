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
from cfmodel._numerics.special import dot
from cfmodel._prior.features import Features

INTERCEPT_ONLY = ("width", "skew")  # the parts that do not follow the covariates


class Parts(NamedTuple):
    """Where each part lies among the coefficients. A part that the model lacks is empty."""

    location: slice
    spread: slice
    null: slice
    width: slice
    skew: slice
    tails: slice


class Predictors(NamedTuple):
    """The prior's parameters at some units. Each broadcasts against (components, n)."""

    location: Array  # m
    log_spread: Array  # t, less the log of the squared scale
    null: Array  # η
    width: Array  # log c₀²
    skew: Array  # γ
    tails: Array  # log p, of the ladder and then the slabs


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

    @property
    def is_mixture(self) -> bool:
        return self.spike is not None

    @cached_property
    def parts(self) -> Parts:
        sizes = [
            len(self.features) * self.free_location,
            len(self.shape_rows),
            len(self.shape_rows) * self.is_mixture,
            self.spike == "narrow",
            self.skewed,
            len(self.ladder) + len(self.slabs) - 1,
        ]
        return Parts(*(slice(int(a), int(b)) for a, b in pairwise(np.cumsum([0, *sizes]))))

    @cached_property
    def tail_steps(self) -> Array:
        """From the steps, which lead outward from c = 1, to log p; (components, steps)."""
        count, plain = len(self.ladder) + len(self.slabs), int(np.argmin(np.abs(self.ladder - 1)))
        component, step = np.arange(count)[:, None], np.arange(count - 1)
        return np.where(step < plain, component <= step, component > step).astype(float)

    def shape_features(self, matrix: Array) -> dict[str, Array]:
        """The rows of the model matrix that each part multiplies, but for m and the tails."""
        rows = dict.fromkeys(("spread", "null"), matrix[self.shape_rows])
        return rows | dict.fromkeys(INTERCEPT_ONLY, matrix[:1])

    def predictors(self, coefficients: Array, matrix: Array) -> Predictors:
        """For one vector of coefficients, or a column of them for each unit."""
        location, spread, null, width, skew, tails = (coefficients[part] for part in self.parts)
        shape_matrix = matrix[self.shape_rows]

        def along(values: Array, rows: Array) -> Array:
            if len(values) == 0:
                return np.zeros(rows.shape[1])
            return values @ rows if values.ndim == 1 else dot(values, rows)

        logits = self.tail_steps @ (tails[:, None] if tails.ndim == 1 else tails)
        logits -= logits.max(axis=0)
        return Predictors(
            self.centre + self.scale * along(location, matrix),
            along(spread, shape_matrix),
            along(null, shape_matrix),
            width.sum(axis=0),
            skew.sum(axis=0),
            logits - np.log(np.exp(logits).sum(axis=0)),
        )

    def sds(self, log_spread: Array) -> Array:
        """cₖτ along the ladder; (components, n)."""
        return self.ladder[:, None] * (self.scale * np.exp(0.5 * log_spread))

    def moments(self, at: Predictors) -> tuple[Array, Array]:
        """g₀'s mean less m, and its variance, in units of the scale. The slab is left out."""
        tails, tau = np.exp(at.tails[: len(self.ladder), 0]), np.exp(0.5 * at.log_spread)
        real = special.expit(-at.null) if self.is_mixture else 1.0
        mean = real * at.skew * (tails @ self.ladder)
        variance = real * (1 + at.skew**2) * (tails @ self.ladder**2) - mean**2
        if self.spike == "narrow":
            variance = variance + (1 - real) * np.exp(at.width)
        return tau * mean, tau**2 * variance

    def components(self, at: Predictors) -> Prior:
        """g₀: the spike, then the ladder, then the slabs."""
        sds = self.sds(at.log_spread)
        if not self.is_mixture:
            return Prior(at.tails, at.location, sds * sds)
        spread, ladder = np.empty((1 + len(at.tails), sds.shape[1])), slice(1, 1 + len(sds))
        np.square(sds, out=spread[ladder])
        spread[0] = spread[1] * (np.exp(at.width) * (self.spike == "narrow") / self.ladder[0] ** 2)
        spread[ladder.stop :] = np.square(self.scale * self.slabs)[:, None]
        location = at.location
        if self.skewed:
            location = np.empty(spread.shape)
            location[0] = location[ladder.stop :] = at.location
            np.add(np.multiply(sds, at.skew, out=sds), at.location, out=location[ladder])
        log_real = -np.maximum(at.null, 0) - np.log(1 + np.exp(-np.abs(at.null)))
        log_weight = np.empty(spread.shape)
        log_weight[0] = log_real + at.null
        np.add(at.tails, log_real, out=log_weight[1:])
        return Prior(log_weight, location, spread)
