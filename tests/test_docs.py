"""The manual: its code runs and prints what it shows, and it covers every public name.

A `text` block that directly follows a `python` block is that block's output. To write the outputs
of some pages again, run `python tests/test_docs.py PAGE ...`.
"""

import contextlib
import inspect
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib
import pandas as pd
import pytest

import jaxii

matplotlib.use("Agg")
ROOT = Path(__file__).resolve().parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
QUICK = ("README",)
OPTIMISED = (
    *("README", "tutorial", "constraints", "inference", "keane-wolpin", "learned", "probits"),
    *("published-moments", "scaling-out", "smoothing", "square-root-diffusion"),
)
# Warnings that a page tells its reader to expect.
EXPECTED = {"probits": ("Simulation noise is .* of 'rho'", "The normal interval of 'sigma'")}
BLOCK = re.compile(r"^```python\n((?s:.*?))^```\n(?:\n```text\n((?s:.*?))^```\n)?", re.MULTILINE)
NUMBER = re.compile(r"-?\d+(?:\.(\d+))?(?:e([-+]\d+))?")


def blocks(page):
    return list(BLOCK.finditer(page.read_text("utf-8")))


def printed(page):
    """What each block of a page prints, when they run in order."""
    names, outputs = {"__name__": "manual"}, []
    with pd.option_context("display.width", 100, "display.max_columns", 20):
        for block in blocks(page):
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(compile(block[1], str(page), "exec"), names)
            outputs.append(re.sub(r" +$", "", output.getvalue(), flags=re.MULTILINE))
    return outputs


def agrees(shown, output):
    """The same words, and numbers within 2% and one unit of the last digit shown.

    Rounding differs between machines, and with it the solver's path, so that is not compared.
    """
    texts = [re.sub(r"(Converged +\w+):.*|-{4,}", r"\1", text) for text in (shown, output)]
    words = ["".join(NUMBER.sub("#", text).split()) for text in texts]
    return words[0] == words[1] and all(
        abs(float(a[0]) - float(b[0]))
        <= 0.02 * abs(float(a[0])) + (1.001 * 10.0 ** (int(a[2] or 0) - len(a[1])) if a[1] else 0)
        for a, b in zip(*map(NUMBER.finditer, texts), strict=True)
    )


def refresh(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        outputs = iter(printed(page))

    def shown(block):
        output = next(outputs)
        return f"```python\n{block[1]}```\n" + (f"\n```text\n{output}```\n" if output else "")

    page.write_text(BLOCK.sub(shown, page.read_text("utf-8")), "utf-8")


def prose(page):
    return re.sub(r"```.*?```|`[^`]*`|\$\$.*?\$\$", "", page.read_text("utf-8"), flags=re.DOTALL)


def public():
    for name in jaxii.__all__:
        value = getattr(jaxii, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{inner}", getattr(value, inner)) for inner in value.__all__)
        else:
            yield name, value


def case(page):
    marks = [pytest.mark.filterwarnings(f"ignore:{text}") for text in EXPECTED.get(page.stem, ())]
    marks += [pytest.mark.slow] * (page.stem not in QUICK)
    marks += [pytest.mark.optimised] * (page.stem in OPTIMISED)
    return pytest.param(page, id=page.stem, marks=marks)


@pytest.mark.parametrize("page", [case(page) for page in PAGES if blocks(page)])
def test_the_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block, output in zip(blocks(page), printed(page), strict=True):
        assert block[2] is None or agrees(block[2], output), (
            f"The page shows\n{block[2]}\nand its code prints\n{output}\n"
            f"If that is right, run: python tests/test_docs.py {page.relative_to(ROOT)}"
        )


def test_outputs_may_differ_by_rounding_and_no_more():
    assert agrees("a  0.501  -0.00\n-----", "a 0.502 0.00\n------")
    assert not agrees("a 0.501", "a 0.521")
    assert not agrees("a 0.02", "a 0.00") and not agrees("a 0.02", "a 0.04")
    assert not agrees("J on 3 df", "J on 4 df")
    assert not agrees("Converged  yes: 3 steps", "Converged  NO: 3 steps")


def test_no_python_escapes_being_run_under_another_label():
    other = re.compile(r"^ *```(py|py3|python3|pycon|Python) *$|^ +```python", re.MULTILINE)
    assert [page.name for page in PAGES if other.search(page.read_text("utf-8"))] == []


def test_links_lead_to_files_and_every_page_is_in_the_navigation():
    targets = {
        (page.parent / link).resolve()
        for page in PAGES
        for link in re.findall(r"\]\((?!http|#)([^)#\s]+)[^)]*\)", prose(page))
    }
    assert [target for target in targets if not target.exists()] == []
    listed = re.findall(r": (\S+\.md)$", (ROOT / "mkdocs.yml").read_text("utf-8"), re.MULTILINE)
    assert set((ROOT / "docs").rglob("*.md")) <= {ROOT / "docs" / name for name in listed}


def test_every_public_name_is_in_the_reference_and_explains_its_arguments():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "reference").glob("*.md"))
    reference, unexplained = re.findall(r"^::: jaxii\.(\S+)$", pages, re.MULTILINE), []
    for name, value in public():
        assert name in reference, f"Add '::: jaxii.{name}' to a page of docs/reference."
        assert value.__doc__, name
        made_by_jaxii = name in ("Result", "MonteCarlo", "Sample", "AbstractModel")
        if not made_by_jaxii and not (inspect.isclass(value) and issubclass(value, Exception)):
            arguments = inspect.signature(value).parameters
            unexplained += [f"{name}({a})" for a in arguments if a not in inspect.getdoc(value)]
    assert unexplained == []


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        refresh(Path(argument).resolve())
