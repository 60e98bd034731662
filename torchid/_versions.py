"""The refusal of a file whose format is later than this release."""

from collections.abc import Mapping
from typing import Any

from . import __version__


def too_new(path: object, version: object, fields: Mapping[str, Any]) -> ValueError:
    """A format that earlier releases cannot read names, under "needs", the first one that can."""
    needs = fields.get("needs")
    release = f"{str(needs)[:20]} or later" if needs else f"later than {__version__}"
    return ValueError(
        f"{path} has format version {version}, which torch-interpolative {__version__} cannot "
        f"read. Upgrade to a release {release}."
    )
