"""The moving average that splits a trend from the rest."""

from torch import Tensor
from torch.nn import functional as F


def moving_average(x: Tensor, kernel: int) -> Tensor:
    """The centred mean of `kernel` steps, with the end values repeated. [..., T] to [..., T]."""
    steps = x.shape[-1]
    sums = F.pad(x.reshape(-1, 1, steps), (kernel // 2, (kernel - 1) // 2), mode="replicate")
    # Sums of 1, 2, 4, ... steps, one for each set bit of `kernel`, make up the window in few passes.
    total, start = x.new_zeros(()), 0
    for width in (1 << bit for bit in range(kernel.bit_length())):
        if width > 1:
            sums = sums[..., : -width // 2] + sums[..., width // 2 :]
        if kernel & width:
            total, start = total + sums[..., start : start + steps], start + width
    return (total / kernel).view(x.shape)
