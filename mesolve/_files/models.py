"""Models from TOML files, or from any other named values."""

import dataclasses
import tomllib
from collections.abc import Mapping, Sequence
from typing import Any

from mesolve._files import sbml
from mesolve._files.text import FilePath, read_text
from mesolve._models.model import Model
from mesolve._models.polymer import Polymer, TwoSpeciesPolymer
from mesolve._pools.pool import Pool
from mesolve._support.checks import finite, known, whole
from mesolve._support.errors import ModelError

FORMAT = 1
AnyModel = Polymer | TwoSpeciesPolymer | Model | Pool
_CLASSES: dict[str, type[AnyModel]] = {
    "model": Model,
    "polymer": Polymer,
    "two-species": TwoSpeciesPolymer,
    "pool": Pool,
}
_TUNING = ("total", "polymerized")


def load(path: FilePath) -> AnyModel:
    r"""Read a model from a file in TOML, SBML or Antimony.

    A TOML file has ``format = 1``, a ``kind`` ("model", "polymer", "two-species", "pool" or
    "matrix"), and that model's fields as keys. SBML and Antimony give a `Model`, and need the
    extra ``sbml``.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "polymer.toml")
    ...     _ = path.write_text('format = 1\nkind = "polymer"\ngrowth = 1\nhydrolysis = 1.1')
    ...     ms.load(path).hydrolysis
    1.1
    """
    text = read_text(path)
    try:
        if language := sbml.language(path, text):
            return sbml.read(text, language)
        fields = tomllib.loads(text)
        if "format" not in fields:
            raise ModelError(f"the key 'format' is missing; begin the file with format = {FORMAT}")
        if whole("format", version := fields.pop("format"), 1) > FORMAT:
            raise ModelError(f"format = {version} needs a newer mesolve; this one reads {FORMAT}")
        return build(fields.pop("kind", None), fields)
    except RecursionError:
        raise ModelError(f"{path}: it is nested too deeply") from None
    except ValueError as error:  # TOML's errors name the line, and ours the key
        raise ModelError(f"{path}: {error}") from None


def build(kind: object, fields: Mapping[str, Any]) -> AnyModel:
    """The model with these fields. Without a kind, they tell which it is."""
    if kind is None:
        marks = {
            "model": {"jumps", "parameters"},
            "matrix": {"rates", "entries"},
            "two-species": {"gdp_growth", "gdp_unbinding"},
            "pool": {"binding", "nucleation", *_TUNING},
        }
        kind = next((name for name, keys in marks.items() if keys & fields.keys()), "polymer")
    known("kind", kind, [*_CLASSES, "matrix"])
    fields = dict(fields)
    if kind == "matrix":
        return _matrix(fields)
    if kind == "pool" and fields.keys() & {"growth", "polymerized"}:
        required, optional = _keys(Polymer)
        _check_keys(fields, [*required, *_TUNING], optional, "a tuned pool")
        tuning = {name: fields.pop(name) for name in _TUNING}
        return Pool.tuned(Polymer(**fields), **tuning)
    constructor = _CLASSES[str(kind)]
    _check_keys(fields, *_keys(constructor), f"a {kind}")
    if kind == "model":
        jumps = _tables(fields, "jumps", ["change", "rate"], ["draws"])
        fields["jumps"] = [(jump["change"], jump["rate"], jump.get("draws", {})) for jump in jumps]
        events = _tables(fields, "events", ["when", "set"], ["at_start"])
        fields["events"] = [(e["when"], e["set"], e.get("at_start", True)) for e in events]
    return constructor(**fields)


def _tables(
    fields: Mapping[str, Any], key: str, required: Sequence[str], optional: Sequence[str]
) -> list[dict[str, Any]]:
    if not isinstance(tables := fields.get(key, []), list):
        raise ModelError(f"{key} must be a list of tables; begin each with [[{key}]]")
    for number, table in enumerate(tables, 1):
        _check_keys(table, required, optional, f"{key[:-1]} {number}")
    return tables


def _matrix(fields: dict[str, Any]) -> Model:
    from scipy.sparse import coo_array

    form = "entries" if "entries" in fields else "rates"
    _check_keys(fields, [form], ["start", "until"], "a matrix")
    rates = fields.pop(form)
    if form == "entries":
        if not (rates and isinstance(rates, list)):
            raise ModelError(f"entries must be a list of [from, to, rate], not {rates!r:.80}")
        rows, columns, values = zip(*map(_entry, rates), strict=True)
        size = max(*rows, *columns) + 1
        if size > 1000 * len(values) + 10**6:
            raise ModelError(f"entries name the state {size - 1}; number the states from 0 on")
        rates = coo_array((values, (rows, columns)), shape=(size, size))
    return Model.from_matrix(rates, **fields)


def _entry(entry: object) -> tuple[int, int, float]:
    if not (isinstance(entry, list) and len(entry) == 3):
        raise ModelError(f"each of entries must be [from, to, rate], not {entry!r:.80}")
    origin, to = (whole(f"a state in entries {entry}", state) for state in entry[:2])
    return origin, to, finite(f"the rate in entries {entry}", entry[2])


def _keys(constructor: type[AnyModel]) -> tuple[list[str], list[str]]:
    """The fields that are required, and the others."""
    missing, fields = dataclasses.MISSING, dataclasses.fields(constructor)
    required = [f.name for f in fields if f.default is missing and f.default_factory is missing]
    return required, [f.name for f in fields if f.name not in required]


def _check_keys(table: object, required: Sequence[str], optional: Sequence[str], what: str) -> None:
    if not isinstance(table, dict):
        raise ModelError(f"{what} must be a table with {' and '.join(required)}, not {table!r:.80}")
    for key in table:
        known("key", key, [*required, *optional], what)
    for key in required:
        if key not in table:
            raise ModelError(f"{what} needs {key!r}, which is missing")
