"""The container of a saved fit: a zip file of one JSON document and NumPy arrays."""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from crossmix._version import __version__
from crossmix.exceptions import SavedFitError

FORMAT, VERSION = "crossmix fit", 1
_DOCUMENT = "fit.json"


def write(document: dict[str, Any], path: str | os.PathLike) -> None:
    """Atomically: whatever happens, the path holds the old file or the whole new one."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"There is no folder {str(target.parent)!r} to save in. Create it first."
        )
    partial = target.with_name(f".crossmix-{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                heading = {"format": FORMAT, "version": VERSION, "crossmix": __version__}
                text = json.dumps(heading | document, default=lambda value: _store(archive, value))
                archive.writestr(_DOCUMENT, text, zipfile.ZIP_DEFLATED)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            partial.chmod(target.stat().st_mode)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def _store(archive: zipfile.ZipFile, value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray):
        raise TypeError(f"A {type(value).__name__} cannot be saved.")
    name = f"arrays/{len(archive.filelist)}.npy"
    with archive.open(name, "w", force_zip64=True) as member:
        np.lib.format.write_array(member, value, allow_pickle=False)
    return {"$array": name}


def read(path: str | os.PathLike, build: Callable[[dict[str, Any]], Any]) -> Any:
    """``build(document)``, with any sign of damage as one clear error."""
    name = os.fspath(path)
    with Path(path).expanduser().open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                text = archive.read(_DOCUMENT)
                _check_heading(name, json.loads(text))
                return build(json.loads(text, object_hook=lambda value: _fetch(archive, value)))
        except SavedFitError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            LookupError,
            ValueError,
            TypeError,
            AttributeError,
            EOFError,
            OSError,
            RuntimeError,
        ) as error:
            raise SavedFitError(
                f"{name!r} is cut off, damaged, or not a fit saved by crossmix ({error}). "
                "Copy it again, or refit and save. For a pickle, use pickle.load."
            ) from error


def _check_heading(name: str, document: dict[str, Any]) -> None:
    if document["format"] != FORMAT or document["version"] < 1:
        raise ValueError("it has another format")
    if document["version"] > VERSION:
        raise SavedFitError(
            f"{name!r} has format version {document['version']}, from a newer crossmix "
            f"({document.get('crossmix')}). This one reads up to version {VERSION}: upgrade it."
        )


def _fetch(archive: zipfile.ZipFile, value: dict[str, Any]) -> Any:
    if list(value) != ["$array"]:
        return value
    with archive.open(value["$array"]) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()  # The checksum is tested at the member's end.
    return array
