"""The command line that the models share. A mistake in it ends in one line and a nonzero exit."""

import argparse
import math
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

import mmops as mm

OUTPUT_FOLDER = Path("output")
IMAGE_FORMATS = {
    ".png": "PNG",
    **dict.fromkeys((".jpg", ".jpeg", ".jpe", ".jfif", ".jif"), "JPEG"),
    **dict.fromkeys((".tif", ".tiff"), "TIFF"),
    ".npy": "NPY",
}
FIGURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


class UsageError(Exception):
    """A file or an option that cannot be used."""


class Command(argparse.ArgumentParser):
    """A parser with the options that every model has."""

    def __init__(self, name: str, description: str | None, size: int | None, size_help: str) -> None:
        super().__init__(
            prog=f"python -m models.{name}",
            description=description,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        self.name = name
        self.option("--size", number(int, 8), size, size_help)
        self.option("--seed", number(int, 0), 0, "seed of whatever is random")
        self.option("--figure", Path, OUTPUT_FOLDER / f"{name}.png", "where to save the figure")

    def option(self, flag: str, parse: Callable[[str], Any], default: Any, text: str) -> None:
        self.add_argument(flag, type=parse, default=default, help=text + ("" if default is None else " (%(default)s)"))

    def flag(self, flag: str, text: str) -> None:
        self.add_argument(flag, action="store_true", help=text)

    def image_options(self, input_help: str) -> None:
        self.option("--input", Path, None, f"{input_help}: PNG, JPEG, TIFF, GIF, WebP, BMP or .npy")
        self.option("--output", Path, None, f"where to save the image; with --input, {OUTPUT_FOLDER}/ by default")

    def comparison_options(self, text: str, budget: float) -> None:
        self.flag("--compare", text)
        self.option("--budget", positive, budget, "seconds for each run of a comparison")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {' '.join(message.split())}\n")

    @contextmanager
    def running(self, argv: Sequence[str] | None) -> Iterator[argparse.Namespace]:
        """Parse the arguments, check the paths to be written, and report foreseeable failures in one line."""
        args = self.parse_args(argv)
        try:
            self._check_paths(args)
            yield args
        except (UsageError, mm.ModelError, mm.SolveError, OSError) as error:
            self.error(str(error))
        except MemoryError:
            self.error("there is not enough memory for a problem of this size")
        except KeyboardInterrupt:
            self.exit(130, f"{self.prog}: interrupted\n")

    def _check_paths(self, args: argparse.Namespace) -> None:
        given = vars(args)
        if given.get("input") and args.output is None:
            suffix = args.input.suffix if args.input.suffix.lower() in IMAGE_FORMATS else ".png"
            args.output = OUTPUT_FOLDER / f"{args.input.stem}_{self.name}{suffix}"
        if args.figure.suffix.lower() not in FIGURE_SUFFIXES:
            raise UsageError(f"cannot write {args.figure}: a figure's name ends in {', '.join(FIGURE_SUFFIXES)}")
        taken = {name: given[name] for name in ("input", "kernel") if given.get(name)}
        for name in ("output", "figure"):
            if path := given.get(name):
                for other, used in taken.items():
                    if _same_file(path, used):
                        raise UsageError(f"--{name} {path} would overwrite --{other}; choose another name")
                _check_writable(path)
                taken[name] = path


def _same_file(first: Path, second: Path) -> bool:
    return first.samefile(second) if first.exists() and second.exists() else first.resolve() == second.resolve()


def _check_writable(path: Path) -> None:
    try:
        if path.parent == OUTPUT_FOLDER:
            OUTPUT_FOLDER.mkdir(exist_ok=True)
        existed = os.path.lexists(path)
        path.open("ab").close()
        if not existed:
            path.unlink()
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror}") from error


def number(kind: type, least: float, inclusive: bool = True) -> Callable[[str], Any]:
    """A parser of finite numbers from ``least`` up."""
    wanted = f"{'a whole number' if kind is int else 'a number'} {'of at least' if inclusive else 'above'} {least}"

    def parse(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not (least < value < math.inf or (inclusive and value == least)):
            raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}")
        return value

    return parse


positive = number(float, 0, inclusive=False)


def solve(problem: mm.Problem, *, explain: bool = True, **settings: Any) -> mm.Result:
    """Print the plan, solve, and print how the run ended and how long it took."""
    if explain:
        print(problem.plan(), end="\n\n", flush=True)
    began = time.perf_counter()
    result = problem.solve(**settings)
    if result.status is mm.Status.INTERRUPTED:
        raise KeyboardInterrupt
    seconds = time.perf_counter() - began
    print(f"{result.status} after {result.iterations} iterations; objective {result.value:.6g}; time {seconds:.2f} s")
    sys.stdout.flush()
    return result
