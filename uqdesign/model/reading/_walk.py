"""One walk over Pyomo's expressions, which writes them into a graph.

Pyomo's own visitors walk a shared subexpression once for each use. This visits each node once,
and keeps its own stack, since models hold chains thousands deep.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import expr as nodes
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import NumericConstant

from uqdesign.model.expressions import Expression, Graph, Opaque, Term
from uqdesign.model.reading._external import ELEMENTARY
from uqdesign.model.reading._log_mean import quotient

# Makes the term for a Pyomo node, from the node and the terms of its arguments.
Writer = Callable[[Any, list[Any]], Term]

# The Pyomo nodes that are one operator of the graph, with the same arguments.
_PLAIN = {
    nodes.ProductExpression: "*",
    nodes.PowExpression: "**",
    nodes.NegationExpression: "negative",
    nodes.Expr_ifExpression: "if",
    nodes.EqualityExpression: "==",
}


class Walk:
    """Turns Pyomo expressions into terms. `leaf` says what a variable or a parameter becomes."""

    def __init__(self, graph: Graph, leaf: Callable[[Any], "Term | str"]) -> None:
        self._graph = graph
        self._leaf = leaf
        self._seen: dict[int, Any] = {}
        # Some nodes are made just for the caller. Were they freed, their ids would be reused.
        self._alive: list[Any] = []
        self._writers: dict[type, Writer] = {}
        self._opaque: dict[tuple[str, ...], Opaque] = {}

    def __call__(self, root: Any) -> Term:
        """Return the term for an expression, by a depth-first walk with an explicit stack."""
        seen = self._seen
        writers = self._writers
        self._alive.append(root)
        # A frame is a node, an iterator over its children, and the terms of those that are done.
        stack: list[tuple[Any, Iterator[Any], list[Any]]] = []
        node = None
        children = iter((root,))
        done: list[Any] = []
        while True:
            for child in children:
                if id(child) in seen:
                    done.append(seen[id(child)])
                elif type(child) in native_types or isinstance(child, np.generic):
                    done.append(child if isinstance(child, str) else float(child))
                elif child.is_expression_type():
                    stack.append((node, children, done))
                    node = child
                    children = iter(child.args)
                    done = []
                    break
                else:
                    done.append(child if _is_label(child) else self._leaf(child))
                    seen[id(child)] = done[-1]
            else:
                # All the children are done, so write the node and go back to its parent.
                if not stack:
                    return done[0]
                kind = type(node)
                if kind not in writers:
                    writers[kind] = self._writer_for(node)
                term = writers[kind](node, done)
                seen[id(node)] = term
                node, children, done = stack.pop()
                done.append(term)

    def _writer_for(self, example: Any) -> Writer:
        """Return the writer for every Pyomo node of the same type as this one."""
        graph = self._graph
        for kind, name in _PLAIN.items():
            if isinstance(example, kind):
                return lambda _, arguments: graph.apply(name, *arguments)
        if example.is_named_expression_type():
            return lambda _, arguments: arguments[0]
        if isinstance(example, nodes.SumExpression):
            return lambda _, arguments: graph.total(arguments)
        if isinstance(example, nodes.DivisionExpression):
            return lambda _, arguments: quotient(graph, *arguments)
        if isinstance(example, nodes.UnaryFunctionExpression):
            return lambda node, arguments: graph.apply(node.getname(), *arguments)
        if isinstance(example, MaxExpression | MinExpression):
            pairwise = functools.partial(graph.apply, example.getname())
            return lambda _, arguments: functools.reduce(pairwise, arguments)
        if isinstance(example, nodes.InequalityExpression | nodes.RangedExpression):
            return self._inequality
        return self._opaque_call

    def _inequality(self, node: Any, arguments: list[Term]) -> Term:
        """Return the term for a ≤ b or a ≤ b ≤ c, in which any link may be strict."""
        links = []
        for k, strict in enumerate(np.atleast_1d(node.strict)):
            relation = "<" if strict else "<="
            links.append(self._graph.apply(relation, arguments[k], arguments[k + 1]))
        return links[0] if len(links) == 1 else self._graph.apply("and", *links)

    def _opaque_call(self, node: Any, arguments: list[Any]) -> Term:
        """Return the term for a node that the graph has no operator for.

        An elementary external function is written out. Anything else is kept as a call back into
        Pyomo. Arguments that are not numeric, such as strings, stay in that call's template.
        """
        places = tuple(k for k, a in enumerate(arguments) if isinstance(a, Expression | float))
        labels = tuple(0 if k in places else argument for k, argument in enumerate(arguments))
        external = isinstance(node, nodes.ExternalFunctionExpression)
        # Pyomo keeps a library's name for the function, though privately.
        in_library = getattr(getattr(node, "_fcn", None), "_function", None)
        numeric = [arguments[k] for k in places]
        write = ELEMENTARY.get((in_library, len(places)))
        if write is not None:
            return write(self._graph, *numeric)
        name = node.getname(fully_qualified=True) if external else type(node).__name__
        key = (name, *map(str, labels))
        if key not in self._opaque:
            description = f"the external function {node.getname()!r}" if external else f"a {name}"
            template = node.create_node_with_local_data(labels)
            self._opaque[key] = Opaque(description, template, places)
        return self._graph.call(self._opaque[key], numeric)


def _is_label(leaf: Any) -> bool:
    """Whether it is the id of an external function, or a string among its arguments."""
    special = isinstance(leaf, NumericConstant) and type(leaf) is not NumericConstant
    return special or not (leaf.is_numeric_type() or leaf.is_variable_type())
