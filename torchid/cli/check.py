"""``torchid check``."""

from dataclasses import asdict

from . import console
from .options import AsJson, Device


def check(device: Device = "auto", as_json: AsJson = False) -> None:
    """Run each main job on your device and on the CPU, and compare the results."""
    with console.reporting():
        console.quiet_models()

        from ..evaluation import check_device

        report = check_device(device)
    console.show(str(report), {"format": "torchid-check", "version": 1} | asdict(report), as_json)
    if not report.passed:
        raise SystemExit(1)
