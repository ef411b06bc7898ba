"""Run the benchmarks, and print their tables as Markdown."""

import argparse
import importlib
from collections.abc import Sequence

NAMES = ("solves", "peers", "opaque", "startup", "growth", "bandwidth", "path", "steps", "mpi", "stored", "scaling")
NAMES += ("sensitivity", "weights")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"{', '.join(NAMES)}, or a part such as peers.tv")
    parser.add_argument("--small", action="store_true", help="tiny sizes, to check that they run; figures mean nothing")
    args = parser.parse_args(argv)
    chosen: dict[str, list[str]] = {}
    for name, _, part in (given.partition(".") for given in args.names or NAMES):
        if name not in NAMES:
            parser.error(f"there is no benchmark {name!r}; choose from {', '.join(NAMES)}")
        parts = importlib.import_module(f"benchmarks.{name}").PARTS
        if part and part not in parts:
            parser.error(f"{name} has no part {part!r}; choose from {', '.join(parts)}")
        chosen.setdefault(name, []).extend([part] if part else parts)
    for name, parts in chosen.items():
        print(f"\n## {name}")
        importlib.import_module(f"benchmarks.{name}").run(parts, args.small)


if __name__ == "__main__":
    main()
