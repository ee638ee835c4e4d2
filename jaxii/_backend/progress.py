"""Progress bars, drawn from the host so that compiled code has no callbacks."""

import importlib.util
import sys

_PATIENCE = 2.0  # seconds before a bar appears unasked


class Bar:
    """What jaxii uses of a tqdm bar. This one shows nothing."""

    def __enter__(self) -> "Bar":
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def update(self, count: int = 1) -> None:
        """Count finished work."""

    def set_postfix_str(self, text: str, refresh: bool = True) -> None:
        """Say how the work stands."""


def bar(show: bool | None, title: str, unit: str, total: int | None = None, done: int = 0) -> Bar:
    """A progress bar. `show=None` draws one for long work in a terminal or a notebook."""
    notebook = "ipykernel" in sys.modules and type(sys.stderr).__module__.startswith("ipykernel")
    if not (show or (show is None and (notebook or sys.stderr.isatty()))):
        return Bar()
    widgets = notebook and importlib.util.find_spec("ipywidgets") is not None
    tqdm = importlib.import_module("tqdm.notebook" if widgets else "tqdm.std").tqdm
    delay = 0.0 if show else _PATIENCE
    return tqdm(
        desc=title, unit=f" {unit}", total=total, initial=done, delay=delay, leave=bool(show)
    )
