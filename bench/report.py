"""Taking turns, and printing the table."""

import statistics
from collections.abc import Callable, Mapping
from typing import TypeVar

T = TypeVar("T")

HEADER = "| Work | policy-keys | Compared with | Ratio |\n|---|--:|---|--:|"


def in_turn(runs: Mapping[str, Callable[[], T]], rounds: int) -> dict[str, list[T]]:
    """Makes each run once in every round, so that neighbours meet the same noise."""
    results = [{name: run() for name, run in runs.items()} for _ in range(rounds)]
    return {name: [each[name] for each in results] for name in runs}


def figure(values: list[float]) -> str:
    value = statistics.median(values)
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def alone(work: str, value: float) -> None:
    print(f"| {work} | {figure([value])} | | |", flush=True)


def compared(work: str, ours: list[float], against: str, theirs: list[float] | None) -> None:
    """Takes one figure for each round, and forms the ratio within the round."""
    if not theirs:
        print(f"| {work} | {figure(ours)} | {against}: not found | |", flush=True)
        return
    ratios = [mine / other for mine, other in zip(ours, theirs, strict=True)]
    spread = f" ({min(ratios):.2f} to {max(ratios):.2f})" if len(ratios) > 1 else ""
    ratio = f"{statistics.median(ratios):.2f}{spread}"
    print(f"| {work} | {figure(ours)} | {against}: {figure(theirs)} | {ratio} |", flush=True)
