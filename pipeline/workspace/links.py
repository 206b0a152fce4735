"""Links through which DVC watches inputs that may not be files.

`dvc.yaml` cannot say "if this parameter is a path, depend on it". It depends on a link named after
the parameter's value instead. A value that is no path, such as `ieee34`, has a plain file there.
"""

import os
import shutil
from pathlib import Path
from typing import TYPE_CHECKING

from scenarios import InputError

if TYPE_CHECKING:
    from pipeline.parameters import Parameters

_LINKS = Path(".fleetbid/links")
PLACEHOLDERS = tuple(
    _LINKS / name for name in ("feeder/_ieee34", "feeder/_none", "log/_None", "energy/_None")
)
# DVC warns of an empty file.
PLACEHOLDER_TEXT = "This value of the parameter names no file.\n"


def link_inputs(parameters: "Parameters") -> None:
    """Point the links at the inputs that `parameters` name, and drop all others."""
    inputs = {
        "feeder": parameters.grid.feeder,
        "log": parameters.fleet.log,
        "energy": parameters.fleet.midnight_energy,
    }
    for kind, value in inputs.items():
        _clear(_LINKS / kind)
        link = Path(os.path.normpath(f"{_LINKS / kind}/_{value}"))
        if _LINKS / kind not in link.parents:
            raise InputError(f"params.yaml: {value} is too many folders up; give its full path")
        link.parent.mkdir(parents=True, exist_ok=True)
        if link not in PLACEHOLDERS:
            link.symlink_to(_existing(str(value)))
        elif not link.exists():
            link.write_text(PLACEHOLDER_TEXT)


def _existing(value: str) -> Path:
    if not Path(value).exists():
        raise InputError(f"params.yaml: {value}: no such file or folder")
    return Path(value).resolve()


def _clear(folder: Path) -> None:
    """Remove links, and never what they point to."""
    for path in set(folder.glob("*")) - set(PLACEHOLDERS):
        if path.is_symlink() or not path.is_dir():
            path.unlink()
        else:
            shutil.rmtree(path)
