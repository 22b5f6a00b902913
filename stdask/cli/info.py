"""`stdask info`."""

import json
import pkgutil

from stdask.cli import options
from stdask.cli.terminal import print_rows


def info(result: options.ResultStore, as_json: options.AsJson = False) -> None:
    """Sum up a result, or a job that is going on or has stopped."""
    from stdask.view.interface import view_of

    view = view_of(result)
    facts = view.facts()
    if as_json:
        print(json.dumps({"job": view.kind.name, **facts}, indent=2))
    else:
        print_rows(pkgutil.resolve_name(view.kind.info_rows)(facts, result))
