"""Extract and initialise LoRA adapters from skeletons, and save them for stock PEFT."""

from ._checkpoints import load
from ._extract import extract
from ._factors import factors
from ._initialize import initialize
from ._report import LayerReport, Report
from ._saving import save

__all__ = ["LayerReport", "Report", "extract", "factors", "initialize", "load", "save"]
