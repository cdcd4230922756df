"""Keep the autoscaler from ending a command's nodes while they wait for its next stage.

A node counts as idle only if none of its resources is reserved, so a placement group reserves a little of
its memory. That takes no process, and Ray removes it if the driver dies. A request to the autoscaler, by
`request_resources`, would outlive a killed driver, and replace those of other jobs.
"""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import ray
from ray.util import placement_group, remove_placement_group
from ray.util.placement_group import PlacementGroup

_PAUSE_SECONDS = 5.0
_BUNDLE = {"memory": float(2**20)}


@contextmanager
def nodes_held(resources: dict[str, float], most: int) -> Iterator[None]:
    """Hold up to `most` of the nodes that have a worker's `resources`, also those that come later.

    None is started for this, and one that is lost is not asked for again.
    """
    held: dict[str, PlacementGroup] = {}
    released = threading.Event()

    def update() -> None:
        nodes = [
            node["NodeID"]
            for node in ray.nodes()
            if node["Alive"] and all(node["Resources"].get(name, 0) >= n for name, n in resources.items())
        ]
        for node in held.keys() - nodes:
            remove_placement_group(held.pop(node))
        for node in [node for node in nodes if node not in held][: most - len(held)]:
            held[node] = placement_group([_BUNDLE], bundle_label_selector=[{"ray.io/node-id": node}])

    def hold() -> None:
        while True:
            with _errors_logged():
                update()
            if released.wait(_PAUSE_SECONDS):
                return

    thread = threading.Thread(target=hold, daemon=True)
    thread.start()
    try:
        yield
    finally:
        released.set()
        thread.join()
        with _errors_logged():
            for group in held.values():
                remove_placement_group(group)


@contextmanager
def _errors_logged() -> Iterator[None]:
    """A node that is not held costs only time."""
    try:
        yield
    except ray.exceptions.RayError:
        logging.getLogger("ray.platform").exception("The nodes could not be held or released.")
