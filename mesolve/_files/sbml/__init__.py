"""Models from SBML and Antimony. Whatever has no exact meaning as a `Model` is refused."""

import contextlib
import importlib.util
import re
import tomllib
from pathlib import Path

from mesolve._files.sbml.documents import from_antimony, read_document
from mesolve._files.sbml.translate import translate
from mesolve._files.text import FilePath
from mesolve._models.model import Model
from mesolve._support.errors import ModelError

_SUFFIXES = {".xml": "SBML", ".sbml": "SBML", ".ant": "Antimony", ".antimony": "Antimony"}


def language(path: FilePath, text: str) -> str | None:
    """Which of the two a file is in. None leaves it, and its faults, to the reader of TOML."""
    suffix = Path(path).suffix.lower()
    if suffix == ".toml":
        return None
    with contextlib.suppress(ValueError, RecursionError):
        if "format" in tomllib.loads(text):
            return None
    if re.match(r"\s*<", text):
        return "SBML"
    reacts = re.search("[-=]>", text) and not re.search(r"^format *=", text, re.MULTILINE)
    return _SUFFIXES.get(suffix) or ("Antimony" if reacts else None)


def read(text: str, language: str) -> Model:
    needed = ["libsbml", "antimony"] if language == "Antimony" else ["libsbml"]
    if not all(map(importlib.util.find_spec, needed)):
        raise ModelError(f"reading {language} needs an extra: pip install 'mesolve[sbml]'")
    document = read_document(from_antimony(text) if language == "Antimony" else text)
    return translate(document.getModel())
