"""Read what `evaluate` stored."""

import os

from jaxalloc._core.errors import InputError
from jaxalloc._io.files.decode import decode
from jaxalloc._io.files.stored_json import read_object, require_finite
from jaxalloc._results.trial import Evaluation

_REMEDY = "Give the file that `jaxalloc evaluate --out evaluation.json` wrote."


def read_evaluation(path: str | os.PathLike[str]) -> Evaluation:
    """A stored evaluation."""
    document = read_object(path, 1, _REMEDY)
    if isinstance(lift := document.get("lift"), dict) and lift.get("value") is None:
        del document["lift"]
    try:
        require_finite(document, "evaluation")
        return decode(Evaluation, document, "evaluation")
    except ValueError as error:
        raise InputError(f"{path}: {error}. {_REMEDY}") from None
