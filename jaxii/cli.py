"""The `jaxii` command: examples on real data, replications of the papers, and a benchmark."""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import jax
import jaxlib

import jaxii
from jaxii import benchmark

# Each study is a module of the package named, with `run(arguments)` and, if it has options,
# `add_arguments(parser)`. The first line of its docstring is its help.
_COMMANDS = {
    "example": (
        "fit a model to real data",
        "jaxii.examples",
        ("mroz", "union", "travel", "timber", "bus", "volatility", "asset-pricing", "voting"),
    ),
    "replicate": (
        "rerun a paper's experiments",
        "jaxii.papers",
        ("keane-smith", "li", "laffont-ossard-vuong", "gallant-tauchen", "keane-wolpin"),
    ),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments = _parser().parse_args(argv)
    if not arguments.no_cache:
        _cache_compilations()
    try:
        arguments.run(arguments)
    except jaxii.Error as error:
        print(f"jaxii: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        hint = " With --store, the same command carries on." if hasattr(arguments, "store") else ""
        print(f"jaxii: interrupted.{hint}", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxii", description="Indirect inference in JAX.")
    parser.add_argument("--version", action="version", version=f"jaxii {jaxii.__version__}")
    parser.add_argument(
        "--no-cache", action="store_true", help="do not turn on the cache of compiled programs"
    )
    commands = parser.add_subparsers(required=True, metavar="command")
    for command, (purpose, package, names) in _COMMANDS.items():
        studies = commands.add_parser(command, help=purpose).add_subparsers(required=True)
        for name in names:
            module = importlib.import_module(f"{package}.{name.replace('-', '_')}")
            about = (module.__doc__ or "").partition("\n")[0]
            study = studies.add_parser(name, help=about.replace("%", "%%"), description=about)
            getattr(module, "add_arguments", lambda _: None)(study)
            study.set_defaults(run=module.run)
    timing = commands.add_parser("benchmark", help="time a fit here", description=benchmark.__doc__)
    benchmark.add_arguments(timing)
    timing.set_defaults(run=benchmark.run, no_cache=True)  # Its first call is to compile.
    return parser


def _cache_compilations() -> None:
    """Turn on JAX's persistent cache, in the user's own folder for it if there is one."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        # On some processors this release prints false errors for every program that it loads
        # (jax issue 38445), which is too high a price for a second or two.
        if jaxlib.__version__ == "0.10.1" and jax.default_backend() == "cpu":
            return
        folder = Path(
            os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxii", "compiled"
        )
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            print(f"jaxii: not caching compiled programs: {error}", file=sys.stderr)
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
