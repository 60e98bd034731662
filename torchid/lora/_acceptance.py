"""When an extracted adapter is kept: its settings can be held, and it loads as it was fitted."""

from dataclasses import replace
from typing import Any

from .._modeling import hub
from ._extraction.verification import effect_of_settings
from ._report import Report

# A loaded adapter may be this much further than the fit said, or by this share of the base's gap.
_FURTHER = 1.05
_NEGLIGIBLE = 0.01
_ROUNDING = 1e-6  # Of a divergence between float32 logits.


def check_settings(base: Any, reference: str) -> None:
    if hub.is_adapter(reference):
        return
    settings, share = effect_of_settings(base, reference)
    if share > _NEGLIGIBLE:
        raise ValueError(
            f"The reference has its own {', '.join(settings)}, which no adapter holds, and which "
            "changes its outputs. Save a copy of the base with the same settings, and name that."
        )


def as_loaded(fitted: Report, loaded: Report) -> Report:
    """The fit's report, with the figures of the adapter as it was loaded again."""
    before = loaded.divergence_before
    after = loaded.divergence_after
    assert before is not None
    assert after is not None
    expected = fitted.divergence_after
    if expected is None:
        fault = "no closer to the reference than the base is"
        is_faulty = before > 0 and not after < before
    else:
        fault = f"further from the reference than its fit, at {expected:.3g}"
        gap = min(before, fitted.divergence_before or before)
        is_faulty = not after <= _FURTHER * expected + max(_NEGLIGIBLE * gap, _ROUNDING)
    if is_faulty:
        causes = [
            name for name in loaded.left_out if name not in fitted.left_out
        ] or loaded.left_out
        cause = f" These still differ: {', '.join(causes[:5])}." if causes else ""
        raise ValueError(
            f"Loaded again, the adapter is {fault}: its divergence is {after:.3g}, and the base's "
            f"{before:.3g}.{cause} Nothing was written."
        )
    return replace(
        fitted,
        divergence_before=before,
        divergence_after=after,
        agreement_before=loaded.agreement_before,
        agreement_after=loaded.agreement_after,
        rows=loaded.rows,
        tokens=loaded.tokens,
    )
