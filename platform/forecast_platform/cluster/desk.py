"""The actor through which workers talk to the driver. It imports neither torch nor Ray's libraries."""

import asyncio
from contextlib import suppress
from itertools import count
from typing import Any

import ray

Question = tuple[int, str, tuple[Any, ...]]
"""A ticket, a topic and its arguments."""


class Desk:
    def __init__(self) -> None:
        self._tickets = count()
        self._questions: list[Question] = []
        self._answers: dict[int, asyncio.Future[Any]] = {}
        self._arrived = asyncio.Event()
        self._demand = 0

    async def ask(self, topic: str, *args: Any) -> Any:
        """For workers: wait for the driver's answer."""
        ticket = next(self._tickets)
        answer = self._answers[ticket] = asyncio.get_running_loop().create_future()
        self._questions.append((ticket, topic, args))
        self._arrived.set()
        return await answer

    async def demand(self) -> int:
        """How many workers the driver has a use for."""
        return self._demand

    async def exchange(self, answers: dict[int, Any], demand: int, patience: float) -> list[Question]:
        """For the driver: pass on its answers, and wait a while for new questions."""
        self._demand = demand
        for ticket, answer in answers.items():
            self._answers.pop(ticket).set_result(answer)
        with suppress(TimeoutError):
            await asyncio.wait_for(self._arrived.wait(), patience)
        self._arrived.clear()
        questions, self._questions = self._questions, []
        return questions


def beside_driver() -> dict[str, Any]:
    """Ray's options for a helper that takes no slot and shares the fate of the driver's machine."""
    return {"num_cpus": 0, "label_selector": {"ray.io/node-id": ray.get_runtime_context().get_node_id()}}
