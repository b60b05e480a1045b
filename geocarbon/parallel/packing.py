"""Tasks and their values on the way to another process."""

import io
from pathlib import Path
from typing import Any


def packed(value: Any) -> bytes:
    """`value` for another process, with every path absolute."""
    import cloudpickle

    class WithAbsolutePaths(cloudpickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            if isinstance(item, Path):
                return Path, (str(item.absolute()),)
            return super().reducer_override(item)

    stream = io.BytesIO()
    WithAbsolutePaths(stream).dump(value)
    return stream.getvalue()
