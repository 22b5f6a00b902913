"""What a person sees of a run: plain, flushed lines, and on a terminal a bar below them."""

import math
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Self

from stdask.job.run import Observer, Outcome
from stdask.job.setup import Setup
from stdask.parallel.executor import Executor
from stdask.parallel.layout import Layout
from stdask.scf.loop import Record

if TYPE_CHECKING:
    from rich.progress import Progress


class Report(Observer):
    def __init__(self) -> None:
        self._start = time.perf_counter()
        self._bar = _progress_bar() if sys.stdout.isatty() else None

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def started(self, setup: Setup, layout: Layout, executor: Executor) -> None:
        print_rows([*setup_rows(setup, layout), ("cores", str(executor.cores))])
        print(
            f"\niteration {'energy / Ha':>19} {'residual':>9} {'mu / Ha':>10} nodes  seconds",
            flush=True,
        )
        self._show("computing")

    def advanced(self, fraction: float) -> None:
        if self._bar:
            [task] = self._bar.tasks
            # An iteration may need a second pass to find the chemical potential.
            self._bar.update(task.id, completed=(task.completed + fraction) % 1.000001)

    def iterated(self, number: int, record: Record) -> None:
        print(
            f"{number:9d} {record.energy:19.8f} {record.residual:9.2e} {record.mu:10.6f} "
            f"{record.time_nodes:5d} {sum(record.seconds.values()):8.2f}",
            flush=True,
        )
        self._show("writing" if record.converged else f"iteration {number + 1}")

    def finished(self, outcome: Outcome, path: Path) -> None:
        record, seconds = outcome.records[-1], time.perf_counter() - self._start
        if outcome.converged:
            print(f"\nConverged in {len(outcome.records)} iterations and {seconds:.1f} s.")
        else:
            print(f"\nNot converged: {outcome.advice()}.")
        parts = [(f"  {name}", f"{value:.8f}") for name, value in record.energy_parts.items()]
        energies = [("energy", f"{record.energy:.8f}"), *parts, ("mu", f"{record.mu:.8f}")]
        width = max(len(value) for _, value in energies)
        print_rows(
            [
                *((name, f"{value:>{width}} Ha") for name, value in energies),
                (
                    "particles",
                    f"{record.particles:.10g}, of which {record.negative_charge:.2g} negative",
                ),
                ("result", str(path)),
            ]
        )

    def _show(self, activity: str) -> None:
        if self._bar:
            self._bar.reset(self._bar.task_ids[0], description=activity)


def setup_rows(setup: Setup, layout: Layout) -> list[tuple[str, str]]:
    grid, method, structure = setup.grid, setup.method, setup.structure
    boundary = "periodic" if grid.periodic else "open"
    lengths = " x ".join(f"{n * h:.2f}" for n, h in zip(grid.shape, grid.spacing, strict=True))
    description = [method.factorization.name]
    if method.gas.smearing:
        description.append(f"{method.gas.occupation} smearing {method.gas.smearing:g} Ha")
    if method.halo:
        halo = "no halo limit" if math.isinf(method.halo) else f"halo {method.halo:.1f} bohr"
        description += [halo, f"accuracy {method.accuracy:g}"]
    return [
        ("system", f"{structure.formula}, {setup.particles:.10g} electrons"),
        *([("", structure.note)] if structure.note else []),
        *((species.symbol, species.source) for species in setup.ions.species),
        ("cell", f"{lengths} bohr, {boundary}"),
        ("grid", f"{_times(grid.shape)} points, at most {grid.spacing.max():.3f} bohr apart"),
        ("chunks", f"{len(layout)} of {_times(layout.largest_chunk)}"),
        ("method", ", ".join([*description, f"xc {setup.settings.interaction.xc}"])),
    ]


def print_rows(rows: list[tuple[str, str]]) -> None:
    print("\n".join(f"{name:<12}{value}" for name, value in rows), flush=True)


def _times(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))


def _progress_bar() -> "Progress":
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    bar = Progress(
        "{task.description}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), transient=True
    )
    bar.add_task("reading", total=1.000001)
    return bar
