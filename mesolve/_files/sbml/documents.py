"""Text to a libsbml document, with no other file opened and no way to crash its C++."""

import re
import subprocess
import sys
import warnings
from typing import Any
from xml.parsers import expat

from mesolve._support.errors import ModelError

MAX_CHARACTERS = 10_000_000
MAX_NESTING = 200  # libsbml recurses once for each level of XML,
MAX_FORMULA = 4000  # and once for each term of a sum, so the elements of one <math> are counted
MAX_SECONDS = 30  # for Antimony, whose submodels can double a model with each line

_REFUSED = 3  # the exit status that goes with a message of Antimony's
_CONVERT = f"""
import sys, antimony
read = antimony.loadAntimonyString(sys.stdin.buffer.read().decode()) >= 0
sbml = read and antimony.getSBMLString(antimony.getMainModuleName())
try:
    sys.stdout.buffer.write((sbml or antimony.getLastError()).encode())
except UnicodeDecodeError as error:  # its message quotes one byte of a letter that is not ASCII
    sys.stdout.buffer.write(error.object)
sys.exit(0 if sbml else {_REFUSED})
"""


def libsbml() -> Any:
    """The module, imported on first use."""
    with warnings.catch_warnings():
        # SWIG warns while it loads, and crashes if warnings are errors.
        warnings.simplefilter("ignore", DeprecationWarning)
        import libsbml
    return libsbml


def read_document(text: str) -> Any:
    """The document, which must outlive every use of its parts."""
    _check_size(text)
    # The text is already decoded, so the encoding that it declares no longer holds.
    text = '<?xml version="1.0" encoding="UTF-8"?>' + re.sub(r"^\s*<\?xml\s[^>]*>", "", text)
    _screen(text)
    document = libsbml().readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            message = " ".join(error.getMessage().split())
            raise ModelError(f"line {error.getLine()} is not valid SBML: {message:.600}")
    if document.getLevel() not in (2, 3):
        raise ModelError(f"SBML Level {document.getLevel()} is not read; convert it to Level 3")
    if document.getModel() is None:
        raise ModelError("the file holds no <model>")
    return document


def from_antimony(text: str) -> str:
    """The same model as SBML. Antimony runs in its own process, since it checks no limits."""
    _check_size(text)
    if found := re.search(r'^[ \t]*import[ \t]*".*', text, re.MULTILINE | re.IGNORECASE):
        raise ModelError(f"{found[0].strip():.80} would open another file; paste its text in")
    # Anywhere else the keyword is spoilt, which harms no comment and fails any statement.
    text = re.sub(r"\bimport\b", "import-", text, flags=re.IGNORECASE | re.ASCII)
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-c", _CONVERT],
            input=f"{text}\n".encode(),
            capture_output=True,
            timeout=MAX_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise ModelError(f"Antimony did not read it within the limit of {MAX_SECONDS} s") from None
    output = done.stdout.decode(errors="replace")
    if done.returncode == _REFUSED:
        raise ModelError(f"it is not valid Antimony: {' '.join(output.split()):.600}")
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip()[-200:] or "it may be nested too deeply"
        raise ModelError(f"Antimony stopped with status {done.returncode}: {cause}")
    return output


def _check_size(text: str) -> None:
    if len(text) > MAX_CHARACTERS:
        raise ModelError(f"it has {len(text):,} characters, and the limit is {MAX_CHARACTERS:,}")


def _screen(text: str) -> None:
    """Refuse what libsbml must not see. Python's expat does not recurse, and opens nothing."""
    parser = expat.ParserCreate(namespace_separator=" ")
    path: list[str] = []
    formula = 0

    def refuse(cause: str) -> None:
        raise ModelError(f"line {parser.CurrentLineNumber}: {cause}")

    def enter(name: str, attributes: dict[str, str]) -> None:
        nonlocal formula
        path.append(name.rpartition(" ")[2])
        formula = formula + 1 if "math" in path[:-1] else 0
        if len(path) > MAX_NESTING:
            refuse(f"it is nested more than {MAX_NESTING} deep")
        if formula > MAX_FORMULA:
            refuse(f"a formula has more than {MAX_FORMULA} elements")
        if len(path) > 1:
            return
        if path != ["sbml"]:
            refuse(f"it begins with <{path[0]:.80}>, not <sbml>")
        for key, value in attributes.items():
            if key.endswith(" required") and value.strip() in ("true", "1"):
                refuse(f"it requires the package {key.split()[0]}; only core SBML is read")

    parser.StartElementHandler = enter
    parser.EndElementHandler = lambda _: path.pop()
    parser.StartDoctypeDeclHandler = lambda *_: refuse("a DOCTYPE can name other files; remove it")
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise ModelError(f"line {error.lineno} is not valid XML: {cause}") from None
