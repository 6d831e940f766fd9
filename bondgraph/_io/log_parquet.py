"""The columns of a Parquet file."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from bondgraph._errors import DataError
from bondgraph._io.extras import needs
from bondgraph._io.log_names import read_headings
from bondgraph._io.log_numbers import Array
from bondgraph._io.log_table import Block, Tabular
from bondgraph._io.log_text import check_size

with needs("parquet", "Reading a Parquet file"):
    import pyarrow as pa
    import pyarrow.compute
    import pyarrow.parquet

_UNNAMED_INDEX = "__index_level_0__"


class ParquetTable(Tabular):
    """Knows the index and the `attrs["units"]` that pandas stores."""

    def __init__(self, file: IO[bytes], decimal: str | None) -> None:
        with _decoding():
            self._file = pa.parquet.ParquetFile(file)
            schema = self._file.schema_arrow
            indexes = (schema.pandas_metadata or {}).get("index_columns", [])
            units = dict(json.loads((schema.metadata or {}).get(b"PANDAS_ATTRS", "{}")).get("units", {}))
            # Of an index that rises evenly, only the rule is stored.
            self._rule = next((each for each in indexes if isinstance(each, dict) and each["name"]), None)
        check_size(8 * self._file.metadata.num_rows * len(schema), "its table would take")
        self._order = sorted(range(len(schema)), key=lambda k: schema[k].name not in indexes)
        fields = [schema[k] for k in self._order]
        self._has_text = not all(_is_numeric(each.type) or pa.types.is_temporal(each.type) for each in fields)
        names = ["" if each.name == _UNNAMED_INDEX else " ".join(each.name.split()) for each in fields]
        stated = [each.type.unit if pa.types.is_duration(each.type) else units.get(each.name, "") for each in fields]
        if self._rule:
            names, stated = [str(self._rule["name"]), *names], ["", *stated]
        if not names:
            raise DataError("it is empty.")
        super().__init__(read_headings(names, list(map(str, stated)), 0), decimal, ",")

    def blocks(self, rows: int | None = None) -> Iterator[Block]:
        done = 0
        with _decoding():
            for batch in filter(len, self._file.iter_batches(rows or self._block_rows(), use_threads=False)):
                columns = [batch.column(k) for k in self._order]
                if rule := self._rule:
                    columns.insert(0, pa.array(rule["start"] + rule["step"] * np.arange(done, done + len(batch))))
                yield _block(range(done + 1, done + 1 + len(batch)), columns)
                done += len(batch)

    def _may_hold_other_marks(self) -> bool:
        return self._has_text


@contextmanager
def _decoding() -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
    except (pa.ArrowException, OSError, ValueError, TypeError, KeyError) as error:
        raise DataError("it is a damaged or incomplete Parquet file.") from error


def _is_numeric(kind: Any) -> bool:
    types = pa.types
    return any(test(kind) for test in (types.is_integer, types.is_floating, types.is_boolean, types.is_duration))


def _block(rows: range, columns: list[Any]) -> Block:
    def parsed(position: int) -> Array | None:
        column = columns[position]
        if not _is_numeric(column.type):
            return None
        column = column.cast(pa.int64()) if pa.types.is_duration(column.type) else column
        return np.asarray(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))

    def cells(position: int) -> list[str]:
        column, zoned = columns[position], getattr(columns[position].type, "tz", None)
        try:
            if zoned:  # such times are stored in UTC
                column = column.cast(pa.timestamp(column.type.unit)).cast(pa.string())
                column = pa.compute.binary_join_element_wise(column, "Z", "")
            return list(column.cast(pa.string()).fill_null("").to_numpy(zero_copy_only=False))
        except pa.ArrowException:
            return [str(column.type)] * len(rows)

    return Block(rows, cells, parsed)
