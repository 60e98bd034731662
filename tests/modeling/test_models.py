"""Each kind of model gives the embedding that its own library gives."""

import numpy as np
import peft
import pytest
import sentence_transformers
import soundfile
import torch
import transformers
from PIL import Image
from sentence_transformers.sentence_transformer import modules
from torch.nn.functional import normalize

from tests import models
from tests.records.helpers import A, U
from torchid import data_selection
from torchid._modeling.loading import Loader

MINILM = "sentence-transformers/all-MiniLM-L6-v2"
TEXTS = ["My card has not come", "Where is it?", "What is the euro rate today? " * 50]
SMALL = {
    "hidden_size": 16,
    "intermediate_size": 16,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
}
PIXELS = np.random.default_rng(0).integers(256, size=(2, 20, 24, 3), dtype=np.uint8)
pytestmark = pytest.mark.filterwarnings("ignore:.*truncated")


def features(model, data, tokenizer=None, **options):
    return data_selection.feature_embeddings(
        model, data, tokenizer=tokenizer, progress=False, **options
    )


def gradients(model, data, tokenizer=None, **options):
    return data_selection.gradient_embeddings(
        model, data, tokenizer=tokenizer, progress=False, dim=256, **options
    )


def assert_same(actual, expected):
    assert (actual * normalize(torch.as_tensor(expected))).sum(1).min() > 0.9999


@pytest.fixture(scope="module")
def sentence_model():
    body = modules.Transformer(MINILM, max_seq_length=32)
    parts = [body, modules.Pooling(384, "cls"), modules.Dense(384, 24)]
    return sentence_transformers.SentenceTransformer(
        modules=parts, prompts={"query": "query: "}, default_prompt_name="query"
    )


@pytest.mark.slow
def test_sentence_transformers_objects_folders_and_names(sentence_model, tmp_path):
    expected = sentence_model.encode(TEXTS)
    sentence_model.save(str(tmp_path))
    assert_same(features(sentence_model, TEXTS), expected)
    assert_same(features(tmp_path, TEXTS), expected)
    assert_same(
        features(MINILM, TEXTS), sentence_transformers.SentenceTransformer(MINILM).encode(TEXTS)
    )
    pair = {"premise": "It rains", "hypothesis": "It is wet"}
    assert_same(features(sentence_model, [pair]), sentence_model.encode([tuple(pair.values())]))
    assert_same(
        features(sentence_model, [[U("a"), A("b")]]),
        sentence_model.encode(["user: a\nassistant: b\n"]),
    )
    assert not torch.allclose(
        features(sentence_model, TEXTS, max_length=8), features(tmp_path, TEXTS)
    )
    assert sentence_model.max_seq_length == 32
    assert features(sentence_model, TEXTS, pooling="mean").shape == (3, 384)


def test_a_sentence_model_with_a_pickled_part_is_refused(sentence_model, tmp_path):
    sentence_model.save(str(tmp_path))
    (tmp_path / "2_Dense/model.safetensors").rename(tmp_path / "2_Dense/pytorch_model.bin")
    with pytest.raises(ValueError, match="pickles are never loaded"):
        features(tmp_path, TEXTS)


def test_static_sentence_embeddings():
    tokenizer = transformers.AutoTokenizer.from_pretrained(MINILM)
    part = modules.StaticEmbedding(tokenizer, embedding_dim=8)
    model = sentence_transformers.SentenceTransformer(modules=[part])
    assert_same(features(model, TEXTS), model.encode(TEXTS))


@pytest.mark.parametrize("max_length", [None, 4])
@pytest.mark.slow
def test_a_router_cuts_as_its_own_route_does_and_is_not_changed(max_length):
    routes = [
        [modules.Transformer(MINILM, max_seq_length=length), modules.Pooling(384)]
        for length in (64, max_length or 6)
    ]
    model = sentence_transformers.SentenceTransformer(
        modules=[modules.Router.for_query_document(*routes)]
    )
    texts = ["one two three four five six seven eight", "one two"]
    expected, routes[1][0].max_seq_length = model.encode(texts), 6
    with pytest.warns(UserWarning, match="truncated"):
        assert_same(features(model, texts, max_length=max_length), expected)
    assert [route[0].max_seq_length for route in routes] == [64, 6]


@pytest.mark.parametrize("is_routed", [False, True])
@pytest.mark.slow
def test_a_pool_is_read_as_documents_and_a_target_as_queries(is_routed):
    routes = [[modules.Transformer(MINILM), modules.Pooling(384, mode)] for mode in ("cls", "mean")]
    if is_routed:
        router = modules.Router.for_query_document(
            *routes, default_route=None, allow_empty_key=False
        )
        model = sentence_transformers.SentenceTransformer(modules=[router])
    else:
        prompts = {"query": "Find soup like this: ", "document": "A passage: "}
        model = sentence_transformers.SentenceTransformer(modules=routes[0], prompts=prompts)
    assert_same(features(model, TEXTS), model.encode_document(TEXTS))
    assert_same(features(model, TEXTS, as_queries=True), model.encode_query(TEXTS))
    seen = []
    routes[0][1].register_forward_hook(lambda *call: seen.append(call[2]["sentence_embedding"]))
    data_selection.select_examples(model, TEXTS, 1, target=["A cold day"], progress=False)
    assert_same(normalize(seen[0]), model.encode_query(["A cold day"]))


def test_every_spelling_of_an_image(tmp_path):
    processor = transformers.ViTImageProcessorPil(size={"height": 16, "width": 16})
    model, images = models.vit(), [Image.fromarray(pixels) for pixels in PIXELS]
    paths = [tmp_path / f"{number}.png" for number in range(2)]
    for image, path in zip(images, paths, strict=True):
        image.save(path)
    expected = features(model, processor(images, return_tensors="pt").pixel_values)
    for data in (
        PIXELS,
        PIXELS / 255,
        torch.from_numpy(PIXELS).permute(0, 3, 1, 2),
        paths,
        tmp_path,
        [(str(path), 1) for path in paths],
        [{"image": {"bytes": path.read_bytes(), "path": None}, "text": "a"} for path in paths],
    ):
        torch.testing.assert_close(features(model, data, processor), expected)
    with pytest.raises(ValueError, match="processor"):
        features(model, PIXELS)
    with pytest.raises(ValueError, match="none is fetched"):
        features(model, ["https://example.invalid/a.png"], processor)


@pytest.mark.parametrize("family", ["CLIP", "Siglip"])
@torch.no_grad()
def test_towers(family):
    text = SMALL | {"vocab_size": 264, "max_position_embeddings": 32, "eos_token_id": 1}
    config = getattr(transformers, f"{family}Config")(
        text_config=text | {"pad_token_id": 2, "bos_token_id": 0},
        vision_config=SMALL | {"image_size": 16, "patch_size": 8},
    )
    model = getattr(transformers, f"{family}Model")(config).eval()
    tokenizer, texts = models.byte_tokenizer(), ["a cat</s>", "two small dogs</s>"]
    images = transformers.SiglipImageProcessorPil(size={"height": 16, "width": 16})
    padding = "max_length" if family == "Siglip" else True
    tokens = tokenizer(texts, padding=padding, max_length=32, return_tensors="pt").input_ids
    output = model(input_ids=tokens, **images(list(PIXELS), return_tensors="pt"))
    processor = transformers.CLIPProcessor(images, tokenizer)
    assert_same(features(model, texts, processor), output.text_embeds)
    assert_same(features(model, PIXELS, processor), output.image_embeds)
    both = [{"text": t, "image": p} for t, p in zip(texts, PIXELS, strict=True)]
    assert_same(features(model, both, processor, column="image"), output.image_embeds)
    with pytest.raises(ValueError, match="text or an image"):
        features(model, both, processor)


def test_whisper(tmp_path):
    sizes = {
        f"{part}_{name}": value
        for part in ("encoder", "decoder")
        for name, value in [("layers", 1), ("attention_heads", 1), ("ffn_dim", 8)]
    }
    tokens = {f"{name}_token_id": 0 for name in ("pad", "bos", "eos", "decoder_start")}
    config = transformers.WhisperConfig(
        vocab_size=264, d_model=8, max_source_positions=50, init_std=0.3, **sizes, **tokens
    )
    model = transformers.WhisperForConditionalGeneration(config).eval()
    extractor = transformers.WhisperFeatureExtractor(chunk_length=1)

    def tone(pitch, rate=16_000):
        return np.sin(np.arange(rate * 900 // pitch // 4) * pitch / rate * 6).astype("float32")

    waves = [tone(300), tone(900)]
    inputs = extractor(waves, sampling_rate=16_000, return_tensors="pt").input_features
    expected = model.model.encoder(inputs).last_hidden_state.mean(1).detach()
    for number, wave in enumerate(waves):
        soundfile.write(tmp_path / f"{number}.wav", wave, 16_000, "FLOAT")
    ready = [{"input_features": x, "labels": [5, 6, 7][row:]} for row, x in enumerate(inputs)]
    resampled = [{"audio": {"array": tone(p, 48_000), "sampling_rate": 48_000}} for p in (300, 900)]
    for data in (waves, ready, tmp_path):
        assert_same(features(model, data, extractor), expected)
    assert (features(model, resampled, extractor) * normalize(expected)).sum(1).min() > 0.999
    adapted = peft.get_peft_model(model, peft.LoraConfig(target_modules=["q_proj"]))
    processor = transformers.WhisperProcessor(extractor, models.byte_tokenizer())
    spoken = [
        {"audio": wave, "text": text} for wave, text in zip(waves, ["hi", "you"], strict=True)
    ]
    for row, example in zip(ready, spoken, strict=True):
        row["labels"] = processor.tokenizer(example["text"]).input_ids
    assert_same(gradients(adapted, spoken, processor), gradients(adapted, ready, batch_size=1))


@pytest.mark.parametrize("family", ["Llama4", "Mllama"])
@torch.no_grad()
def test_multimodal_language_models_embed_their_hidden_state(family):
    options = SMALL | {"vocab_size": 96, "num_key_value_heads": 2, "pad_token_id": 0}
    if family == "Llama4":
        options |= {"intermediate_size_mlp": 16, "num_local_experts": 2, "head_dim": 8}
    else:
        options |= {"cross_attention_layers": []}
    config = getattr(transformers, f"{family}TextConfig")(**options)
    model, tokens = getattr(transformers, f"{family}ForCausalLM")(config).eval(), torch.arange(3, 9)
    expected = model.model(tokens[None]).last_hidden_state.mean(1)
    assert_same(features(model, [{"input_ids": tokens}, {"input_ids": tokens[:3]}])[:1], expected)


def test_a_chat_with_images_reaches_a_model_that_sees():
    template = (
        "{% for m in messages %}<{{ m.role }}>{% for p in m.content %}"
        "{{ '<image>' if p.type == 'image' else p.text }}{% endfor %}</s>{% endfor %}"
        "{% if add_generation_prompt %}<assistant>{% endif %}"
    )
    tokenizer = models.byte_tokenizer()
    tokenizer.add_special_tokens({"additional_special_tokens": ["<image>"]})
    images = transformers.SiglipImageProcessorPil(size={"height": 16, "width": 16})
    processor = transformers.LlavaProcessor(
        images, tokenizer, 8, "default", template, num_additional_image_tokens=1
    )
    config = transformers.LlavaConfig(
        vision_config=transformers.CLIPVisionConfig(**SMALL, image_size=16, patch_size=8),
        text_config=transformers.LlamaConfig(**SMALL, vocab_size=264),
        image_token_index=tokenizer.convert_tokens_to_ids("<image>"),
        vision_feature_layer=-1,
    )
    model = transformers.LlavaForConditionalGeneration(config).eval()
    rows = [{"messages": [U("<image>What?"), A("Cat")], "images": [pixels]} for pixels in PIXELS]
    inputs = processor(
        text=["<user><image>What?</s><assistant>Cat</s>"] * 2,
        images=list(PIXELS),
        return_tensors="pt",
    )
    assert_same(features(model, rows, processor), model.model(**inputs).last_hidden_state.mean(1))
    labels = inputs.input_ids.index_fill(1, torch.arange(inputs.input_ids.shape[1] - 4), -100)
    ready = torch.utils.data.DataLoader([dict(inputs, labels=labels)], None)
    ready = [{name: values[i] for name, values in next(iter(ready)).items()} for i in range(2)]
    assert_same(gradients(model, rows, processor), gradients(model, ready))


def test_a_tokenizer_without_offsets():
    tokenizer, pair = transformers.ByT5Tokenizer(), {"prompt": "ab", "completion": "cd"}
    config = transformers.T5Config(
        vocab_size=384, d_model=8, d_ff=8, num_layers=1, num_heads=1, decoder_start_token_id=0
    )
    model = transformers.T5ForConditionalGeneration(config)
    ready = {"input_ids": tokenizer("ab").input_ids, "labels": tokenizer("cd").input_ids}
    assert_same(gradients(model, [pair], tokenizer), gradients(model, [ready]))
    assert_same(features(model, ["ab"], tokenizer), features(model, [ready]))
    causal = models.byte_gpt2()
    ready = {"input_ids": tokenizer("abcd").input_ids, "completion_mask": [0, 0, 1, 1, 1]}
    assert_same(gradients(causal, [pair], tokenizer), gradients(causal, [ready]))


def test_a_classifier_without_a_pad_token_and_labels_by_name():
    config = models.byte_gpt2().config
    config.id2label, config.label2id = {0: "no", 1: "yes"}, {"no": 0, "yes": 1}
    model, tokenizer = transformers.GPT2ForSequenceClassification(config), models.byte_tokenizer()
    pairs = [("a cat", 1), ("two dogs", 0)]
    expected = torch.cat([gradients(model, [pair], tokenizer) for pair in pairs])
    for labels in [(1, 0), ("Yes", "no"), ("1", "0"), (1.0, 0.0)]:
        rows = [{"text": text, "label": y} for (text, _), y in zip(pairs, labels, strict=True)]
        assert_same(gradients(model, rows, tokenizer), expected)
    with pytest.raises(ValueError, match="label 2, but the model has 2 classes"):
        gradients(model, [("a", 2)], tokenizer)


@pytest.mark.parametrize("name", ["other", "attention", "0"])
def test_an_adapters_name_does_not_matter(name):
    def embedded(adapter):
        config = peft.LoraConfig(target_modules=["query"], task_type="SEQ_CLS", use_dora=True)
        model = models.with_fixed_weights(peft.get_peft_model(models.bert(), config, adapter))
        return gradients(model, models.examples_for(models.bert()))

    assert_same(embedded(name), embedded("default"))


@torch.no_grad()
def test_an_adapter_is_loaded_with_the_head_that_it_was_trained_with(tmp_path):
    models.llama(pad_token_id=0).save_pretrained(tmp_path / "base")
    base = transformers.AutoModelForSequenceClassification.from_pretrained(
        tmp_path / "base", num_labels=5
    )
    trained = peft.get_peft_model(base, peft.LoraConfig(task_type="SEQ_CLS")).eval()
    trained.save_pretrained(tmp_path / "adapter")
    loaded, tokens = (
        Loader().model(str(tmp_path / "adapter"), with_head=True),
        torch.ones(1, 4).long(),
    )
    torch.testing.assert_close(loaded.eval()(tokens).logits, trained(tokens).logits)
