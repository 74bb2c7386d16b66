import ast
import re
from pathlib import Path

import uqdesign as uq
from uqdesign.criteria import Measure

PACKAGE = Path(uq.__file__).parent
TESTS = Path(__file__).parent
# From the bottom up.
LAYERS = ["_version", "errors", "support", "statistics", "tables", "uncertainty", "rules"]
LAYERS += ["responses", "model", "criteria", "solvers", "operation", "surrogates", "simulators"]
LAYERS += ["estimators", "problem", "methods", "postoptimal", "report", "examples", "cli"]
LAYERS += ["__main__", "__init__"]
SOURCES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def imports():
    """Each import within the package: the importer, the module and the name."""
    for source, tree in SOURCES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{source} has a relative import"
                found = [(node.module, alias.name) for alias in node.names]
            elif isinstance(node, ast.Import):
                found = [(alias.name, None) for alias in node.names]
            else:
                continue
            for module, name in found:
                top, *inner = module.split(".")
                if top == "uqdesign":
                    yield source, tuple(inner), name


def interface(package):
    (listed,) = [
        node for node in SOURCES[*package, "__init__"].body if isinstance(node, ast.Assign)
    ]
    return ast.literal_eval(listed.value)


def test_imports_point_down_the_layers():
    assert {source[0] for source in SOURCES} == set(LAYERS)
    for source, module, _ in imports():
        # The examples use the public API, as a user would. Nothing else does.
        assert (source[0] == "examples") == (not module), source
        assert not module or LAYERS.index(module[0]) <= LAYERS.index(source[0]), (source, module)


def test_solvers_know_no_criteria():
    assert not [s for s, module, _ in imports() if s[0] == "solvers" and module[0] == "criteria"]


def test_imports_go_through_a_packages_interface():
    for source, module, name in imports():
        if module and (*module, "__init__") in SOURCES:
            assert name in interface(module), f"{source} imports {name} from {module}"
        else:
            package = module[:-1]
            assert source[: len(package)] == package, f"{source} reaches into {module}"


def private_names(tree):
    """The private attributes and methods that a module defines."""
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.attr
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id


def test_private_attributes_stay_in_their_package():
    defined = {}
    for source, tree in SOURCES.items():
        defined.setdefault(source[:-1], set()).update(private_names(tree))
    ours = set().union(*defined.values())
    for source, tree in SOURCES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                inherited = ast.unparse(node.value) in ("self", "super()")
                local = node.attr in defined[source[:-1]] or node.attr not in ours
                assert inherited or local, f"{source} reads {ast.unparse(node)}"


def test_no_code_outside_criteria_names_a_kind_of_criterion_or_measure():
    found = [*descendants(uq.Criterion), *descendants(Measure)]
    kinds = {kind.__name__ for kind in found if kind.__module__.startswith("uqdesign")}
    assert {"MinQuantile", "Chance", "Flexible", "RiskAverse", "CVaR", "_ProbabilityLimit"} < kinds
    kinds -= {"Limit", "Loss"}
    for source, tree in SOURCES.items():
        named = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        assert source[0] == "criteria" or not named & kinds, source


def test_validation_and_the_estimators_see_a_policy_and_never_a_model():
    for source, module, name in imports():
        if source[0] == "estimators" or source[:2] == ("postoptimal", "validation"):
            assert module[0] not in ("model", "methods"), (source, module)
            assert name not in ("ModelPolicy", "Operator", "Relaxed"), (source, name)


def test_studies_and_calibration_solve_through_the_pipeline_alone():
    for source, module, name in imports():
        if source[0] == "postoptimal":
            assert module[0] != "solvers" or name == "Status", (source, name)
            assert module[0] != "methods" or module == ("methods",), (source, module)


def test_one_function_decides_optimality():
    """It builds `Unproven`, as does the code that reads it back from a file."""
    builders = {
        source
        for source, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Unproven"
    }
    assert builders == {("methods", "_finishing"), ("problem", "_record")}


def descendants(kind):
    for child in kind.__subclasses__():
        yield child
        yield from descendants(child)


def test_the_tests_mirror_the_layout():
    for path in TESTS.glob("*/**/test_*.py"):
        assert (*path.relative_to(TESTS).parts[:-1], "__init__") in SOURCES, path


def test_every_public_name_loads_and_is_documented():
    reference = (TESTS.parent / "docs" / "api.md").read_text("utf-8")
    for name in set(uq.__all__) - {"__version__"}:
        assert getattr(uq, name).__doc__ and f"`{name}" in reference, name
        assert f"::: uqdesign.{name}\n" in (TESTS.parent / "docs" / "reference.md").read_text(
            "utf-8"
        )
