"""Extract and initialise LoRA adapters from skeletons, and save them for stock PEFT."""

from ._extraction.extract import extract
from ._extraction.verification import verify
from ._from_names import extract_to_folder, initialize_to_folder
from ._initialization.factors import factors
from ._initialization.initialize import initialize
from ._report import LayerReport, Report
from ._saving.export import save
from ._saving.loading import load

__all__ = [
    "LayerReport",
    "Report",
    "extract",
    "extract_to_folder",
    "factors",
    "initialize",
    "initialize_to_folder",
    "load",
    "save",
    "verify",
]
