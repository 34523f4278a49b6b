"""Removing controls and fixed effects, by weighted or by generalised least squares."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import SuperLU, aslinearoperator, cg, splu

from spillover.model.parameters import Array, Index
from spillover.numerics import eigh

# A column that keeps less than this share of its length is a combination of the others. Its square
# is the precision of a float.
COLLINEAR = 1e-8
# Up to this many levels beyond the largest factor's, a dense inverse beats iterating.
DIRECT_LEVELS = 1200
# Lets redundant dummies be factorised; a second pass removes what it leaves behind.
RIDGE = 1e-9


def as_columns(values: ArrayLike | None, rows: int, what: str) -> Array:
    """Return ``values`` as a finite array of shape (rows, k); None has no columns."""
    if values is None:
        return np.empty((rows, 0))
    array = np.asarray(values, dtype=float)
    if array.ndim not in (1, 2) or len(array) != rows:
        raise ValueError(f"{what} must have {rows} rows, not shape {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{what} must be finite, but some values are missing or infinite")
    return array[:, None] if array.ndim == 1 else array


def as_vector(values: ArrayLike, rows: int, what: str) -> Array:
    """Return ``values`` as a finite array of shape (rows,)."""
    array = as_columns(values, rows, what)
    if array.shape[1] != 1:
        raise ValueError(f"{what} must be one column, not {array.shape[1]}")
    return array[:, 0]


def independent_columns(columns: Array, lengths: Array) -> tuple[Array, list[int]]:
    """Return an orthonormal basis, and the indices of the columns that add to those before.

    ``lengths`` are the columns' lengths before anything was projected out of them.
    """
    # Gram and Schmidt's method, in place, and on rows because they are contiguous.
    basis = np.array(columns.T, dtype=float, order="C")
    kept: list[int] = []
    for index, column in enumerate(basis):
        known, before = basis[: len(kept)], np.linalg.norm(column)
        column -= (known @ column) @ known
        if (length := np.linalg.norm(column)) < before / 10:  # Rounding has cost orthogonality.
            column -= (known @ column) @ known
            length = np.linalg.norm(column)
        if length > COLLINEAR * lengths[index]:
            np.divide(column, length, out=basis[len(kept)])
            kept.append(index)
    return np.ascontiguousarray(basis[: len(kept)].T), kept


def _dummies(codes: Index, root_weights: Array) -> sparse.csr_array:
    """Weighted dummies of unit length."""
    values = root_weights / np.sqrt(np.bincount(codes, root_weights**2))[codes]
    return sparse.csr_array((values, codes, np.arange(len(codes) + 1)))


def _absorber(effects: Sequence[Index], root_weights: Array) -> Callable[[Array], Array]:
    r"""Return the function that removes fixed effects from weighted columns, in place.

    The largest factor's dummies :math:`D_1` are orthonormal, so they need no solve. With
    :math:`C = D_1' D_2`, the effects of the other factors solve the smaller system

    .. math:: (D_2' D_2 - C'C)\, a_2 = D_2' v - C' D_1' v .
    """
    factors = sorted(effects, key=lambda codes: -codes.max())
    dummies = sparse.hstack([_dummies(codes, root_weights) for codes in factors], "csr")
    split = factors[0].max() + 1
    products = (dummies.T @ dummies[:, split:]).tocsr()
    cross, gram, inverse = products[:split], products[split:], None
    if gram.shape[0] <= DIRECT_LEVELS:
        roots, vectors = eigh((gram - cross.T @ cross).toarray())
        keep = roots > 1e-11
        inverse = (vectors[:, keep] / roots[keep]) @ vectors[:, keep].T
    return partial(_absorb, dummies, cross, gram, inverse)


def _absorb(
    dummies: sparse.csr_array,
    cross: sparse.csr_array,
    gram: sparse.csr_array,
    inverse: Array | None,
    columns: Array,
) -> Array:
    sums = dummies.T @ columns
    largest, others = np.split(sums, [cross.shape[0]])
    right = others - cross.T @ largest
    if inverse is not None:
        others[:] = inverse @ right
    else:
        schur = aslinearoperator(gram) - aslinearoperator(cross.T) @ aslinearoperator(cross)
        for index, length in enumerate(np.linalg.norm(columns, axis=0)):
            others[:, index], failed = cg(schur, right[:, index], rtol=0, atol=1e-12 * length)
            if failed:
                raise ValueError("the fixed effects are too weakly connected to be separated")
    largest -= cross @ others
    columns -= dummies @ sums
    return columns


class Projection:
    r"""Removes an intercept, fixed effects and controls by weighted least squares.

    With :math:`Z` all of those, scaled by :math:`\sqrt w`, `residualize` returns
    :math:`(I - Z Z^+) \sqrt w\, v`. By the theorem of Frisch, Waugh and Lovell, a regression on
    such columns gives the slopes of the full one.

    Parameters
    ----------
    rows : int
    controls : array of shape (rows, k), optional
    effects : sequence of arrays of shape (rows,)
        Each row's level of each factor.
    weights : array of shape (rows,), optional
        Positive.
    names : sequence of str, optional
        Of the controls, for messages.

    Attributes
    ----------
    root_weights : array of shape (rows,)
    basis : array of shape (rows, k)
        Orthonormal; spans the controls once the intercept and fixed effects are removed.
    effects : tuple of arrays
        The factors, with levels numbered from zero.
    """

    def __init__(
        self,
        rows: int,
        controls: ArrayLike | None = None,
        effects: Sequence[ArrayLike] = (),
        weights: ArrayLike | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        if rows < 1:
            raise ValueError("there are no rows to fit")
        self.rows = rows
        self.root_weights: Array = np.ones(rows)
        if weights is not None:
            weights = as_vector(weights, rows, "weights")
            if weights.min() <= 0:
                raise ValueError(f"weights must be positive, but the least is {weights.min():g}")
            self.root_weights = np.sqrt(weights)
        if any(np.shape(codes) != (rows,) for codes in effects):
            raise ValueError(f"each fixed effect needs one level for each of the {rows} rows")
        self.effects: tuple[Index, ...] = tuple(
            np.unique(np.asarray(codes), return_inverse=True)[1] for codes in effects
        )
        self._absorber = _absorber(self.effects, self.root_weights) if self.effects else None
        self._intercept = self.root_weights[:, None] / np.linalg.norm(self.root_weights)
        self.basis: Array = np.empty((rows, 0))
        controls = as_columns(controls, rows, "controls")
        if controls.size:
            self.basis = self.checked_basis(controls, self.residualize(controls), "control", names)

    def residualize(self, values: ArrayLike) -> Array:
        """Scale ``values``, of shape (rows,) or (rows, k), and remove all that is projected out."""
        values = np.asarray(values, dtype=float)
        if len(values) != self.rows:
            raise ValueError(f"expected {self.rows} rows, not {len(values)}")
        columns = values[:, None] if values.ndim == 1 else values
        columns = np.multiply(columns, self.root_weights[:, None], order="C")
        if self._absorber is None:
            columns -= self._intercept * (self._intercept.T @ columns)
        else:
            columns = self._absorber(columns)
        if self.basis.size:
            columns -= self.basis @ (self.basis.T @ columns)
        return columns.reshape(values.shape)

    def on_raw(self, loadings: Array) -> Array:
        """Return columns whose product with ``v`` is that of ``loadings`` with ``residualize(v)``.

        ``loadings``, of shape (rows, k), must be residualised.
        """
        return loadings * self.root_weights[:, None]

    def residuals(self, values: Array) -> Array:
        """Return what controls and fixed effects leave of a vector, in its own units."""
        return self.residualize(values) / self.root_weights

    def degrees_of_freedom(self) -> int:
        """Return the rows less what is projected out; factors count as sharing one level."""
        levels = 1 + sum(int(codes.max()) for codes in self.effects)
        return self.rows - levels - self.basis.shape[1]

    def lengths(self, columns: Array) -> Array:
        """Return the weighted length of each column."""
        return np.sqrt(self.root_weights**2 @ columns**2)

    def independent(self, columns: Array) -> tuple[Array, list[int]]:
        """Return `independent_columns` of what is left of ``columns`` once residualised."""
        return independent_columns(self.residualize(columns), self.lengths(columns))

    def remainder(self, column: Array, rounding: float = 1e-9) -> float:
        """Return the length of a residualised vector; zero if only a share ``rounding`` is left."""
        length = float(np.linalg.norm(self.residualize(column)))
        return length if length > rounding * self.lengths(column) else 0.0

    def checked_basis(
        self, columns: Array, residualized: Array, what: str, names: Sequence[str] | None
    ) -> Array:
        """Return an orthonormal basis of ``residualized``, or say which column is collinear."""
        lengths = self.lengths(columns)
        basis, kept = independent_columns(residualized, lengths)
        if len(kept) == columns.shape[1]:
            return basis
        labels = [repr(name) for name in names or range(1, columns.shape[1] + 1)]
        index = next(k for k in range(columns.shape[1]) if k not in kept)
        shares = np.linalg.lstsq(residualized[:, :index], residualized[:, index])[0]
        shares *= np.linalg.norm(residualized[:, :index], axis=0)
        partners = [labels[k] for k in np.flatnonzero(abs(shares) > COLLINEAR * lengths[index])]
        if partners:
            raise ValueError(
                f"{what} {labels[index]} is collinear with {', '.join(partners)}: leave one out"
            )
        absorbed = "the fixed effects" if self.effects else "the intercept"
        raise ValueError(
            f"{what} {labels[index]} is collinear with {absorbed}"
            f"{' and controls' if self.basis.size else ''}: it has no variation of its own"
        )


class WhitenedProjection(Projection):
    """A `Projection` by generalised least squares.

    Columns are weighted, filtered in time, freed of the sites' own fixed effects if there are any,
    and filtered in space. The other fixed effects and the controls are then projected out. Taking
    the sites' effects first spares a solve with one unknown for each site. That is exact in a
    balanced panel; otherwise they are still removed exactly, at a small loss of efficiency.

    Parameters
    ----------
    plain : Projection
        The same controls, fixed effects and weights, without the filters.
    sites : array of shape (rows,)
        Numbered from zero.
    serial, spatial : sparse matrices of shape (rows, rows)
        Triangular in some order. The first works within sites, and the second within periods.
    description : str
        The errors' covariance in plain words.

    """

    def __init__(
        self,
        plain: Projection,
        sites: Index,
        serial: sparse.csr_array,
        spatial: sparse.csr_array,
        description: str = "",
    ) -> None:
        self.plain, self.description = plain, description
        self.rows, self.root_weights, self.effects = plain.rows, plain.root_weights, plain.effects
        self._serial, self._spatial = serial, spatial
        self._own, self._own_lengths, self._dummies = _split_effects(plain, sites, serial)
        self._gram = _factorise_gram(self._dummies, self._own, serial, spatial)
        self._controls = self._absorbed(plain.basis)
        self.basis, _ = independent_columns(self._controls, np.zeros(plain.basis.shape[1]))

    def log_determinant(self) -> float:
        r"""Return :math:`\log|\Sigma| + \log|X' \Sigma^{-1} X|`, up to a constant.

        Here :math:`X` is all that is projected out. This is REML's penalty.
        """
        spare = 1 - self._own.power(2).sum(axis=1)
        return float(
            2 * np.log(self._own_lengths).sum()
            - 2 * np.log(self._serial.diagonal()).sum()
            - 2 * spare @ np.log(self._spatial.diagonal())
            + np.log(np.abs(self._gram.U.diagonal())).sum()
            + np.linalg.slogdet(self._controls.T @ self._controls)[1]
        )

    def _filtered(self, weighted: Array) -> Array:
        columns = self._serial @ weighted
        return self._spatial @ (columns - self._own @ (self._own.T @ columns))

    def _filtered_back(self, columns: Array) -> Array:
        columns = self._spatial.T @ columns
        return self._serial.T @ (columns - self._own @ (self._own.T @ columns))

    def _absorbed(self, weighted: Array) -> Array:
        columns = self._filtered(weighted)
        for _ in range(2):
            levels = self._gram.solve(self._dummies.T @ self._filtered_back(columns))
            columns -= self._filtered(self._dummies @ levels)
        return columns

    def residualize(self, values: ArrayLike) -> Array:
        """Filter ``values``, of shape (rows,) or (rows, k), and remove what is projected out."""
        columns = self._absorbed(self.plain.residualize(values))
        return columns - self.basis @ (self.basis.T @ columns)

    def on_raw(self, loadings: Array) -> Array:
        """See `Projection.on_raw`."""
        return self.plain.on_raw(self._filtered_back(loadings))

    def residuals(self, values: Array) -> Array:
        """See `Projection.residuals`."""
        return self.plain.residuals(values)


def _split_effects(
    plain: Projection, sites: Index, serial: sparse.csr_array
) -> tuple[sparse.csr_array, Array, sparse.csr_array]:
    """Return the sites' filtered dummies at unit length, their lengths, and the other dummies."""
    count = sites.max() + 1
    others = [
        codes
        for codes in plain.effects
        if not codes.max() + 1 == count == len(np.unique(codes * count + sites))
    ]
    own = serial @ _dummies(sites, plain.root_weights)
    if len(others) == len(plain.effects):
        own = own[:, :0]
    lengths = np.sqrt(own.power(2).sum(axis=0))
    factors = others or [np.zeros(plain.rows, np.intp)]  # or else the intercept
    dummies = sparse.hstack([_dummies(codes, plain.root_weights) for codes in factors]).tocsr()
    return sparse.csr_array(own.multiply(1 / lengths)), lengths, dummies


def _factorise_gram(
    dummies: sparse.csr_array,
    own: sparse.csr_array,
    serial: sparse.csr_array,
    spatial: sparse.csr_array,
) -> SuperLU:
    """Factorise the filtered dummies' cross products, without forming those dense columns."""
    in_time = serial @ dummies
    # The filtered dummies are `whole - part @ shares`.
    whole, part, shares = spatial @ in_time, spatial @ own, own.T @ in_time
    cross = (whole.T @ part) @ shares
    gram = whole.T @ whole - cross - cross.T + shares.T @ ((part.T @ part) @ shares)
    return splu((gram + RIDGE * sparse.eye_array(gram.shape[0])).tocsc())
