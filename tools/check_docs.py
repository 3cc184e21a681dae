"""Run the examples of the manual and the notebooks, and build the site with warnings as errors.

    python tools/check_docs.py                          everything
    python tools/check_docs.py docs/model.md site       only these
    python tools/check_docs.py --store notebooks/*.ipynb   also keep the notebooks' outputs

The blocks of a page that are fenced as ``python`` run in order, in one namespace and an empty
folder. Fence a fragment that cannot run as ``py``. A notebook's metadata lists ``claims``:
expressions that say in code what its text concludes, and that must hold after its last cell.
"""

import argparse
import contextlib
import io
import os
import re
import subprocess
import sys
import tempfile
import textwrap
import time
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
SITE = Path("site")
_BLOCK = re.compile(r"^( *)``` ?python\b[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
_WARNING_PLACE = re.compile(r"^\S+\.py:\d+: (\w*Warning: .*\n)(?:  .*\n)?", re.MULTILINE)


def examples(text: str) -> Iterator[str]:
    """A page's Python blocks, padded so that a traceback gives the line of the page."""
    for block in _BLOCK.finditer(text):
        yield "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2])


def run_page(page: Path) -> None:
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    namespace, output = {"__name__": "__main__"}, io.StringIO()
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(output),
        warnings.catch_warnings(),
    ):
        for code in examples(page.read_text(encoding="utf-8")):
            exec(compile(code, str(page), "exec"), namespace)
            plt.close("all")


def run_notebook(path: Path, store: bool) -> None:
    import nbformat
    from nbclient import NotebookClient
    from traitlets.config import Config

    notebook = nbformat.read(path, as_version=4)
    claims = [f"assert {claim}, {claim!r}" for claim in notebook.metadata.get("claims", [])]
    notebook.cells.append(nbformat.v4.new_code_cell("\n".join(claims)))
    with tempfile.TemporaryDirectory() as folder:
        # Sockets in a private folder, where the system has them, open no port to other users.
        private = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
        options = {"timeout": 900, "record_timing": False, "coalesce_streams": True}
        client = NotebookClient(notebook, config=Config(KernelManager=private), **options)
        # Without a back end of the caller's choice, the kernel draws into the notebook.
        client.execute(cwd=folder, env={k: v for k, v in os.environ.items() if k != "MPLBACKEND"})
    notebook.cells.pop()
    if store:
        _tidy(notebook)
        nbformat.write(notebook, path)


def _tidy(notebook: Any) -> None:
    """Leave out what speaks of the machine: its versions, and the files that warnings name."""
    notebook.metadata.pop("widgets", None)
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.output_type == "stream":
                output.text = _WARNING_PLACE.sub(r"\1", output.text)


def build_site() -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
        built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    if built.returncode:
        raise RuntimeError(built.stdout + built.stderr)


def passes(target: Path, store: bool) -> bool:
    started = time.monotonic()
    try:
        if target == SITE:
            build_site()
        elif target.suffix == ".ipynb":
            run_notebook(target.resolve(), store)
        else:
            run_page(target.resolve())
    except (Exception, SystemExit):
        print(f"FAILED  {target.name}\n{traceback.format_exc()}", flush=True)
        return False
    print(f"ok      {target.name} ({time.monotonic() - started:.0f} s)", flush=True)
    return True


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("targets", nargs="*", type=Path, help='pages, notebooks, or "site"')
    parser.add_argument("--store", action="store_true", help="keep the notebooks' outputs")
    asked = parser.parse_args()
    patterns = ("README.md", "docs/*.md", "notebooks/*.ipynb")
    everything = [*(file for pattern in patterns for file in sorted(ROOT.glob(pattern))), SITE]
    results = [passes(target, asked.store) for target in asked.targets or everything]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
