"""From the MODEL argument to a compiled system."""

from __future__ import annotations

import contextlib
import importlib
import sys
import traceback
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import bondgraph as bg
from bondgraph import models
from bondgraph._errors import Error, ModelError, listing, nearest


def bundled(name: str) -> Any:
    if name not in models.__all__:
        raise ModelError(f"There is no bundled model '{name}'. {nearest(name, models.__all__)}")
    return importlib.import_module(f"bondgraph.models.{name}")


def bundled_system(name: str, variant: str | None = None) -> bg.System:
    """The default model of that name, or the variant that its demo shows."""
    module = bundled(name)
    if variant and variant != module.DEMO.variant:
        raise ModelError(
            f"'{name}' has no variant '{variant}'. {nearest(variant, filter(None, [module.DEMO.variant]))}"
        )
    system: bg.System = getattr(module, variant or "build")().compile()
    return system


def load_system(argument: str) -> bg.System:
    """`file.py:name` names a model or a function that returns one. Without a name it is `build`, or the only model."""
    file, colon, name = argument.rpartition(":")
    if not colon or not file.lower().endswith(".py"):
        file, name = argument, ""
    if not file.lower().endswith(".py"):
        if (bundle := argument.partition(":"))[0] in models.__all__:
            return bundled_system(bundle[0], bundle[2])
        if Path(file).exists():
            raise ModelError(f"{file} is not a Python file. MODEL is a bundled model's name or file.py[:name].")
        return bundled_system(file)
    path = Path(file).expanduser()
    try:
        source = path.read_bytes()
    except OSError as error:
        raise ModelError(f"Cannot read {file}: {error.strerror}.") from None
    with _running(path):
        module = sys.modules["bondgraph_model"] = types.ModuleType("bondgraph_model")
        module.__file__ = str(path)
        exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
        found = _pick(vars(module), name, file)
        model = found() if callable(found) else found
        if not isinstance(model, bg.Model | bg.System):
            raise ModelError(f"'{name or 'build'}' in {file} must be a Model or return one, but gives {model!r:.60}.")
        return model.compile() if isinstance(model, bg.Model) else model


def _pick(names: dict[str, Any], name: str, file: str) -> Any:
    whole = {key: value for key, value in names.items() if isinstance(value, bg.Model) and not value._added}
    if name and name not in names:
        choices = [key for key, value in names.items() if isinstance(value, bg.Model | types.FunctionType)]
        raise ModelError(f"{file} has no '{name}'. {nearest(name, choices)}")
    if name or (callable(names.get("build")) and (names["build"].__module__ == names["__name__"] or not whole)):
        return names[name or "build"]
    if len(set(whole.values())) != 1:
        found = f"several models: {listing(whole)}" if whole else "no Model and no build() function"
        raise ModelError(f"{file} has {found}. Name one as {file}:NAME.")
    return next(iter(whole.values()))


@contextlib.contextmanager
def _running(path: Path) -> Iterator[None]:
    """Run the user's code as a script would run, with its prints kept out of the result and its errors on one line."""
    sys.path.insert(0, str(path.parent.resolve()))
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        line = error.lineno if isinstance(error, SyntaxError) else lines[-1] if lines else None
        where = f"{path}, line {line}" if line else str(path)
        if isinstance(error, Error):
            error.args = (f"{error} ({where})" if line else str(error),)
            raise
        raise ModelError(f"{where}: {type(error).__name__}: {getattr(error, 'msg', error)}") from None
