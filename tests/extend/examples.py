"""The classes of docs/extending.md, exactly as they are printed there."""

import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "extending.md"
BLOCKS = re.findall("```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)

scope = {"__name__": __name__}
for block in BLOCKS:
    if "\nclass " in block:
        exec(block, scope)
GPrior, Geometric, PairMoves = (scope[name] for name in ("GPrior", "Geometric", "PairMoves"))
