"""The manual: its code runs, its links lead somewhere, and it covers every public name."""

import inspect
import re
from pathlib import Path

import matplotlib
import pytest

import jaxii

matplotlib.use("Agg")
ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
QUICK = ("README",)


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def prose(page):
    return re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def public():
    for name in jaxii.__all__:
        value = getattr(jaxii, name)
        if inspect.ismodule(value):
            yield from ((inner, getattr(value, inner)) for inner in value.__all__)
        else:
            yield name, value


def case(page):
    return pytest.param(page, id=page.stem, marks=() if page.stem in QUICK else pytest.mark.slow)


@pytest.mark.parametrize("page", [case(page) for page in PAGES if blocks(page)])
def test_the_code_runs_and_prints(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page)), str(page), "exec"), {"__name__": "manual"})
    assert capsys.readouterr().out


def test_no_python_escapes_being_run_under_another_label():
    other = re.compile(r"^ *```(py|py3|python3|pycon|Python) *$|^ +```python", re.MULTILINE)
    assert [page.name for page in PAGES if other.search(page.read_text())] == []


def test_links_lead_to_files_and_every_page_is_linked():
    targets = {
        (page.parent / link).resolve()
        for page in PAGES
        for link in re.findall(r"\]\((?!http|#)([^)#\s]+)[^)]*\)", prose(page))
    }
    assert [target for target in targets if not target.exists()] == []
    assert [page for page in PAGES[1:] if page.resolve() not in targets] == []


def test_every_public_name_is_in_the_reference_and_explains_its_arguments():
    reference, unexplained = (ROOT / "docs" / "api.md").read_text(), []
    for name, value in public():
        assert re.search(rf"`(\w+\.)?{name}\b", reference), name
        assert value.__doc__, name
        made_by_jaxii = name in ("Result", "MonteCarlo", "Sample", "AbstractModel")
        if not made_by_jaxii and not (inspect.isclass(value) and issubclass(value, Exception)):
            arguments = inspect.signature(value).parameters
            unexplained += [f"{name}({a})" for a in arguments if a not in inspect.getdoc(value)]
    assert unexplained == []
