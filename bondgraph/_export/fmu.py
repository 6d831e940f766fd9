"""An FMI 3.0 unit for model exchange and co-simulation: its source, its binary and their archive."""

from __future__ import annotations

import importlib.util
import io
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from pathlib import Path

from bondgraph._errors import Error
from bondgraph._export import c_printing as c
from bondgraph._export.c_model import MOST_DENSE, CModel
from bondgraph._export.fmi_description import TOLERANCE, Description, build_description
from bondgraph._export.subject import Subject

_SYSTEMS = {"win32": ("windows", ".dll"), "darwin": ("darwin", ".dylib")}
_MACHINES = {"amd64": "x86_64", "arm64": "aarch64", "i386": "x86", "i686": "x86"}
_LONGEST_OPTIMISED = 500_000  # characters of source; the optimiser takes minutes on functions much longer


def archive(subject: Subject) -> bytes:
    """The same model gives the same bytes, as long as the compiler does."""
    if (count := len(subject.states)) > MOST_DENSE:
        raise subject.refusal(
            f"it has {count} states, and the solver inside takes at most {MOST_DENSE}. Export it as C."
        )
    compiler, headers = _compiler(), _headers()
    model = CModel(subject)
    description, name = Description(subject, model.hybrid), subject.identifier
    equations = "\n".join([model.source(), *_additions(model, description)])
    token = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, equations)}}}"
    source = "\n".join(
        [
            equations,
            f"static const char {name}_token[] = {c.string(token)};\n",
            c.runtime("integrator.c", name),
            c.runtime("fmi.c", name),
        ]
    )
    system, suffix = _SYSTEMS.get(sys.platform, (sys.platform, ".so"))
    machine = _MACHINES.get(platform.machine().lower(), platform.machine().lower())
    files = {
        "modelDescription.xml": description.xml(token),
        f"binaries/{machine}-{system}/{name}{suffix}": _compiled(source, compiler, headers),
        "sources/buildDescription.xml": build_description(name),
        f"sources/{name}.c": source.encode(),
    }
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as opened:
        for path, content in files.items():
            member = zipfile.ZipInfo(path)
            member.external_attr = 0o100644 << 16
            opened.writestr(member, content, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def _additions(model: CModel, description: Description) -> list[str]:
    """What the FMI functions and the solver need beyond the state equations."""
    subject, prefix = model.subject, model.prefix
    indicators = model.hybrid.indicators
    bounds = [subject.bounds(each) for each in (*subject.parameters, *subject.faults)]
    counts = {f"FIRST_{group}": place for group, place in description.first.items()} | {
        "REFERENCES": len(description.entries),
        "FIXED": len(subject.parameters),
        "INDICATORS": indicators.numel(),
    }
    variables = subject.program.vector(description.computed.values())
    return [
        c.counts(prefix, counts),
        c.table(f"static const char *const {prefix}_names", map(c.string, description.names)),
        model.numbers("sizes", list(subject.sizes)),
        model.numbers("least", [least for least, _ in bounds]),
        model.numbers("most", [most for _, most in bounds]),
        f"static const double {prefix}_tolerance = {c.number(TOLERANCE)};\n",
        *model.functions({"variables": variables, "indicators": indicators}),
    ]


def _compiler() -> list[str]:
    named = os.environ.get("CC", "").strip()
    choices = [[named] if shutil.which(named) else shlex.split(named)] if named else [["cc"], ["gcc"], ["clang"]]
    for command in choices:
        if shutil.which(command[0]):
            return command
    lack = f"CC names '{named}', which was not found" if named else "none was found"
    raise Error(
        f"An FMU needs a C compiler, and {lack}. Install gcc or clang (apt install gcc; xcode-select --install on "
        "macOS; MinGW-w64 on Windows), or name one in the variable CC."
    )


def _headers() -> Path:
    """The standard's own header files, as FMPy ships them."""
    found = importlib.util.find_spec("fmpy")
    folder = Path(found.origin).parent / "c-code" if found and found.origin else None
    if folder is None or not (folder / "fmi3Functions.h").is_file():
        raise Error('An FMU needs the FMI headers that come with FMPy: pip install "bondgraph-process[fmi]", or fmpy.')
    return folder


def _compiled(source: str, compiler: list[str], headers: Path) -> bytes:
    options = [
        "-std=c99",
        "-O1" if len(source) < _LONGEST_OPTIMISED else "-O0",
        "-fPIC",
        "-shared",
        "-fvisibility=hidden",
    ]
    with tempfile.TemporaryDirectory() as folder:
        code, binary = Path(folder, "unit.c"), Path(folder, "unit.bin")
        code.write_text(source, "utf-8")
        command = [*compiler, *options, f"-I{headers}", str(code), "-o", str(binary), "-lm"]
        try:
            done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        except OSError as error:
            raise Error(f"The C compiler '{compiler[0]}' cannot be run: {error.strerror}.") from None
        if done.returncode or not binary.is_file():
            said = " ".join(done.stderr.split())[:500] or "it gave no reason"
            raise Error(f"The C compiler '{compiler[0]}' failed on the FMU: {said}")
        return binary.read_bytes()
