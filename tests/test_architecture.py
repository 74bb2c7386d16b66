import ast
from pathlib import Path

import uqdesign as uq

PACKAGE = Path(uq.__file__).parent
# From the bottom up. The modules at the top of the package share the first layer.
LAYERS = ["statistics", "uncertainty", "rules", "responses", "formulation", "solvers"]
LAYERS += ["surrogates", "postoptimal", "report", "examples", "cli", "__main__", "__init__"]


def layer(name):
    return LAYERS.index(name) if name in LAYERS else -1


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down_the_layers():
    assert {p.parent.name for p in PACKAGE.glob("*/__init__.py")} <= set(LAYERS)
    upward = []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for package, _, inner in (name.partition(".") for name in imported_by(path)):
            target = inner.partition(".")[0]
            public = not target or target in uq.__all__
            # The examples use the public API, as a user would. Nothing else does.
            if package == "uqdesign" and (
                own != "examples" if public else layer(target) > layer(own)
            ):
                upward.append(f"{path.relative_to(PACKAGE)} imports uqdesign.{inner}")
    assert not upward


def test_every_public_name_loads_and_is_documented():
    reference = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    assert {name for names in uq._NAMES_BY_MODULE.values() for name in names} | {
        "__version__"
    } == set(uq.__all__)
    for name in set(uq.__all__) - {"__version__"}:
        assert getattr(uq, name).__doc__ and f"`{name}" in reference, name
