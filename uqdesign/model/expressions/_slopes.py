"""First derivatives of a program's terms, by one sweep down from all of them together.

These serve the scaling and the structure of a model. They need no translation, take time in
proportion to the terms' length, and work through external functions. Solvers use CasADi's.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from uqdesign.model.expressions._graph import Graph, Term
from uqdesign.model.expressions._program import Program
from uqdesign.support import Array


class Slopes:
    """A pair is a term and a slot it uses. Links pass its slope on to the slot's arguments."""

    def __init__(self, program: Program) -> None:
        self._program = program
        # For each step and then the symbols: blocks of pairs, each with the first of its links.
        arriving: dict[int, list[tuple[Array, Array]]] = defaultdict(list)
        starts = np.array([program.symbol_slots.start, *(s.slots.start for s in program.steps)])
        self._links = 0

        def send(terms: Array, slots: Array) -> None:
            links = self._links + np.arange(len(slots))
            self._links += len(slots)
            steps = np.searchsorted(starts, slots, side="right") - 2
            order = np.argsort(steps, kind="stable")
            for group in np.split(order, np.flatnonzero(np.diff(steps[order])) + 1):
                if len(group):
                    pairs = terms[group] * program.size + slots[group]
                    arriving[int(steps[group[0]])].append((pairs, links[group]))

        def receive(step: int) -> tuple[Array, Array, Array, Array]:
            blocks = arriving.pop(step, [(np.empty(0, int),) * 2])
            pairs, links = map(np.concatenate, zip(*blocks, strict=True))
            order = np.argsort(pairs, kind="stable")
            distinct, firsts = np.unique(pairs[order], return_index=True)
            return *np.divmod(distinct, max(program.size, 1)), links[order], firsts

        send(np.arange(len(program.roots)), program.roots)
        self._sweep = []
        for number, step in reversed(list(enumerate(program.steps))):
            terms, slots, links, firsts = receive(number)
            arguments = step.arguments[:, slots - step.slots.start]
            self._sweep.append((step.operator, arguments, links, firsts, self._links))
            send(np.tile(terms, len(arguments)), arguments.ravel())
        self._terms, slots, *self._last = receive(-1)
        self._symbols = slots - program.symbol_slots.start

    @classmethod
    def of(cls, graph: Graph, terms: Sequence[Term]) -> "Slopes":
        program = Program.of(graph, terms)
        return graph.keep((cls, program), lambda: cls(program))

    def pattern(self, names: Sequence[str]) -> sparse.csr_array:
        """Which of these symbols, a column each, every term uses."""
        return self._matrix(np.ones(len(self._terms), bool), names)

    def __call__(self, values: Mapping[str, Any], names: Sequence[str]) -> sparse.csr_array:
        """The Jacobian in these symbols at one point. It has the entries of `pattern`."""
        return self._matrix(self._entries(values, 1)[:, 0], names)

    def at_points(self, values: Mapping[str, Any], names: Collection[str], points: int) -> Array:
        """The entries of `pattern`, a column a point."""
        wanted = np.array([name in names for name in self._program.symbols], bool)[self._symbols]
        result = np.empty((int(wanted.sum()), points))
        for columns, given in self._program.in_blocks(values, points, self._links):
            result[:, columns] = self._entries(given, columns.stop - columns.start)[wanted]
        return result

    def _entries(self, values: Mapping[str, Any], points: int) -> Array:
        work, passed = self._program.slots(values, points), np.ones((self._links, points))

        def gathered(links: Array, firsts: Array) -> Array:
            return (
                passed[links]
                if len(links) == len(firsts)
                else np.add.reduceat(passed[links], firsts)
            )

        with np.errstate(all="ignore"):
            for operator, arguments, links, firsts, first in self._sweep:
                count, slopes = arguments.shape[1], gathered(links, firsts)
                for k, local in enumerate(operator.slopes(*work[arguments])):
                    # A branch that is not taken may hold a NaN.
                    onward = np.where(slopes == 0, 0.0, slopes * local)
                    passed[first + k * count : first + (k + 1) * count] = onward
            return gathered(*self._last)

    def _matrix(self, entries: Array, names: Sequence[str]) -> sparse.csr_array:
        position = {name: j for j, name in enumerate(names)}
        columns = np.array([position.get(name, -1) for name in self._program.symbols], int)
        columns, height = columns[self._symbols], len(self._program.roots)
        wanted = columns >= 0
        starts = np.searchsorted(self._terms[wanted], np.arange(height + 1))
        return sparse.csr_array((entries[wanted], columns[wanted], starts), (height, len(names)))
