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
    """The Jacobian of a program's terms, by reverse-mode differentiation of all of them at once.

    A *pair* is a term and a slot that it uses. The pair's slope is the derivative of that term with
    respect to that slot. A *link* carries a pair's slope on to one of the slot's arguments, times
    the operator's own derivative. A pair's slope is the sum over the links that arrive at it.

    The constructor works out once which links arrive where. An evaluation is then a few numpy calls
    for each step of the program.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        # By step, where −1 stands for the symbols: blocks of pairs, and the link to each pair.
        arriving: dict[int, list[tuple[Array, Array]]] = defaultdict(list)
        starts = np.array([program.symbol_slots.start, *(s.slots.start for s in program.steps)])
        self._links = 0

        def send(terms: Array, slots: Array) -> None:
            """Make a new link to each of these pairs, and file it under the step of its slot."""
            links = self._links + np.arange(len(slots))
            self._links += len(slots)
            # This numbers the symbols −1, and the constants, which are never received, −2.
            steps = np.searchsorted(starts, slots, side="right") - 2
            order = np.argsort(steps, kind="stable")
            changes = np.flatnonzero(np.diff(steps[order])) + 1
            for group in np.split(order, changes):
                if len(group):
                    pairs = terms[group] * program.size + slots[group]
                    arriving[int(steps[group[0]])].append((pairs, links[group]))

        def receive(step: int) -> tuple[Array, Array, Array, Array]:
            """Return the terms and slots of a step's pairs, their links, and each one's first."""
            nothing = np.empty(0, int)
            blocks = arriving.pop(step, [(nothing, nothing)])
            pairs = np.concatenate([block_pairs for block_pairs, _ in blocks])
            links = np.concatenate([block_links for _, block_links in blocks])
            order = np.argsort(pairs, kind="stable")
            distinct, firsts = np.unique(pairs[order], return_index=True)
            terms, slots = np.divmod(distinct, max(program.size, 1))
            return terms, slots, links[order], firsts

        send(np.arange(len(program.roots)), program.roots)
        self._sweep = []
        for number, step in reversed(list(enumerate(program.steps))):
            terms, slots, links, firsts = receive(number)
            arguments = step.arguments[:, slots - step.slots.start]
            self._sweep.append((step.operator, arguments, links, firsts, self._links))
            send(np.tile(terms, len(arguments)), arguments.ravel())
        # The pairs of a term and a symbol are the entries of the Jacobian.
        self._terms, slots, self._symbol_links, self._symbol_firsts = receive(-1)
        self._symbols = slots - program.symbol_slots.start

    @classmethod
    def of(cls, graph: Graph, terms: Sequence[Term]) -> "Slopes":
        program = Program.of(graph, terms)
        return graph.keep((cls, program), lambda: cls(program))

    def pattern(self, names: Sequence[str]) -> sparse.csr_array:
        """Return a sparse matrix with an entry wherever a term uses one of these symbols."""
        return self._matrix(np.ones(len(self._terms), bool), names)

    def __call__(self, values: Mapping[str, Any], names: Sequence[str]) -> sparse.csr_array:
        """The Jacobian in these symbols at one point. It has the entries of `pattern`."""
        return self._matrix(self._entries(values, 1)[:, 0], names)

    def at_points(self, values: Mapping[str, Any], names: Collection[str], points: int) -> Array:
        """Return the Jacobian's entries, in the order of `pattern`, with one column per point."""
        wanted = np.array([name in names for name in self._program.symbols], bool)[self._symbols]
        result = np.empty((int(wanted.sum()), points))
        for columns, given in self._program.in_blocks(values, points, self._links):
            result[:, columns] = self._entries(given, columns.stop - columns.start)[wanted]
        return result

    def _entries(self, values: Mapping[str, Any], points: int) -> Array:
        """Return the slope of each pair of a term and a symbol, with one column per point."""
        work = self._program.slots(values, points)
        # What each link carries. The links to the terms themselves keep this 1.
        passed = np.ones((self._links, points))

        def gathered(links: Array, firsts: Array) -> Array:
            """Return the sum over each pair's links."""
            if len(links) == len(firsts):
                return passed[links]
            return np.add.reduceat(passed[links], firsts)

        with np.errstate(all="ignore"):
            for operator, arguments, links, firsts, first in self._sweep:
                count = arguments.shape[1]
                slopes = gathered(links, firsts)
                for k, local in enumerate(operator.slopes(*work[arguments])):
                    # A branch that is not taken may hold a NaN.
                    onward = np.where(slopes == 0, 0.0, slopes * local)
                    passed[first + k * count : first + (k + 1) * count] = onward
            return gathered(self._symbol_links, self._symbol_firsts)

    def _matrix(self, entries: Array, names: Sequence[str]) -> sparse.csr_array:
        """Return these entries as a matrix with a column for each of the named symbols."""
        position = {name: j for j, name in enumerate(names)}
        column_of_symbol = np.array([position.get(name, -1) for name in self._program.symbols], int)
        columns = column_of_symbol[self._symbols]
        height = len(self._program.roots)
        wanted = columns >= 0
        starts = np.searchsorted(self._terms[wanted], np.arange(height + 1))
        return sparse.csr_array((entries[wanted], columns[wanted], starts), (height, len(names)))
