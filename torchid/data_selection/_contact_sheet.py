"""Each chosen image, beside a few of the images that it stands for."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from .._data.corpus import Corpus
from .._data.records.forms import Needs, Picture
from .._data.records.reading import Records
from .._modeling.media import load_image

_MOST_GROUPS = 60
_OTHERS = 4
_SIDE = 64
_GAP = 8
_CELL = _SIDE + _GAP


def draw_contact_sheet(data: Any, indices: Tensor, assignments: Tensor, axes: Any) -> Any:
    """Of many, it shows those that stand for the most rows."""
    from matplotlib.patches import Rectangle
    from PIL import ImageOps

    sizes = assignments[assignments >= 0].bincount(minlength=len(indices))
    shown = sizes.argsort(descending=True, stable=True)[:_MOST_GROUPS].tolist()
    groups = [_group(int(indices[place]), assignments == place) for place in shown]
    corpus = Corpus.open(data)
    records = Records(corpus.rows, Needs(("image",), extras=False), corpus.column)
    rows = dict(corpus.rows.rows_at({row for group in groups for row in group}))
    across = math.ceil(math.sqrt(len(groups) / (_OTHERS + 2)))
    shape = (math.ceil(len(groups) / across) * _CELL, (across * (_OTHERS + 2) - 1) * _CELL, 3)
    sheet = np.full(shape, 255, np.uint8)
    for number, group in enumerate(groups):
        top = number // across * _CELL + _GAP // 2
        left = number % across * (_OTHERS + 2) * _CELL + _GAP // 2
        for place, row in enumerate(group):
            record = records.read(rows[row])
            if not isinstance(record, Picture):
                raise ValueError(f"{record.place} is no image. Use plot for other rows.")
            small = ImageOps.pad(load_image(record.source), (_SIDE, _SIDE), color="white")
            start = left + place * _CELL
            sheet[top : top + _SIDE, start : start + _SIDE] = np.asarray(small)
        axes.add_patch(Rectangle((left - 2, top - 2), _SIDE + 3, _SIDE + 3, fill=False, color="C3"))
    axes.imshow(sheet)
    axes.set_axis_off()
    axes.set_title(
        f"{len(groups)} of {len(indices)} chosen images (framed), and what they stand for"
    )
    return axes


def _group(chosen: int, is_member: Tensor) -> list[int]:
    others = [row for row in is_member.nonzero()[:, 0].tolist() if row != chosen]
    return [chosen, *others[:: max(len(others) // _OTHERS, 1)][:_OTHERS]]
