"""Links through which DVC watches inputs that may not be files.

`dvc.yaml` cannot say "if this parameter is a path, depend on it". It depends on a link named after
the parameter's value instead. A value that is no path, such as `ieee34`, has a plain file there.
"""

import os
import shutil
from pathlib import Path

from scenarios import InputError

_LINKS = Path(".fleetbid/links")
# Its text never changes, so it puts the linking before the other stages and reruns none of them.
READY = _LINKS / "ready"
PLACEHOLDERS = tuple(
    _LINKS / name for name in ("feeder/_ieee34", "feeder/_none", "log/_None", "energy/_None")
)
# DVC warns of an empty file.
PLACEHOLDER_TEXT = "This value of the parameter names no file.\n"


def link_inputs(feeder: str, log: str | None, energy: str | None) -> None:
    """Link to these inputs. Earlier links stay, for the experiments that used them."""
    for kind, value in {"feeder": feeder, "log": log, "energy": energy}.items():
        link = Path(os.path.normpath(f"{_LINKS / kind}/_{value}"))
        if _LINKS / kind not in link.parents:
            raise InputError(f"params.yaml: {value} is too many folders up; give its full path")
        if link in PLACEHOLDERS or (kind, str(value).lower()) == ("feeder", "none"):
            link.parent.mkdir(parents=True, exist_ok=True)
            link.write_text(PLACEHOLDER_TEXT)
        else:
            _link(link, Path(str(value)))
    READY.write_text("The links are in place.\n")


def _link(link: Path, target: Path) -> None:
    if not target.exists():
        raise InputError(f"params.yaml: {target}: no such file or folder")
    # Clear the way from the top, so that nothing is ever changed through a link.
    for path in (*reversed(link.parents), link):
        if _LINKS in path.parents and (path.is_symlink() or path.is_file()):
            path.unlink()
    if link.is_dir():
        shutil.rmtree(link)
    link.parent.mkdir(parents=True, exist_ok=True)
    # A relative link still holds when the workspace is moved or copied.
    relative = os.path.relpath(target, link.parent.resolve())
    link.symlink_to(target if target.is_absolute() else relative)
