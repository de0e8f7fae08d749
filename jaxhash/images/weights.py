"""Finding and reading the files of a pretrained model."""

import hashlib
import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxhash.base.errors import InputError, require

PRETRAINED = {
    "resnet18": "timm/resnet18.a1_in1k",
    "resnet50": "timm/resnet50.a1_in1k",
    "dinov2-small": "facebook/dinov2-small",
    "dinov2-base": "facebook/dinov2-base",
    "dinov2-large": "facebook/dinov2-large",
    "vit-base": "google/vit-base-patch16-224",
}
_WEIGHTS = "model.safetensors"
_WAY_OUT = "check the name and the connection, or name a local folder or .safetensors file"

Tensors = dict[str, Any]  # NumPy arrays


def locate(model: str, check: Callable[[dict[str, Any]], object]) -> Path:
    """The weights for a short name, a Hugging Face repository or a path, downloaded if need be.

    `check` sees the configuration first, so that a model can be refused before it is fetched.
    """
    name = PRETRAINED.get(model, model)
    local = Path(name).expanduser()
    if local.exists():
        path = local / _WEIGHTS if local.is_dir() else local
        check(read_json(path.with_name("config.json")))
        if not path.is_file():
            raise InputError(f"the model's folder {local} has no {_WEIGHTS}")
        return path
    if name.count("/") != 1 or name.endswith(".safetensors"):
        raise InputError(
            f"the model {model!r} is not {', '.join(PRETRAINED)}, a Hugging Face repository "
            f"such as {PRETRAINED['resnet18']}, or an existing folder or .safetensors file"
        )
    config: dict[str, Any] = {}
    if not (name.startswith("timm/") and name in PRETRAINED.values()):
        with suppress(FileNotFoundError):
            config = read_json(_download(name, "config.json"))
    check(config)
    if "model_type" in config:
        with suppress(FileNotFoundError):
            _download(name, "preprocessor_config.json")  # it lands beside the weights
    try:
        return _download(name, _WEIGHTS)
    except FileNotFoundError:
        raise InputError(f"cannot download {_WEIGHTS} from {name}: {_WAY_OUT}") from None


def _download(name: str, file: str) -> Path:
    hub = require("huggingface_hub", "images")
    try:
        return Path(hub.hf_hub_download(name, file))
    except Exception as error:  # the client, its HTTP library and its storage each have theirs
        # The "local" kind says only that the hub gave no answer. The cache may hold an earlier one.
        if isinstance(error, hub.errors.LocalEntryNotFoundError):
            is_absent = not isinstance(hub.try_to_load_from_cache(name, file), str | None)
        else:
            is_absent = isinstance(error, hub.errors.EntryNotFoundError)
        if is_absent:
            raise FileNotFoundError(file) from error
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f"cannot download {file} from {name} ({cause}): {_WAY_OUT}") from error


def digest(path: Path) -> str:
    """The SHA-256 of the file, which identifies the weights whatever they are called."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def configuration(path: Path) -> list[dict[str, Any]]:
    """All that the files beside these weights say of the network and of its inputs."""
    return [read_json(path.with_name(f"{x}config.json")) for x in ("", "preprocessor_")]


def read_json(path: Path) -> dict[str, Any]:
    """A configuration, which is empty if there is none."""
    try:
        config = json.loads(path.read_bytes())
    except FileNotFoundError:
        return {}
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None
    return config if isinstance(config, dict) else {}


def read_tensors(path: Path) -> Tensors:
    safetensors = require("safetensors", "images")
    try:
        with safetensors.safe_open(path, framework="numpy") as file:
            names = file.keys()
            return {name: file.get_tensor(name).astype(np.float32) for name in names}
    except (safetensors.SafetensorError, AttributeError, TypeError) as error:  # or a dtype like fp8
        raise InputError(f"{path} is not a readable safetensors file: {error}") from error
