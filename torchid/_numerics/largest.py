"""The largest entries of long rows."""

import torch
from torch import Tensor

_GROUP = 16
_MANY_KEYS = 1 << 15


def largest_keys(keys: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """``topk``, faster: the largest entries lie in the groups that have the largest maxima."""
    groups = keys.shape[1] // _GROUP
    if count == 1 or groups < 4 * count or keys.numel() < _MANY_KEYS:
        values, places = keys.max(1, True) if count == 1 else keys.topk(count)
        return values, places
    grouped = keys[:, : _GROUP * groups].unflatten(1, (_GROUP, groups))
    best = grouped.amax(1).topk(count, sorted=False).indices
    everyone = torch.arange(keys.shape[1], device=keys.device)
    members = (best[:, None] + everyone[: _GROUP * groups : groups, None]).flatten(1)
    members = torch.cat([members, everyone[_GROUP * groups :].expand(len(keys), -1)], dim=1)
    values, places = keys.gather(1, members).topk(count)
    return values, members.gather(1, places)
