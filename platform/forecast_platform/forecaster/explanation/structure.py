"""What networks learnt that can be read from their weights: TreeDRNet's covariates, and CATN's tree."""

from collections.abc import Iterator
from typing import TypeVar

import pandas as pd
import torch

from forecast_platform.forecaster.explanation.covariates import covariates_of
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.members.network_bag import NetworkBag
from forecast_platform.models.catn import Catn
from forecast_platform.models.network import Network
from forecast_platform.models.treedrnet import TreeDRNet

_Network = TypeVar("_Network", bound=Network)


@torch.no_grad()
def covariate_weights_table(fitted: Fitted) -> pd.DataFrame:
    """For each TreeDRNet and input column, the mean over the replicas."""
    columns = [name for one in covariates_of(fitted.encoding, fitted.task) for name in one.columns]
    rows = []
    for label, replicas in _networks(fitted, TreeDRNet):
        weights = torch.stack([network.covariate_weights() for network in replicas]).mean(0).tolist()
        if weights:
            rows += [(label, column, weight) for column, weight in zip(columns, weights, strict=True)]
    return pd.DataFrame(rows, columns=["member", "covariate", "weight"]).astype({"weight": "float32"})


def tree_table(fitted: Fitted) -> pd.DataFrame:
    """For each CATN, a row for each node, numbered as SciPy does: the series, and then the merges."""
    ids, rows = fitted.history.ids, []
    for label, replicas in _networks(fitted, Catn):
        # The tree follows from the training part alone, so the replicas agree on it.
        if merges := replicas[0].merges():
            parents = {child: node for node, merge in enumerate(merges, len(ids)) for child in merge[:2]}
            nodes = [*((name, 0.0) for name in ids), *((None, height) for *_, height in merges)]
            rows += [(label, node, parents.get(node), *about) for node, about in enumerate(nodes)]
    table = pd.DataFrame(rows, columns=["member", "node", "parent", "unique_id", "height"])
    return table.astype({"node": "int64", "parent": "Int64", "height": "float32"})


def _networks(fitted: Fitted, kind: type[_Network]) -> Iterator[tuple[str, list[_Network]]]:
    for label, bag in zip(fitted.blend.labels, fitted.blend.bags, strict=True):
        models = bag.member.models if isinstance(bag.member, NetworkBag) else ()
        if replicas := [model.network for model in models if isinstance(model.network, kind)]:
            yield label, replicas
