"""The container of a saved fit: a zip file of one JSON document and NumPy arrays."""

import io
import json
import os
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from crossmix._version import __version__
from crossmix.exceptions import SavedFitError

# Every file's heading has these. Files of this version or an earlier one can be read.
FORMAT, VERSION = "crossmix fit", 6
_DOCUMENT = "fit.json"  # The member of the zip file that holds the JSON document.


def write(document: dict[str, Any], path: str | os.PathLike) -> None:
    """Write a document as a zip file. A pipe or a device is written to, and any other file is
    replaced."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise IsADirectoryError(f"{str(target)!r} is a folder. Give the name of a file in it.")
    if target.exists() and not target.is_file():
        content = io.BytesIO()
        _write_zip(document, content)
        target.write_bytes(content.getbuffer())
    else:
        _replace(document, target.resolve())


def _replace(document: dict[str, Any], target: Path) -> None:
    """Write the file atomically, so that the path holds either the old file or the whole new
    one."""
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"There is no folder {str(target.parent)!r} to save in. Create it first."
        )
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"{str(target)!r} is read-only. Remove it, or give another name.")
    partial = target.with_name(f".crossmix-{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            if target.is_file():
                partial.chmod(target.stat().st_mode)
            _write_zip(document, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def _write_zip(document: dict[str, Any], file: IO[bytes]) -> None:
    """Write the document to ``file``, under a heading that names the format and its version."""
    with zipfile.ZipFile(file, "w") as archive:
        heading = {"format": FORMAT, "version": VERSION, "crossmix": __version__}
        text = json.dumps(heading | document, default=lambda value: _store(archive, value))
        archive.writestr(_DOCUMENT, text, zipfile.ZIP_DEFLATED)


def _store(archive: zipfile.ZipFile, value: Any) -> Any:
    """Return a NumPy value's form in JSON. An array is added to ``archive`` as a member, and its
    form is a reference to that."""
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray):
        raise TypeError(f"A {type(value).__name__} cannot be saved.")
    name = f"arrays/{len(archive.filelist)}.npy"
    with archive.open(name, "w", force_zip64=True) as member:
        np.lib.format.write_array(member, value, allow_pickle=False)
    return {"$array": name}


def read(path: str | os.PathLike, build: Callable[[dict[str, Any]], Any]) -> Any:
    """Read a file's document and return ``build(document)``. Any sign of damage raises a
    ``SavedFitError``."""
    name = os.fspath(path)
    with Path(path).expanduser().open("rb") as file:
        try:
            with zipfile.ZipFile(file if file.seekable() else io.BytesIO(file.read())) as archive:
                text = _checked(archive, _DOCUMENT)
                _check_heading(name, json.loads(text))
                return build(json.loads(text, object_hook=lambda value: _fetch(archive, value)))
        except SavedFitError:
            raise
        except ImportError as error:
            raise SavedFitError(
                f"{name!r} has labels from a module that cannot be imported here ({error}). "
                "Install it, or add its folder to the path."
            ) from error
        except (
            zipfile.BadZipFile,
            zlib.error,
            LookupError,
            ValueError,
            TypeError,
            AttributeError,
            EOFError,
            OverflowError,
            SyntaxError,
            tokenize.TokenError,
            OSError,
            RuntimeError,
        ) as error:
            raise SavedFitError(
                f"{name!r} is cut off, damaged, or not a fit saved by crossmix ({error}). "
                "Copy it again, or refit and save. For a pickle, use pickle.load."
            ) from error


def _check_heading(name: str, document: dict[str, Any]) -> None:
    """Raise unless the document is a saved fit in a version that this code can read."""
    if document["format"] != FORMAT or document["version"] < 1:
        raise ValueError("it has another format")
    if document["version"] > VERSION:
        raise SavedFitError(
            f"{name!r} has format version {document['version']}, from a newer crossmix "
            f"({document.get('crossmix')}). This one reads up to version {VERSION}: upgrade it."
        )


def _fetch(archive: zipfile.ZipFile, value: dict[str, Any]) -> Any:
    """Return the array that a JSON object refers to, or the object if it is no such reference."""
    if list(value) != ["$array"]:
        return value
    content = io.BytesIO(_checked(archive, value["$array"]))
    return np.lib.format.read_array(content, allow_pickle=False)


def _checked(archive: zipfile.ZipFile, name: str) -> bytes:
    """Read a whole member of the zip file, so that its checksum is tested before it is parsed."""
    member = archive.getinfo(name)
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} has an unknown compression")
    if member.header_offset + member.compress_size > archive.start_dir:
        raise ValueError(f"{name} runs past the end")
    return archive.read(member)
