"""What a matrix must satisfy to describe a blending tree."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bondgraph import ModelError

Matrix = NDArray[np.int64]


def read_matrix(given: Any) -> Matrix:
    shape = "a row for each pre-blend and for the product, and a column for each base before one for each row"
    try:
        matrix = np.array(given, float)
    except (TypeError, ValueError):
        raise ModelError(f"A flowsheet's matrix is rows of whole numbers of one length, not {given!r:.60}.") from None
    if matrix.ndim != 2 or not 0 < matrix.shape[0] < matrix.shape[1]:
        raise ModelError(f"A flowsheet's matrix has {shape}. This one has the shape {matrix.shape}.")
    for row, column in np.argwhere(~(np.abs(matrix) < 2**31) | (matrix != matrix.round()))[:1]:
        raise ModelError(
            f"A flowsheet's matrix holds counts of bases, but row {row + 1} has {matrix[row, column]:g} in column "
            f"{column + 1}."
        )
    return matrix.astype(np.int64)


def failed_checks(matrix: Matrix, streams: Sequence[str]) -> dict[str, list[str]]:
    """For each check that fails, a sentence per row or column at fault. `streams` names the columns."""
    found: dict[str, list[str]] = {}
    for check, sentence in _failures(matrix, streams):
        found.setdefault(check, []).append(sentence)
    return found


def _failures(matrix: Matrix, streams: Sequence[str]) -> Iterator[tuple[str, str]]:
    bases, last = matrix.shape[1] - len(matrix), matrix.shape[1] - 1
    columns = [f"column {k} ('{name}')" for k, name in enumerate(streams, 1)]
    rows = [f"row {k} ('{name}')" for k, name in enumerate(streams[bases:], 1)]
    for row, whole in zip(rows, matrix.sum(axis=1)):
        if whole:
            yield "row_sums", f"{row} sums to {whole}, not 0"
    for k, whole in enumerate(matrix.sum(axis=0)):
        check, wanted = "base_column_sums", -1
        if k >= bases:
            check, wanted = ("product_column_sum", bases) if k == last else ("preblend_column_sums", 0)
        if whole != wanted:
            yield check, f"{columns[k]} sums to {whole}, not {wanted}"
    for column, count in zip(columns, np.count_nonzero(matrix[:, :bases], axis=0)):
        if count != 1:
            yield "one_entry_per_base", f"{column} has {count} entries, not 1"
    for k, count in enumerate((matrix[:, bases:] < 0).sum(axis=0), bases):
        if count != (wanted := int(k != last)):
            yield "one_consumer", f"{columns[k]} is consumed by {count} of the rows, not {wanted}"
    square = matrix[:, bases:]
    for i, j in np.argwhere((square > 0) != np.eye(len(square), dtype=bool)):
        rule = "must be positive" if i == j else "must not be positive"
        yield "positive_diagonal", f"{rows[i]} has {square[i, j]} in {columns[bases + j]}, which {rule}"
    for i, j in np.argwhere(np.triu(square, 1)):
        yield "lower_triangular", f"{rows[i]} has an entry in {columns[bases + j]}, but upstream pre-blends come first"
