"""A connection to a Dask scheduler, for the work that takes an ``executor=``."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Annotated, Any

import typer

from bayesms.errors import ArgumentError

Scheduler = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS",
        help="Send quantities and refits to this Dask scheduler. Its workers receive the data.",
    ),
]
PATIENCE = 10  # seconds


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """Yield a client of a cluster that has a worker, or None without an address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ArgumentError(
            '--scheduler needs Dask. Install it with: pip install "dask[distributed]"'
        ) from None
    if not address.strip():
        raise ArgumentError("--scheduler is empty. Give an address such as tcp://127.0.0.1:8786.")
    try:
        client = Client(address, timeout=PATIENCE, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError):
        raise ArgumentError(
            f'No Dask scheduler answers at "{address}". Give the address that `dask scheduler` '
            "prints, such as tcp://127.0.0.1:8786, or leave out --scheduler."
        ) from None
    with closing(client):
        try:
            client.wait_for_workers(1, timeout=PATIENCE)  # or the first task would wait for ever
        except TimeoutError:
            raise ArgumentError(
                f'The scheduler at "{address}" has no workers. '
                f"Start one with `dask worker {address}`."
            ) from None
        yield client
