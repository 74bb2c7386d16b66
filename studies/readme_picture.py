"""Runs the README's example and draws its picture.

python studies/readme_picture.py
"""

import contextlib
import re
import tempfile
from pathlib import Path

import uqdesign as uq

ROOT = Path(__file__).parents[1]

if __name__ == "__main__":
    example: dict[str, uq.Calibration] = {}
    code = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[0]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec(code, example)
    figure = uq.plot(example["result"].validation, show="x")
    figure.savefig(ROOT / "docs" / "images" / "validation.png", dpi=110)
