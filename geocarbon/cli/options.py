"""Options that several commands share."""

from typing import Annotated

import typer

Workers = Annotated[
    int | None,
    typer.Option(min=1, max=1024, help="Processor cores to use.", show_default="all"),
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler."),
]
