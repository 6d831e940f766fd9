"""The options of the log reader, which every command that reads a log takes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated

import typer

from bondgraph._errors import DataError, nearest
from bondgraph.cli._terminal import pairs

if TYPE_CHECKING:
    from bondgraph._io.log_options import Options


@dataclass
class LogFlags:
    column: Annotated[
        list[str] | None, typer.Option(metavar="NAME=TAG", help="The column or tag that holds a signal.")
    ] = None
    unit: Annotated[list[str] | None, typer.Option(metavar="NAME=UNIT", help="A signal's unit in the logs.")] = None
    time: Annotated[str | None, typer.Option(metavar="TAG", help="The column that holds the time.")] = None
    time_unit: Annotated[
        str | None, typer.Option(metavar="UNIT", help="Its unit: ms, s, min, h, d, hh:mm or mm:ss.")
    ] = None
    timezone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="The zone of a local clock, as in Europe/Paris.")
    ] = None
    day_first: Annotated[bool | None, typer.Option("--day-first/--month-first", help="The order in dates.")] = None
    decimal: Annotated[str | None, typer.Option(metavar="MARK", help="The decimal mark of the logs.")] = None
    encoding: Annotated[str | None, typer.Option(metavar="NAME", help="The text encoding of the logs.")] = None
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="The sheet to read of a workbook.")] = None
    tag: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The column of tags, in a log with a row per tag.")
    ] = None
    value: Annotated[str | None, typer.Option(metavar="COLUMN", help="The column of their values.")] = None
    period: Annotated[
        str | None, typer.Option(metavar="T", help="Sample this often, holding each value until the next.")
    ] = None

    def options(self, signals: Sequence[str]) -> Options:
        """For a model with these signals."""
        from bondgraph._io.log_options import Options, check_options

        given = asdict(self)
        for flag, form in ("column", "NAME=TAG"), ("unit", "NAME=UNIT"):
            given[f"{flag}s"] = named = dict(pairs(given.pop(flag), f"--{flag}", form))
            for name in named.keys() - set(signals):
                raise DataError(
                    f"--{flag} names '{name}', which is no sensor or input of the model. {nearest(name, signals)}"
                )
        check_options(**given)
        return Options(**given)
