"""Models by name, from a small imitation of the hub on the loopback interface."""

import hashlib
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import peft
import pytest
import torch
import transformers
from huggingface_hub import constants

from tests import models
from torchid import data_selection, lora


class Hub(BaseHTTPRequestHandler):
    """Serves ``root/NAME/REVISION/FILE``. ``faults`` has a status and a code for some files."""

    def do_HEAD(self):
        self.server.asked.append(self.path)
        _, _, name, action, *rest = self.path.partition("?")[0].split("/", 5)
        revision, file = rest if action == "resolve" else ("", "")
        revision = self.server.revisions.get(revision, revision)
        path = self.server.root / name / revision / file
        status, code = (200, "") if path.is_file() else (404, "EntryNotFound")
        status, code = self.server.faults.get(file, (status, code))
        content = path.read_bytes() if status == 200 else b""
        commit = hashlib.sha1(revision.encode()).hexdigest()
        self.server.revisions[commit] = revision
        self.send_response(status)
        self.send_header("X-Error-Code", code)
        self.send_header("X-Repo-Commit", commit)
        self.send_header("ETag", hashlib.sha1(content).hexdigest())
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        return content

    def do_GET(self):
        self.wfile.write(self.do_HEAD())

    def log_message(self, *_): ...


@pytest.fixture
def hub(tmp_path, monkeypatch):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Hub)
    server.root, server.asked, server.faults, server.revisions = tmp_path / "hub", [], {}, {}
    address = f"http://127.0.0.1:{server.server_port}"
    template = address + "/{repo_id}/resolve/{revision}/{filename}"
    monkeypatch.setattr(constants, "ENDPOINT", address)
    monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.delenv("DISABLE_SAFETENSORS_CONVERSION", raising=False)
    monkeypatch.chdir(tmp_path)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    for revision in "main", "old":
        models.byte_gpt2().save_pretrained(server.root / "model" / revision)
        models.byte_tokenizer().save_pretrained(server.root / "model" / revision)
    yield server
    server.shutdown()
    server.server_close()


def embed(name="ours/model"):
    return data_selection.feature_embeddings(name, ["Hello"], progress=False)


def test_offline_a_model_is_pooled_only_if_its_way_of_pooling_is_known(hub, monkeypatch):
    for kind in transformers.AutoModel, transformers.AutoTokenizer:
        kind.from_pretrained("ours/model")
    with monkeypatch.context() as offline:
        offline.setattr(constants, "HF_HUB_OFFLINE", True)
        with pytest.raises(ValueError, match=r"cannot be reached.*modules\.json"):
            embed()
    online = embed()
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    torch.testing.assert_close(embed(), online)


def test_a_servers_error_is_not_taken_for_an_absent_file(hub):
    hub.faults["modules.json"] = (501, "")
    with pytest.raises(ValueError, match="cannot be reached"):
        embed()


def test_weights_that_are_not_cached_are_not_called_pickles(hub, monkeypatch):
    transformers.AutoConfig.from_pretrained("ours/model")
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    with pytest.raises(ValueError, match="cannot be reached"):
        lora.initialize_to_folder("ours/model", "adapter", rank=2)


def test_a_gated_model_says_how_to_get_it(hub):
    hub.faults = dict.fromkeys(["config.json", "modules.json"], (403, "GatedRepo"))
    with pytest.raises(ValueError, match="hf auth login"):
        embed()


def test_pickled_weights_ask_for_no_conversion(hub):
    weights = hub.root / "model/main/model.safetensors"
    weights.rename(weights.with_name("pytorch_model.bin"))
    with pytest.raises(ValueError, match="pickles are never loaded"):
        embed()
    assert [path for path in hub.asked if "/resolve/" not in path] == []


def test_an_adapter_gets_the_revision_of_its_base(hub, tmp_path):
    base = transformers.AutoModelForCausalLM.from_pretrained("ours/model", revision="old")
    config = peft.LoraConfig(r=2, init_lora_weights=False, task_type="CAUSAL_LM")
    model = peft.get_peft_model(base, config, revision="old")
    model.save_pretrained("adapter", save_embedding_layers=False)
    expected = data_selection.feature_embeddings(
        model, ["Hello"], tokenizer=models.byte_tokenizer()
    )
    torch.testing.assert_close(embed("adapter"), expected)
    lora.extract_to_folder("ours/model", "adapter", "again", rank=2, progress=False)
    assert json.loads((tmp_path / "again/adapter_config.json").read_text())["revision"] == "old"
    torch.testing.assert_close(embed("again"), expected, atol=1e-4, rtol=0)


def test_a_mirrors_bare_404_means_that_a_file_is_absent(hub):
    hub.faults["modules.json"] = (404, "")
    assert len(embed()) == 1
