import ast
import subprocess
import sys
from pathlib import Path

import torchshp

ROOT = Path(torchshp.__file__).parent
LAYERS = [
    {"numerics", "files", "alerts", "findings"},
    {"kernels", "trends", "data", "space", "problems", "workers"},
    {"inference"},
    {"models"},
    {"validation", "design", "analysis", "studies", "screening", "tables", "exporting"},
    {"plots"},
    {"report"},
    {"cli", "integrations"},
]
LEVEL = {room: level for level, rooms in enumerate(LAYERS) for room in rooms}


CORE = ["problem", "solvers", "likelihood", "fit", "predict"]


def imported_names(nodes, path):
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import, which this test cannot follow"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name for name in names if name.startswith("torchshp."))


def imported_rooms(path):
    for name in imported_names(ast.walk(ast.parse(path.read_text())), path):
        room = name.split(".")[1]
        if room not in ("__version__", "legacy"):
            yield torchshp._HOMES.get(room, room).split(".")[0]


def test_the_cores_imports_follow_the_data():
    for position, room in enumerate(CORE):
        for path in (ROOT / "inference" / room).glob("*.py"):
            for name in imported_names(ast.walk(ast.parse(path.read_text())), path):
                if name.startswith("torchshp.inference."):
                    assert name.split(".")[2] in CORE[: position + 1], f"{path} imports {name}"


def test_imports_point_down():
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py", ROOT / "legacy.py"}:
        own = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for room in imported_rooms(path):
            assert LEVEL[room] <= LEVEL[own], f"{path} imports {room}"
            assert not (LEVEL[own] > LEVEL["models"] and room == "inference"), f"{path} goes behind the models"


def test_every_exported_name_loads():
    for name in dir(torchshp):
        assert getattr(torchshp, name) is not None


def test_importing_the_package_does_not_import_torch():
    code = "import sys, torchshp; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT.parent).returncode == 0
