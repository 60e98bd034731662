"""A model's files, in a folder or on the hub. This imports no model library, and so is quick."""

import json
import os
from http import HTTPStatus
from pathlib import Path
from typing import Any

from huggingface_hub import errors, hf_hub_download, try_to_load_from_cache

PROCESSOR_FILES = ("preprocessor_config.json", "processor_config.json", "tokenizer_config.json")
# In an adapter's folder, since transformers takes a config.json beside it for a whole model's.
BASE_FOLDER = "base"
_CONFIG_FILES = ("config.json", "modules.json", "adapter_config.json")


class ModelUnavailable(ValueError):
    def __init__(self, name: str, cause: str) -> None:
        super().__init__(f"Cannot load the model {name!r}: {cause}")


class HubUnreachable(ModelUnavailable):
    def __init__(self, name: str, file: str) -> None:
        super().__init__(
            name,
            f"the hub cannot be reached, and the cache does not say whether it has {file}. Check "
            "the connection and HF_HUB_OFFLINE, or name a folder that holds the model.",
        )


def look_up(name: str, file: str, revision: str | None = None) -> Path | None:
    """None only where the file is known to be absent. Raises where that cannot be told."""
    if os.path.isdir(name):
        if Path(name, file).is_file():
            return Path(name, file)
        return None
    try:
        return Path(hf_hub_download(name, file, revision=revision))
    except (errors.RemoteEntryNotFoundError, errors.HFValidationError):
        return None
    except (errors.RepositoryNotFoundError, errors.RevisionNotFoundError):
        return None  # Loading the model then names the cause.
    except OSError as error:
        response = getattr(error.__cause__, "response", None)
        if response is not None and response.status_code == HTTPStatus.NOT_FOUND:
            return None  # A mirror says so without the hub's own error code.
        if try_to_load_from_cache(name, file, revision=revision) is not None:
            return None  # The cache remembers that it is absent.
        raise HubUnreachable(name, file) from error


def find_file(name: str, file: str, revision: str | None = None) -> Path | None:
    """As `look_up`, for a file without which a model that needs it fails to load."""
    try:
        return look_up(name, file, revision)
    except HubUnreachable:
        return None


def is_sentence_model(name: str) -> bool:
    """A wrong "no" would silently pool the model's states in another way, so it must be known."""
    return look_up(name, "modules.json") is not None


def is_adapter(name: str) -> bool:
    return find_file(name, "adapter_config.json") is not None


def has_processor(name: str) -> bool:
    return any(find_file(name, file) for file in PROCESSOR_FILES)


def adapter_config(adapter: str) -> dict[str, Any]:
    path = find_file(adapter, "adapter_config.json")
    assert path is not None
    return dict(json.loads(path.read_bytes()))


def labels_for(adapter: str) -> dict[str, Any]:
    """The arguments with which a classifier's base is loaded, if its adapter has them."""
    path = find_file(adapter, f"{BASE_FOLDER}/config.json")
    if path is None:
        return {}
    settings = json.loads(path.read_bytes())
    options: dict[str, Any] = {}
    if "id2label" in settings:
        options = label_options({int(n): name for n, name in settings["id2label"].items()})
    if settings.get("pad_token_id") is not None:
        options["pad_token_id"] = settings["pad_token_id"]
    return options


def label_options(id2label: dict[int, str]) -> dict[str, Any]:
    label2id = {label: number for number, label in id2label.items()}
    return {"id2label": id2label, "label2id": label2id, "ignore_mismatched_sizes": True}


def base_of(adapter: str) -> tuple[str, str | None]:
    """The base model's name, and its revision."""
    config = adapter_config(adapter)
    base = config.get("base_model_name_or_path")
    if not base or is_adapter(base):
        raise ValueError(f"{adapter} names no base model. Set it in adapter_config.json.")
    return str(base), config.get("revision")


def version_of(name: str, revision: str | None = None) -> list[Any] | None:
    """Something that changes whenever the model's files do. None if there is no such model."""
    configs = (find_file(name, file, revision) for file in _CONFIG_FILES)
    config = next(filter(None, configs), None)
    if config is None:
        return None
    if os.path.isdir(name):
        version: list[Any] = [_sizes_and_times(Path(name))]
    else:
        version = [name, config.parent.name]  # The cache names that folder for the commit.
    if revision is None and is_adapter(name):
        version.append(version_of(*base_of(name)))
    return version


def _sizes_and_times(folder: Path) -> list[tuple[str, int, int]]:
    found = []
    for path in sorted(folder.rglob("*")):
        if path.is_file():
            status = path.stat()
            found.append((str(path.absolute()), status.st_size, status.st_mtime_ns))
    return found


def public_name(name: str) -> str:
    """For a file that people share. A folder's path would tell of the user's machine."""
    if os.path.isdir(name):
        return Path(name).resolve().name
    return name


def without_paths(text: str, names: list[str]) -> str:
    """With each of these models under its public name."""
    for name in sorted(names, key=len, reverse=True):
        if Path(name).parent != Path():
            text = text.replace(name, public_name(name))
    return text
