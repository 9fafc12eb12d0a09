import re
from pathlib import Path

import jaxdag

ROOT = Path(__file__).parents[1]


def test_the_examples_run_as_written():
    scope = {}
    for page in ["README.md", *sorted(ROOT.glob("docs/*.md"))]:
        for code in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
            exec(code, scope)
    assert scope["both"] > 0.9
    assert scope["post"].diagnostics.converged


def test_every_public_name_is_documented():
    public = {name for name in dir(jaxdag) if not name.startswith("_")}
    assert public == set(jaxdag.__all__)
    assert all(f"`{name}`" in (ROOT / "docs" / "usage.md").read_text() for name in public)
