"""What every command prints, and how it ends. Nothing here reads markup in the user's text."""

import functools
import shutil
import sys
import textwrap
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Annotated, Any

import typer

from bayesms.errors import BayesmsError, BayesmsWarning, StorageError
from bayesms.progress import progress_bar

FAILED, CHECK_FAILED, INTERRUPTED = 1, 3, 130  # 2 is a mistake on the command line
OverwriteFile = Annotated[bool, typer.Option("--overwrite", help="Replace that file if it exists.")]


def check_output(output: Path, overwrite: bool, *inputs: Path) -> None:
    """Refuse a file that cannot or may not be written, before the work is done."""
    if not output.parent.is_dir():
        raise StorageError(f'There is no folder "{output.parent}". Create it, or change --output.')
    if output.exists() and any(path.exists() and output.samefile(path) for path in inputs):
        raise StorageError(f'"{output}" is one of the inputs. Choose another --output.')
    refuse_existing(output, overwrite)


def refuse_existing(output: Path, overwrite: bool) -> None:
    if output.exists() and not overwrite:
        raise StorageError(f'"{output}" exists already. Choose another name, or pass --overwrite.')


def starting() -> AbstractContextManager[object]:
    """For the imports, which take seconds. A log has no use for that line."""
    return progress_bar("Starting", show=None if sys.stderr and sys.stderr.isatty() else False)


def show(text: str, err: bool = False) -> None:
    """Print text with its control characters spelt out."""
    from bayesms.data.wording import visible

    typer.echo("\n".join(map(visible, text.split("\n"))), err=err)


def wrapped(text: str, first: str = "", rest: str = "  ") -> str:
    """A sentence broken between words, to the width of the terminal."""
    width = min(shutil.get_terminal_size((100, 24)).columns, 100)
    return textwrap.fill(
        text,
        max(width, 40),
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command's errors and warnings as sentences, without a traceback or a source line."""

    @functools.wraps(command)
    def run(*arguments: Any, **keywords: Any) -> None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("always", BayesmsWarning)
                once = functools.cache(show_warning)
                warnings.showwarning = lambda message, *_, **__: once(str(message))
                command(*arguments, **keywords)
        except BayesmsError as error:
            show(f"Error: {error}", err=True)
            raise typer.Exit(FAILED) from None
        except KeyboardInterrupt:
            show("Interrupted.", err=True)
            raise typer.Exit(INTERRUPTED) from None

    return run


def show_warning(text: str) -> None:
    show(wrapped(f"Warning: {text}"), err=True)
