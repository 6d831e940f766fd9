"""Linear algebra on A, B, C and D that does not depend on the units of the states, inputs and outputs."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvals, expm, matrix_balance, qr

from bondgraph._analysis.conservation import left_null
from bondgraph._errors import ModelError
from bondgraph._numeric.calls import Array

_CANCELLED = 1e-9  # what is left of a sum, as a share of its terms, below which it counts as zero
_RANK = 1e-12


class Subspace(NamedTuple):
    """The states are `basis` times those `kept`."""

    basis: Array
    kept: list[int]

    def other_poles(self, A: Array) -> np.ndarray:
        """The eigenvalues of A beyond this subspace, which A must map into itself."""
        others = np.setdiff1d(np.arange(len(A)), self.kept)
        return np.sort(np.linalg.eigvals(A[np.ix_(others, others)] - self.basis[others] @ A[self.kept][:, others]))


def reachable(A: Array, B: Array) -> Subspace:
    """The states that the inputs can reach: first by the pattern of zeros, which is exact, then by the numbers."""
    linked = B.any(axis=1)
    fresh = linked
    while fresh.any():
        fresh = A[:, fresh].any(axis=1) & ~linked
        linked = linked | fresh
    kept = np.flatnonzero(linked)
    basis = np.eye(len(A))[:, kept]
    if not len(kept):
        return Subspace(basis, [])
    A, B = A[np.ix_(kept, kept)], B[np.ix_(kept, B.any(axis=0))]
    within = _by_the_numbers(A, B)
    if len(within.kept) == len(kept) or not _holds_responses(within, A, B):
        return Subspace(basis, kept.tolist())
    return Subspace(basis @ within.basis, kept[within.kept].tolist())


def _by_the_numbers(A: Array, B: Array) -> Subspace:
    sizes = _responses(A, B)
    sums = left_null(np.column_stack((A, B)), sizes)
    free, directions = sums.independent, sums.directions()
    A, B, sizes, basis, kept = A[free] @ directions, B[free], sizes[free], directions, np.arange(len(A))[free]

    spanned = _krylov(A * sizes / sizes[:, None], B / sizes[:, None])
    if spanned.shape[1] == len(kept):
        return Subspace(basis, kept.tolist())
    chosen = np.sort(qr(spanned.T * np.linspace(1.5, 1, len(kept)), pivoting=True)[2][: spanned.shape[1]])
    spanned = spanned @ np.linalg.inv(spanned[chosen])
    spanned[np.abs(spanned) < _CANCELLED] = 0.0
    return Subspace(basis @ (sizes[:, None] * spanned / sizes[chosen]), kept[chosen].tolist())


def _holds_responses(subspace: Subspace, A: Array, B: Array) -> bool:
    """Beside fast states, the far end of a long slow chain can pass for hidden, but not in its slow response."""
    rates = np.abs(np.linalg.eigvals(A))
    rates = rates[rates > 1e-7 * rates.max()]
    for s in np.exp(1j) * np.array([rates.min() / 3, np.median(rates)] if len(rates) else [1.0]):
        states = np.linalg.solve(s * np.eye(len(A)) - A, B)
        terms = (np.abs(A) @ np.abs(states) + np.abs(B)) / (abs(s) + np.abs(np.diag(A)))[:, None]
        terms += np.abs(subspace.basis) @ np.abs(states[subspace.kept])
        if (np.abs(states - subspace.basis @ states[subspace.kept]) > 1e-5 * terms + 1e-12 * terms.max(axis=0)).any():
            return False
    return True


def _responses(A: Array, B: Array) -> Array:
    """A size for each state: how far the inputs would move it if no two paths cancelled."""
    bound = np.abs(A) - 2 * np.diag(np.abs(np.diag(A)))
    poles = np.linalg.eigvals(bound)
    pace = np.abs(np.diag(A))[np.diag(A) != 0].min(initial=np.inf)
    pace = pace / len(A) if np.isfinite(pace) else np.abs(poles).max() or 1.0
    shift = max(1.5 * poles.real.max(), 0.0) + pace
    sizes = np.abs(np.linalg.solve(shift * np.eye(len(A)) - bound, np.abs(B)))
    return np.asarray(np.maximum((sizes / sizes.max(axis=0)).max(axis=1), 1e-150))


def _krylov(A: Array, B: Array) -> Array:
    """An orthonormal basis of B, A B, A A B and so on (Arnoldi, 1951), taking the clearest new direction first."""
    basis = np.zeros((len(A), 0))
    waiting = B / np.linalg.norm(B, axis=0)
    while waiting.shape[1] and basis.shape[1] < len(A):
        for _ in range(2):
            waiting = waiting - basis @ (basis.T @ waiting)
        lengths = np.linalg.norm(waiting, axis=0)
        best = int(np.argmax(lengths))
        if lengths[best] < _CANCELLED:
            break
        new = waiting[:, best] / lengths[best]
        basis = np.column_stack((basis, new))
        waiting[:, best] = A @ new / (np.linalg.norm(np.abs(A) @ np.abs(new)) or 1.0)
    return basis


def transmission_zeros(A: Array, B: Array, C: Array, D: Array) -> np.ndarray:
    """The finite zeros of a minimal model, of any shape (Emami-Naeini and Van Dooren, 1982)."""
    if not len(A):
        return np.zeros(0)
    pace, system = _scaled(A, B, C, D)
    A, B, C, D = _deflated(*system)
    At, Ct, Bt, Dt = _deflated(A.T, C.T, B.T, D.T)
    A, B, C, D = At.T, Bt.T, Ct.T, Dt.T
    if not len(A):
        return np.zeros(0)
    null = np.linalg.svd(np.hstack((C, D)))[2][len(D) :].T if len(D) else np.eye(len(A) + D.shape[1], len(A))
    zeros = pace * eigvals(np.hstack((A, B)) @ null, null[: len(A)])
    zeros = zeros[np.isfinite(zeros)]
    upper = zeros[zeros.imag > 0]
    return np.sort(np.concatenate((zeros[zeros.imag == 0], upper, upper.conj())) if len(upper) else zeros.real)


def _scaled(A: Array, B: Array, C: Array, D: Array) -> tuple[float, tuple[Array, Array, Array, Array]]:
    """The same zeros over a pace, with the entries of all four matrices brought near 1."""
    pace = float(np.abs(np.linalg.eigvals(A)).max()) or 1.0
    sizes = _responses(A, B[:, B.any(axis=0)])
    A, B, C = A * sizes / sizes[:, None] / pace, B / sizes[:, None] / pace, C * sizes
    count = len(A)
    system = np.block([[A, B], [C, D]])
    for _ in range(3):
        for part in (system.T[count:], system[count:]):
            lengths = np.linalg.norm(part, axis=1, keepdims=True)
            part /= np.where(lengths > 0, lengths, 1.0)
        coupling = np.zeros((count + 1, count + 1))
        coupling[:count, :count] = system[:count, :count] * (1 - np.eye(count))
        coupling[:count, count] = np.linalg.norm(system[:count, count:], axis=1)
        coupling[count, :count] = np.linalg.norm(system[count:, :count], axis=0)
        factors = matrix_balance(coupling, permute=False, separate=True)[1][0]
        system[:count] /= factors[:count, None] / factors[count]
        system[:, :count] *= factors[:count] / factors[count]
    return pace, (system[:count, :count], system[:count, count:], system[count:, :count], system[count:, count:])


def _deflated(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array, Array, Array]:
    """A model with the same finite zeros, whose D has full row rank."""
    while True:
        left, values, _ = np.linalg.svd(D)
        rank = int((values > _RANK).sum())
        C, D = left.T @ C, (left.T @ D)[:rank]
        C, blind = C[:rank], C[rank:]
        _, values, right = np.linalg.svd(blind)
        seen = int((values > _RANK).sum())
        if not seen:
            return A, B, C, D
        gone, kept = right[:seen].T, right[seen:].T
        A, B, C, D = kept.T @ A @ kept, kept.T @ B, np.vstack((gone.T @ A, C)) @ kept, np.vstack((gone.T @ B, D))


def polynomials(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array]:
    """The transfer function of a minimal model with one input and one output, from its poles and zeros."""
    poles, zeros = np.linalg.eigvals(A), transmission_zeros(A, B, C, D)
    excess = len(poles) - len(zeros)
    with np.errstate(all="ignore"):
        gain = (C @ np.linalg.matrix_power(A, excess - 1) @ B if excess else D)[0, 0]
        numerator, denominator = (np.atleast_1d(np.poly(roots)).real for roots in (zeros, poles))
        if not np.isfinite([*(gain * numerator), *denominator]).all() or (len(A) and not gain):
            raise ModelError(
                f"The coefficients of a transfer function of order {len(A)} do not fit in floating point. "
                "Use frequency_response, poles and zeros."
            )
    return gain * numerator, denominator


def hold(A: Array, B: Array, time: float) -> Array:
    """What takes the states and the held inputs, stacked, over that time."""
    whole = np.vstack((np.hstack((A, B)), np.zeros((B.shape[1], sum(B.shape))))) * time
    if not whole.size:
        return whole
    balanced, (factors, _) = matrix_balance(whole, permute=False, separate=True)
    # An input has no row to be balanced against, so its column is brought to the size of 1.
    lengths = np.abs(balanced[:, len(A) :]).max(axis=0, initial=0.0)
    factors[len(A) :] /= np.where(lengths > 0, lengths, 1.0)
    with np.errstate(all="ignore"):
        moved: Array = expm(whole * factors / factors[:, None]) * factors[:, None] / factors
    if not math.isfinite(moved.sum()):
        raise ModelError(f"The model grows past all bounds within {time:g} s. Choose a shorter period.")
    return moved
