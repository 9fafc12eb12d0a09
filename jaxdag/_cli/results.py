"""The folder that a command writes to."""

import argparse
import contextlib
import dataclasses
import itertools
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import jaxdag
from jaxdag._support.errors import InputError, listed, warn
from jaxdag._support.files import check_writable, replacing

SAVED, REPORT = "result.jaxdag", "report.html"

_DERIVED = re.compile(
    r"(marks|effects|query|predictions)\.csv|(graph|heatmap|convergence|effects)\.(png|pdf|svg)"
    r"|report\.html"
)
"""The files that a command may have derived from a saved result."""


def add_destination(
    command: argparse.ArgumentParser, default: str = "a new FILE-results", figures: bool = True
) -> None:
    """Add `--out`, `--force` and any `--figures`."""
    group = command.add_argument_group("results")
    group.add_argument("--out", type=Path, metavar="DIR", help=f"their folder (default: {default})")
    group.add_argument("--force", action="store_true", help="replace earlier results in DIR")
    if not figures:
        return command.set_defaults(figures="none")
    formats, text = ["png", "pdf", "svg", "none"], "the figures' format (default: png)"
    group.add_argument("--figures", choices=formats, default="png", help=text)
    return None


class Destination:
    """The folder for `files`, and for `figures` from `jaxdag.plot`, checked before any work."""

    def __init__(
        self, options: argparse.Namespace, files: Iterable[str], figures: Iterable[str]
    ) -> None:
        self._format, self._force, self._log = options.figures, options.force, options.log
        self._command = options.line
        figures = () if self._format == "none" else figures
        self._figures = {f"{kind}.{self._format}": kind for kind in figures}
        self._names, self._named = [*files, *self._figures], options.out is not None
        stem = "data" if options.file == "-" else Path(options.file).name.lstrip(".").split(".")[0]
        self.folder: Path = options.out.expanduser() if self._named else Path(f"{stem}-results")
        if self._named and (taken := self._taken()):
            raise InputError(f"{taken[0]} exists. Choose another --out, or add --force.")
        folders = [self.folder] * self._named + list(self.folder.absolute().parents)
        check_writable(next(folder for folder in folders if folder.exists()), str(self.folder))
        outputs = {(self.folder / name).resolve() for name in self._names}
        for given in filter(None, [options.file, getattr(options, "checkpoint", None)]):
            if Path(given).resolve() in outputs:
                raise InputError(f"The results would replace {given}. Choose another --out.")

    def write(
        self,
        result: Any,
        texts: Mapping[str, str],
        summary: str,
        report: Callable[[Path], None] | None = None,
        **drawing: Any,
    ) -> None:
        """Write each file atomically, the saved result first. Print the summary in any case."""
        wanted = self.folder
        if report:
            result._provenance = dataclasses.replace(result._provenance, call=self._command)
        try:
            self._make_folder()
            if SAVED in self._names:
                self._save(result)
                texts = {**texts, "summary.txt": "\n".join([summary, "", *self._log, ""])}
            for name, text in texts.items():
                with replacing(self.folder / name) as file:
                    file.write(text)
            if self._figures:
                self._draw(result, drawing)
            if report:
                report(self.folder / REPORT)
        finally:
            print(summary)
        print(f"\nWrote {listed(self._names)} in {self.folder}.")
        if self._named and self.folder != wanted:
            raise OSError(f"Another run has filled {wanted}, so the results are in {self.folder}")

    def _save(self, result: Any) -> None:
        """Save the result. Delete the files derived from an earlier one, which are now stale."""
        replaces = (self.folder / SAVED).exists()
        result.save(self.folder / SAVED)
        for path in self.folder.iterdir() if replaces else ():
            if _DERIVED.fullmatch(path.name):
                path.unlink()

    def _taken(self) -> list[Path]:
        paths = (self.folder / name for name in self._names)
        return [path for path in paths if path.exists() and not self._force]

    def _make_folder(self) -> None:
        """Make the folder, with a new number if none was named or another run has filled it."""
        if (self._named or self._force) and not self._taken():
            self.folder.mkdir(parents=True, exist_ok=True)
            return
        first = self.folder.absolute() if self.folder.name in ("", "..") else self.folder
        for number in itertools.count(1):
            self.folder = Path(f"{first}-{number}") if number > 1 else first
            with contextlib.suppress(FileExistsError):
                return self.folder.mkdir()

    def _draw(self, result: Any, settings: dict[str, Any]) -> None:
        import matplotlib.pyplot as plt

        plt.switch_backend("agg")
        with warnings.catch_warnings(record=True) as caught:
            for name, kind in self._figures.items():
                figure = getattr(jaxdag.plot, kind)(result, **settings)
                dpi = min(200, 4000 / figure.get_size_inches().max(initial=0))
                with replacing(self.folder / name, binary=True) as file:
                    figure.savefig(file, format=self._format, dpi=max(dpi, 100))
                plt.close(figure)
        if any("missing from" in str(warning.message) for warning in caught):
            message = "No font has all the names' letters. Install one, such as Noto Sans CJK."
            warn(UserWarning(message))
