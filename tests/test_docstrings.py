"""Holds the docstrings of the public names to their signatures, and runs their examples."""

import dataclasses
import doctest
import inspect
import operator
import re

import pytest

import uqdesign as uq

NAMES = sorted(set(uq.__all__) - {"__version__"})
METHODS = [
    "GaussianProcess.fit",
    "GaussianProcess.from_runs",
    "GaussianProcess.predict",
    "GramCharlier.cdf",
    "GramCharlier.pdf",
    "PolynomialChaos.sobol_indices",
    "Rule.nodes",
    "Rule.points",
    "Scenarios.from_series",
    "Scenarios.reduced",
    "Simulator.import_runs",
    "Solution.gram_charlier",
    "Solution.operate",
    "Solution.response",
    "Solution.save",
    "Uncertainty.from_covariance",
    "Uncertainty.from_data",
    "Uncertainty.sample",
    "Validation.probability_below",
]
# The fields of results that only the rest of uqdesign reads.
INTERNAL = {
    "FailureProbability": {"event", "inputs", "failures"},
    "RuleComparison": {"resolution"},
    "Solution": {"task", "record", "operating_policy", "operated"},
    "Validation": {"examination"},
}


def docstring(name):
    return inspect.cleandoc(operator.attrgetter(name)(uq).__doc__)


def entries(name, section):
    found = re.search(rf"^{section}:\n((?:    .*\n?)+)", docstring(name), re.MULTILINE)
    return re.findall(r"^    \**(\w+): \S", found[1], re.MULTILINE) if found else []


@pytest.mark.parametrize("name", NAMES + METHODS)
def test_each_parameter_and_result_is_documented(name):
    thing = operator.attrgetter(name)(uq)
    if inspect.isclass(thing) and entries(name, "Attributes") and not entries(name, "Args"):
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else []
        public = {field.name for field in fields if not field.name.startswith("_")}
        assert public - INTERNAL.get(name, set()) <= set(entries(name, "Attributes"))
        assert not fields or set(entries(name, "Attributes")) <= public
        return
    if inspect.isclass(thing) and issubclass(thing, Exception) and "__init__" not in vars(thing):
        assert not entries(name, "Args")
        return
    signature = inspect.signature(thing)
    assert entries(name, "Args") == [each for each in signature.parameters if each != "self"]
    returns = not inspect.isclass(thing) and signature.return_annotation is not None
    assert ("\nReturns:\n" in docstring(name)) == returns


@pytest.mark.parametrize("name", NAMES + [name for name in METHODS if ">>>" in docstring(name)])
def test_its_example_prints_what_it_shows(name):
    test = doctest.DocTestParser().get_doctest(docstring(name), {}, name, None, 0)
    report = []
    result = doctest.DocTestRunner().run(test, out=report.append)
    assert result.attempted > 1 and not result.failed, "".join(report)
