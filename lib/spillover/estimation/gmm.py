"""The structural GMM: one estimator for the box and for units, cross-sections and panels."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from operator import attrgetter

import numpy as np
from numpy.typing import ArrayLike

from spillover.estimation.estimate import RATIOS, SQUARED_RANGE, TERMS, Estimate
from spillover.estimation.hac import robust_covariance
from spillover.estimation.intervals import Inference
from spillover.estimation.kernels import Kernel
from spillover.estimation.moments import (
    BLOCKS,
    Evaluation,
    Objective,
    References,
    RelativeEntropy,
    effect_and_slopes,
    exposure_bins,
    instrument_basis,
    multiplier_scale,
    profile_heights,
    relative_entropy,
    solve_references,
)
from spillover.estimation.projection import Projection, as_columns, as_vector
from spillover.estimation.regression import check_level
from spillover.estimation.search import (
    Coordinates,
    Region,
    check_choices,
    choose_coordinates,
    estimated_rates,
)
from spillover.estimation.status import model_estimate
from spillover.model.parameters import PARAMETERS, Array, ParameterVector
from spillover.numerics import eigh, one_blas_thread
from spillover.solvers.response import ReducedModel, Response

# Searches stop when a step promises less than this on the chi-squared scale. The first step only
# supplies weights and instruments; the second is within 0.03 standard errors of its minimum.
FIRST_TOLERANCE, SECOND_TOLERANCE = 0.02, 0.001
# A local minimum this far above the best one can matter to no interval.
MAX_OBJECTIVE_GAP = 200
# Without a kernel there is a moment for each row, and their basis grows with the square.
MOST_ROWS_AS_MOMENTS = 500


@one_blas_thread
def gmm(
    response: Response,
    outcome: ArrayLike,
    projection: Projection,
    kernel: Kernel | None,
    *,
    beta: float | None = None,
    blocks: Collection[str] = BLOCKS,
    network_instruments: ArrayLike | None = None,
    channels: Collection[str] | None = None,
    intervals: Collection[str] | None = None,
    profile: bool = False,
    level: float = 0.95,
    max_range: float | None = None,
    local: bool = False,
    correct_skew: bool = True,
) -> Estimate:
    r"""Fit :math:`y = \beta\tau(\nu_s, \nu_n, \lambda, \kappa) + \text{controls} + \varepsilon`.

    This is the two-step GMM of Hansen (1982), on the moments of the paper's section 3.3. The first
    step is nonlinear two-stage least squares on the fixed instruments. The second adds the
    sensitivities and the entropy moments, both formed at the first step's estimate, and weights the
    :math:`k` linear moments by the inverse of

    .. math:: w \hat\Omega + (1 - w) \bar\omega I, \qquad w = d / (d + k^2),

    where :math:`\hat\Omega` is their HAC covariance, :math:`d` its degrees of freedom and
    :math:`\bar\omega` its mean eigenvalue. So the weights are optimal in large samples and not
    noisy in small ones. The estimate is the minimum, moved along the multiplier's profile by
    less than one standard error to remove the bias that the profile's skew implies.

    Parameters
    ----------
    response : Response
        The policy as a solver sees it at the sample's rows.
    outcome : array of shape (rows,)
    projection : Projection
        Controls, fixed effects and weights; from `with_fitted_errors`, the errors' covariance too.
    kernel : Kernel or None
        Which rows' errors may be correlated. With a few dozen rows no robust covariance can be
        estimated, and None takes the errors to be independent with one variance. Each residual is
        then a moment: this is nonlinear least squares, with profile intervals from the F test.
    beta : float, optional
        Fixes the source's scale. Without it a cross-section identifies only ratios to kappa.
    blocks : collection of str
        Among "border", "network", "entropy" and "sensitivities".
    network_instruments : array of shape (rows, k), optional
        Further instruments for the network block, such as exposure through a lagged network.
    channels : collection of str, optional
        The rates to estimate among nu_s, nu_n and lam; the rest are zero. By default, all that
        the design can show.
    intervals : collection of str, optional
        The terms that get profile intervals; the rest get Wald's. By default, all.
    profile : bool
        Whether to trace the objective over the range, for a plot.
    level : float
    max_range : float, optional
        The longest range entertained. An end of an interval that rests on it is finite.
    local : bool
        Add ``local`` times a row's own source to the effect: a part that stays put, and acts at
        once.
    correct_skew : bool
        False reports the minimum itself.
    """
    check_choices("blocks", blocks, BLOCKS)
    check_choices("intervals", intervals or (), TERMS + RATIOS)
    check_level(level)
    raw = as_vector(outcome, projection.rows, "the outcome")
    references = solve_references(response, estimated_rates(response, channels))
    # A local part is seen only through the source's own variation.
    diffused = () if local else references.effects.values()
    scale = multiplier_scale(raw, response.source, diffused, projection)
    coordinates = choose_coordinates(
        response, scale, beta=beta, channels=channels, max_range=max_range, local=local
    )
    # A solver that learns as it goes can carry that from the first step to the second.
    solver = response.for_search() if isinstance(response, ReducedModel) else response
    problem = Problem(
        solver, projection.residualize(raw), projection, kernel, coordinates, references
    )
    if kernel is None and projection.degrees_of_freedom() <= problem.free:
        raise ValueError(
            f"too few rows: {projection.rows} leave no residual after the controls, the fixed "
            f"effects and {problem.free} parameters"
        )
    own = [response.source] if local else []
    fixed = {name: own + columns for name, columns in references.blocks.items()}
    extra = as_columns(network_instruments, projection.rows, "the network instruments")
    fixed["network"] = fixed["network"] + list(extra.T)
    chosen = {name: columns for name, columns in fixed.items() if name in blocks}

    # The sensitivities need an estimate to be formed at, whichever other blocks are on.
    minima = problem.first_step(fixed if "sensitivities" in blocks else chosen)
    objective, counts, inflation = problem.second_step(minima[0], chosen, blocks)
    starts = [(minimum.point, minimum.region) for minimum in minima]
    minima = problem.minimise(objective, starts, SECOND_TOLERANCE)
    if "nu_s" in coordinates.rates and (intervals is None or {"range", "nu_s"} & set(intervals)):
        minima = problem.with_longest_range(objective, minima)

    fitted, residuals, slopes = problem.fit_at(minima[0])
    regressors = projection.residualize(slopes)
    inference = Inference(
        objective, minima, residuals, regressors, projection, kernel, inflation, level
    )
    best = inference.without_skew() if correct_skew else inference.best
    if best.point != inference.best.point:
        fitted = problem.fit_at(best)[0]
    found = inference.terms(best, intervals)
    traced = profile and "nu_s" in coordinates.rates
    extremes = np.reshape(inference.extremes, (-1, len(PARAMETERS)))
    return model_estimate(
        found,
        coordinates,
        best.parameters,
        inference.covariance(),
        response.extent,
        response.source,
        df=inference.calibration("multiplier").df,
        level=level,
        extremes=extremes[:, : coordinates.parameter_count],
        j_test=inference.j_test(),
        moments=counts,
        profile=inference.range_profile(found[SQUARED_RANGE]) if traced else np.empty((0, 3)),
        critical_value=inference.plotted_threshold(),
        fitted=fitted,
        residuals=projection.residuals(raw - fitted),
    )


@dataclass(frozen=True)
class Problem:
    """The data and the model, with the two steps that are taken on them.

    ``outcome`` is residualised.
    """

    response: Response
    outcome: Array
    projection: Projection
    kernel: Kernel | None
    coordinates: Coordinates
    references: References

    @property
    def free(self) -> int:
        """The number of parameters that are estimated."""
        return len(self.coordinates.estimated)

    def fit_at(self, evaluation: Evaluation) -> tuple[Array, Array, Array]:
        """Return the effect, the residuals, and the effect's derivatives in what is estimated."""
        fitted, slopes = effect_and_slopes(self.response, evaluation.parameters)
        # Of two instruments that are nearly collinear, the later one is left out.
        names = ["local", "beta", "kappa", "nu_s", "nu_n", "lam"]
        if self.coordinates.resolution and evaluation.point.nu_s == 0:
            # With no spread on a box, nu_s and lam give spikes on the few rows nearest the border.
            names = ["local", "beta", "kappa", "nu_n"]
        columns = np.column_stack([slopes[n] for n in names if n in self.coordinates.estimated])
        return fitted, self.outcome - self.projection.residualize(fitted), columns

    def _noise(self, residuals: Array) -> float:
        return max(math.sqrt(np.mean(residuals**2)), 1e-6 * math.sqrt(np.mean(self.outcome**2)))

    def _instruments(self, blocks: dict[str, list[Array]]) -> tuple[Array, dict[str, int]]:
        basis, counts = instrument_basis(blocks, self.projection) if blocks else (self.outcome, {})
        if sum(counts.values()) < self.free:
            raise ValueError(
                f"the moments do not identify the model: {sum(counts.values())} distinct fixed "
                f"instruments for {self.free} parameters; switch on more blocks or fewer channels"
            )
        return basis, counts

    def _objective(self, instruments: Array, entropy: RelativeEntropy | None = None) -> Objective:
        return Objective(
            self.response, self.coordinates, instruments, self.outcome, self.projection, entropy
        )

    def minimise(
        self, objective: Objective, starts: list[tuple[ParameterVector, Region]], tolerance: float
    ) -> list[Evaluation]:
        """Descend from each (point, region); return the minima that can matter, lowest first."""
        minima = [objective.minimise(point, region, tolerance) for point, region in starts]
        minima.sort(key=attrgetter("value"))
        return [each for each in minima if each.value < minima[0].value + MAX_OBJECTIVE_GAP]

    def first_step(self, blocks: dict[str, list[Array]]) -> list[Evaluation]:
        """Start each region at the reference that fits best, with its best multiplier."""
        basis, _ = self._instruments(blocks)
        effects = self.references.effects
        seen = np.array(list(effects.values())) @ self.projection.on_raw(basis)
        wanted = self.outcome @ basis
        noise = self._noise(self.outcome - basis @ wanted)
        if self.coordinates.local:
            own = self.projection.residualize(self.response.source) @ basis
            rest = np.eye(len(own)) - np.outer(own, own) / (own @ own)
            # Nothing is left of a reference that is the source itself, but for rounding.
            distinct = np.linalg.norm(seen @ rest, axis=1) > 1e-6 * np.linalg.norm(seen, axis=1)
            seen, wanted = np.where(distinct[:, None], seen @ rest, 0), wanted @ rest
        multipliers = seen @ wanted / np.maximum(np.sum(seen**2, axis=1), np.finfo(float).tiny)
        misfits = np.sum((wanted - multipliers[:, None] * seen) ** 2, axis=1)
        references = list(effects)
        points = [self.coordinates.start(references[k], multipliers[k]) for k in misfits.argsort()]
        points.sort(key=self.coordinates.at_max_range)
        starts = [
            (next(p for p in points if (p.nu_s > 0) == (region.high.nu_s > 0)), region)
            for region in self.coordinates.regions
        ]
        return self.minimise(self._objective(basis / noise), starts, FIRST_TOLERANCE)

    def second_step(
        self, first: Evaluation, fixed: dict[str, list[Array]], blocks: Collection[str]
    ) -> tuple[Objective, dict[str, int], float]:
        """Return the weighted objective, its moments by block, and the variance's inflation."""
        fitted, residuals, slopes = self.fit_at(first)
        noise = self._noise(residuals)
        if self.kernel is None:
            return self._objective(self._every_residual() / noise), {}, 1.0
        columns = {"sensitivities": list(slopes.T)} if "sensitivities" in blocks else {}
        columns |= fixed
        if "entropy" in blocks:
            bins = exposure_bins(self.references.spatial, self.references.networked)
            heights = profile_heights(
                bins, fitted * np.sign(first.parameters.beta), noise, self.projection
            )
            # The cross-entropy moment, sum (p - q) log q, is linear with this instrument.
            columns["entropy"] = [np.log(heights / heights.max())[bins]]
        basis, counts = instrument_basis(columns, self.projection)
        entropy = None
        if "entropy" in blocks:
            entropy = relative_entropy(
                bins, heights, basis, residuals, self.projection, self.kernel
            )
        if entropy is not None:
            counts["entropy"] += 1

        regressors = self.projection.residualize(slopes)
        matrix, df = robust_covariance(basis, residuals, self.kernel, self.projection, regressors)
        size = len(matrix)
        trust = df / (df + size**2)
        typical = max(np.trace(matrix) / size, 1e-6 * noise**2)
        roots, vectors = eigh(trust * matrix + (1 - trust) * typical * np.eye(size))
        # Weights estimated from the same residuals flatter the sandwich, as Windmeijer (2005)
        # showed; this is the leading term of his correction when the errors are independent.
        inflation = 1 + 2 * trust * max(size - self.free, 0) / df
        return self._objective(basis @ (vectors / np.sqrt(roots)), entropy), counts, inflation

    def _every_residual(self) -> Array:
        """Return an orthonormal basis of all that the projection leaves."""
        rows = self.projection.rows
        if rows > MOST_ROWS_AS_MOMENTS:
            raise ValueError(f"more than {MOST_ROWS_AS_MOMENTS} rows need a kernel")
        return self.projection.independent(np.eye(rows))[0]

    def with_longest_range(
        self, objective: Objective, minima: list[Evaluation]
    ) -> list[Evaluation]:
        """Look also at the far end of the ridge, where a second minimum can hide."""
        region, best = self.coordinates.whole, minima[0]
        if best.point.nu_s == region.high.nu_s:
            return minima
        far = region.with_fixed(nu_s=region.high.nu_s)
        # Solves that far away are dear, and rough ones show that most samples rule it out.
        if isinstance(self.response, ReducedModel) and (
            objective.lower_bound(best.point, far, accuracy=0.1) > best.value + MAX_OBJECTIVE_GAP
        ):
            return minima
        # A short, rough descent tells whether the far end is near enough to deserve a full one.
        found = objective.minimise(best.point, far, 10 * FIRST_TOLERANCE, most_steps=10)
        if found.value > best.value + MAX_OBJECTIVE_GAP / 10:
            return minima
        minimum = self.minimise(objective, [(found.point, region)], FIRST_TOLERANCE)[0]
        known = any(abs(minimum.point.nu_s - m.point.nu_s) < 0.5 for m in minima)
        if known and minimum.value > best.value - FIRST_TOLERANCE:
            return minima
        return sorted([*minima, minimum], key=attrgetter("value"))
