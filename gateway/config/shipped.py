"""The mappings that come with the gateway."""

from functools import cache
from pathlib import Path

from gateway.config.mapping import PointMap
from gateway.config.mapping_file import MappingFile
from gateway.config.problems import Report
from gateway.protocol.models import Model, find_model

_PACKAGE = Path(__file__).resolve().parents[1]
_CHECKOUT = _PACKAGE.parent
_IN_CHECKOUT = (_CHECKOUT / "pyproject.toml").is_file() and (_CHECKOUT / "mappings").is_dir()

FOLDER = _CHECKOUT / "mappings" if _IN_CHECKOUT else _PACKAGE / "_mappings"


def shipped_file(model: Model | None) -> Path:
    """Of a model, or with None of a line's own points."""
    if model is None:
        return FOLDER / "line.toml"
    heads = f"-{model.heads}" if _listed(model).sibling_codes else ""
    return FOLDER / f"{model.name.lower()}{heads}.toml"


def shipped_mapping(model: Model) -> PointMap:
    return _load(_listed(model))


def shipped_line_mapping() -> PointMap:
    return _load(None)


def _listed(model: Model) -> Model:
    """The model under its own code."""
    return find_model(model.name, model.heads)


@cache
def _load(model: Model | None) -> PointMap:
    report = Report()
    mapping = MappingFile(shipped_file(model), report).applied_to(model)
    report.finish()
    return mapping
