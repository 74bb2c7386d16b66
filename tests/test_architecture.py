import ast
from pathlib import Path

import uqdesign as uq

PACKAGE = Path(uq.__file__).parent
TESTS = Path(__file__).parent
# From the bottom up.
LAYERS = ["_version", "errors", "support", "statistics", "tables", "uncertainty", "rules"]
LAYERS += ["responses", "model", "criteria", "solvers", "operation", "design", "surrogates"]
LAYERS += ["postoptimal", "report", "examples", "cli", "__main__", "__init__"]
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


def test_the_tests_mirror_the_layout():
    for path in TESTS.glob("*/**/test_*.py"):
        assert (*path.relative_to(TESTS).parts[:-1], "__init__") in SOURCES, path


def test_every_public_name_loads_and_is_documented():
    reference = (TESTS.parent / "docs" / "api.md").read_text("utf-8")
    for name in set(uq.__all__) - {"__version__"}:
        assert getattr(uq, name).__doc__ and f"`{name}" in reference, name
