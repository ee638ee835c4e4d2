"""MkDocs hooks: pages from the top of the repository, and mathematics without JavaScript."""

import html
import re
from pathlib import Path

from math_core import LatexToMathML
from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
OUTSIDE = {
    "index.md": "README.md",
    "CHANGELOG.md": "CHANGELOG.md",
    "CONTRIBUTING.md": "CONTRIBUTING.md",
}
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files, config):
    """Add the README, the changelog, the guide for contributors and the notebooks to the site."""
    for name, source in OUTSIDE.items():
        text = (ROOT / source).read_text("utf-8").replace("](docs/", "](")
        files.append(File.generated(config, name, content=text))
    for path in [ROOT / "CITATION.cff", *(ROOT / "notebooks").glob("*.ipynb")]:
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    """The notebooks lie beside `docs/` in the repository, and inside it on the site."""
    return markdown.replace("../notebooks/", "notebooks/")


def on_page_content(content, **_):
    """Turn LaTeX into MathML, which browsers draw by themselves. Bad LaTeX fails the build."""
    convert = LatexToMathML().convert_with_local_state

    def render(found):
        tag, latex = found.groups()
        formula = convert(html.unescape(latex), displaystyle=tag == "div")
        return f'<{tag} class="formula">{formula}</{tag}>'

    return FORMULA.sub(render, content)
