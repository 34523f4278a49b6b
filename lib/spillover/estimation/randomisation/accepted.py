"""The accepted set. Every interval is the least and the greatest value over it."""

from dataclasses import dataclass, replace

import numpy as np

from spillover.model.parameters import CHANNELS, Array, Index, by_rate
from spillover.solvers.response import without_rounding

# Rows of an effect that are interpolated at a time, which bounds the memory.
BLOCK = 256


@dataclass(frozen=True)
class AcceptedSet:
    r"""The values of the parameters that randomisation inference does not reject.

    The effect is :math:`m\, g(\text{shape}) + c\, S`, where :math:`g` is the response to a
    multiplier of one. For each accepted shape, the set holds the corners :math:`(m, c)` of the
    region that is accepted with it.

    Attributes
    ----------
    nodes : array of shape (nodes, 4)
        The shapes at which :math:`g` is solved for.
    weights : array of shape (points, nodes)
        They interpolate :math:`g` at the accepted shapes.
    lower, upper : arrays of shape (points, 4)
        Each accepted shape stands for all between these, which reach to its neighbours.
    sizes : array of shape (points, corners, 2)
        The multiplier :math:`m` and the local part :math:`c`; NaN for a corner that is absent.
    at_edge : integer array of shape (edges,)
        The points on an edge of the grid beyond which the set may go on.
    inner_weights : array of shape (edges, nodes)
        They give what :math:`g` would be at most at those points, were the effect not growing
        towards the edge. An effect that exceeds it has no bound.
    huge : float
        An effect beyond this, per unit of the source, counts as infinite.
    """

    nodes: Array
    weights: Array
    lower: Array
    upper: Array
    sizes: Array
    at_edge: Index
    inner_weights: Array
    huge: float

    @property
    def empty(self) -> bool:
        return bool(np.isnan(self.sizes).all())

    def within(self, max_range: float) -> "AcceptedSet":
        """Return the part of the set whose range is at most ``max_range``."""
        beyond = by_rate(self.lower)["nu_s"] > max_range**2
        return replace(self, sizes=np.where(beyond[:, None, None], np.nan, self.sizes))

    def effect_ends(self, at_nodes: Array, own: Array, dose: float) -> Array:
        r"""Return the ends of several effects, as (2, effects).

        Parameters
        ----------
        at_nodes : array of shape (nodes, effects)
            Each effect at each node, under a multiplier of one and no local part.
        own : array of shape (effects,)
            Each effect under a local part of one.
        dose : float
            The size of the policy.
        """
        low, high = np.full((2, len(own)), [[np.inf], [-np.inf]])
        at_nodes = without_rounding(at_nodes, dose)
        for start in range(0, len(own), BLOCK):
            block = np.s_[start : start + BLOCK]
            response = self.weights @ at_nodes[:, block]
            least = np.maximum(
                np.abs(self.inner_weights @ at_nodes[:, block]),
                1e-3 * np.abs(at_nodes[:, block]).max(axis=0),  # The splines' error.
            )
            grows = np.zeros(response.shape, bool)
            np.logical_or.at(grows, self.at_edge, np.abs(response[self.at_edge]) > least)
            response[grows] *= 1e100
            for multiplier, local in self.sizes.transpose(1, 2, 0)[..., None]:
                effects = multiplier * response + local * own[block]
                low[block] = np.fmin(low[block], np.fmin.reduce(effects, initial=np.inf))
                high[block] = np.fmax(high[block], np.fmax.reduce(effects, initial=-np.inf))
        # Only the outer end can be infinite.
        low[low < -self.huge * dose], high[high > self.huge * dose] = -np.inf, np.inf
        return np.array([np.minimum(low, self.huge * dose), np.maximum(high, -self.huge * dose)])

    def rate_ends(self, beta: float | None) -> dict[str, list[float]]:
        """Return the ends of the rates, of their ratios to kappa, and of beta."""
        point, corner = np.nonzero(~np.isnan(self.sizes[..., 0]))
        multiplier = self.sizes[point, corner, 0]
        shapes = by_rate(np.array([self.lower[point], self.upper[point]]))
        kappa = shapes["kappa"]
        if beta is not None:
            kappa = np.where(abs(multiplier) < self.huge, beta / multiplier, 0)[None]
            kappa[:, abs(multiplier) < self.huge * 1e-12] = np.inf
        values = {"kappa": kappa}
        with np.errstate(invalid="ignore"):  # A rate is zero if its ratio is, whatever kappa.
            for name in CHANNELS:
                values[f"{name}/kappa"] = ratio = shapes[name]
                values[name] = np.where(np.isnan(ratio * kappa), 0, ratio * kappa)
            # Where adjustment is too slow to see, beta is still known: it is the effect's speed.
            speed = np.maximum(kappa, by_rate(self.nodes)["kappa"].min())
            values["beta"] = np.where(abs(multiplier) < self.huge, speed, np.inf) * multiplier
        return {name: [float(np.nanmin(v)), float(np.nanmax(v))] for name, v in values.items()}
