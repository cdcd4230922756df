"""The transformer blocks that PatchTST, iTransformer, Informer and Autoformer share.

Tokens are [M, T, D]: M sequences of T tokens of width D.
"""

import math
from collections.abc import Callable
from typing import Self

import torch
from pydantic import model_validator
from torch import Tensor, nn
from torch.nn import functional as F

from forecast_platform.models.layers.dropout import Dropout
from forecast_platform.models.settings import Count, Rate, Settings

Attend = Callable[[Tensor, Tensor, Tensor], Tensor]
"""Queries, keys and values, each [M, heads, T, D / heads], to one result a query."""


class TransformerSettings(Settings):
    hidden_size: Count = 32
    """The width of a token."""
    heads: Count = 4
    """Attention heads; they share `hidden_size` equally."""
    depth: Count = 2
    """Encoder layers."""
    expansion: Count = 2
    """The width of each feed-forward layer, as a multiple of `hidden_size`."""
    dropout: Rate = 0.1
    """Dropout on the embedding and on each residual branch."""

    @model_validator(mode="after")
    def _heads_divide_the_width(self) -> Self:
        if self.hidden_size % self.heads:
            raise ValueError(f"hidden_size ({self.hidden_size}) must be a multiple of heads ({self.heads})")
        return self


def with_neighbours(tokens: Tensor) -> Tensor:
    """[M, T, D] to [M, T, 3 D], on which a linear layer is a convolution of size 3."""
    padded = F.pad(tokens, (0, 0, 1, 1))
    return torch.cat([padded[:, :-2], tokens, padded[:, 2:]], -1)


class Attention(nn.Module):
    """Multi-head attention from tokens to a memory."""

    def __init__(
        self, width: int, heads: int, attend: Attend = F.scaled_dot_product_attention, bias: bool = True
    ) -> None:
        super().__init__()
        self.heads, self.attend = heads, attend
        self.query = nn.Linear(width, width, bias)
        self.key_value = nn.Linear(width, 2 * width, bias)
        self.output = nn.Linear(width, width, bias)

    def forward(self, tokens: Tensor, memory: Tensor) -> Tensor:
        parts = (self.query(tokens), *self.key_value(memory).chunk(2, -1))
        query, key, value = (part.unflatten(-1, (self.heads, -1)).transpose(1, 2) for part in parts)
        return self.output(self.attend(query, key, value).transpose(1, 2).flatten(2))


class ProbSparse(nn.Module):
    """Informer's attention: the few queries furthest from uniform attend, the rest take the mean value."""

    def __init__(self, factor: int, causal: bool = False) -> None:
        super().__init__()
        self.factor, self.causal = factor, causal

    def forward(self, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        length = query.shape[-2]
        count = self.factor * max(math.ceil(math.log(length)), 1)
        if count >= length:
            return F.scaled_dot_product_attention(query, key, value, is_causal=self.causal)
        steps = torch.arange(length, device=query.device)
        with torch.no_grad():
            scores = key.index_select(-2, self._sample(steps, count)) @ query.transpose(-1, -2)
            active = (scores.amax(-2) - scores.mean(-2)).topk(count, sorted=False).indices.unsqueeze(-1)
        if self.causal:
            visible, lazy = steps <= active, value.cumsum(-2) / (steps + 1).unsqueeze(-1)
        else:
            visible, lazy = None, value.mean(-2, keepdim=True).expand_as(value)
        rows = active.expand(-1, -1, -1, query.shape[-1])
        attended = F.scaled_dot_product_attention(query.gather(-2, rows), key, value, visible)
        return lazy.to(attended.dtype).scatter(-2, rows, attended)

    def _sample(self, steps: Tensor, count: int) -> Tensor:
        if self.training:
            return torch.rand(len(steps), device=steps.device).topk(count).indices
        # Golden-ratio strides spread the keys evenly without falling in step with a season.
        return (steps[:count] * 0.6180339887 % 1 * len(steps)).long()


class Block(nn.Module):
    """Self-attention, attention to a memory if `cross`, then a feed-forward layer; each added and normed."""

    def __init__(
        self,
        width: int,
        heads: int,
        expansion: int,
        dropout: float,
        *,
        attend: Attend = F.scaled_dot_product_attention,
        norm: Callable[[int], nn.Module] = nn.LayerNorm,
        cross: bool = False,
    ) -> None:
        super().__init__()
        self.attention = Attention(width, heads, attend)
        self.cross = Attention(width, heads) if cross else None
        self.feed_forward = nn.Sequential(
            nn.Linear(width, expansion * width), nn.GELU(), nn.Linear(expansion * width, width)
        )
        self.norms = nn.ModuleList(norm(width) for _ in range(2 + cross))
        self.dropout = Dropout(dropout)

    def forward(self, tokens: Tensor, memory: Tensor | None = None) -> Tensor:
        tokens = self.norms[0](tokens + self.dropout(self.attention(tokens, tokens)))
        if self.cross is not None:
            tokens = self.norms[1](tokens + self.dropout(self.cross(tokens, memory)))
        return self.norms[-1](tokens + self.dropout(self.feed_forward(tokens)))
