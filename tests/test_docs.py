"""The manual's code runs, and its links lead somewhere."""

import doctest
import inspect
import json
import re
import shlex
import shutil
from pathlib import Path

import matplotlib
import numpy as np
import pandas
import pytest
from matplotlib import pyplot
from typer.testing import CliRunner

import torchid
from tests import models
from tests.test_recipes import save_chat_model
from torchid import data_selection, evaluation, lora, scipy_compat
from torchid._modeling import source
from torchid.cli.app import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
MODULES = (torchid, data_selection, evaluation, lora, scipy_compat)
PUBLIC = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__}


@pytest.fixture
def user_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "queries.csv", tmp_path)
    shutil.copytree(ROOT / "recipes", tmp_path / "recipes")
    Path("wanted.txt").write_text("Where is my card?\nMy card is lost\n")
    matrix = np.random.default_rng(0).normal(size=(60, 20))
    np.save("matrix.npy", matrix)
    np.savetxt("matrix.csv", matrix, delimiter=",")


def download(name, shared_file):
    if column := {"all.nl": "description", "all.cm": "command"}.get(name):
        rows = pandas.read_csv(shared_file("nl2bash/train.csv"))[::90]
        Path(name).write_text("".join(f"{text}\n" for text in rows[column]), "utf-8")
    else:
        pandas.read_csv(shared_file(f"banking77/{name}"))[::30].to_csv(name, index=False)


@pytest.mark.usefixtures("user_files")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, shared_file, monkeypatch):
    if page.name == "command-line.md":  # The commands' own tests run the real default.
        models.byte_gpt2().save_pretrained("tiny")
        models.byte_tokenizer().save_pretrained("tiny")
        monkeypatch.setitem(source._FOR_GRADIENTS, "text", "tiny")
    text = page.read_text("utf-8")
    if page.name == "clean-a-data-set.md":
        save_chat_model(models.byte_gpt2(), "tiny")
        text = text.replace("HuggingFaceTB/SmolLM2-135M-Instruct", "tiny")
    for target in re.findall(r"\]\((?!http)([^)]+)\)", text):
        file, _, anchor = target.partition("#")
        linked = page.parent / file if file else page
        assert linked.exists(), target
        headings = (
            re.findall(r"^#+ (.*)", linked.read_text("utf-8").lower(), re.M) if anchor else [""]
        )
        assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], target
    names = {}
    for language, block in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(compile(block, page.name, "exec"), names)
        for program, *words in map(shlex.split, block.splitlines() if language == "sh" else ()):
            if program == "curl":  # A part of the file keeps the test short.
                download(words[-1].rpartition("/")[2], shared_file)
            elif program == "torchid":
                result = CliRunner().invoke(app, words)
                assert result.exit_code == 0, result.stderr
                assert (
                    Path(words[words.index("--output") + 1]).exists()
                    if "--output" in words
                    else result.stdout
                )


@pytest.mark.usefixtures("user_files")
@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented_and_its_example_runs(name):
    module, value = name.rpartition(".")[0], PUBLIC[name]
    assert f"::: {name}\n" in (ROOT / f"docs/api/{module.rpartition('.')[2]}.md").read_text("utf-8")
    text = inspect.getdoc(value)
    arguments = (each for each in inspect.signature(value).parameters if each[0] != "_")
    assert [each for each in arguments if f"\n    {each}: " not in text] == []
    assert (
        inspect.isclass(value)
        or "Returns:" in text
        or inspect.signature(value).return_annotation is None
    )
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    failed, tried = doctest.DocTestRunner(verbose=False).run(example)
    assert (failed, tried > 0) == (0, True)


def test_every_public_name_is_listed():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    names = [*torchid.__all__, *data_selection.__all__, *evaluation.__all__, *lora.__all__]
    assert [name for name in names if f"`{name}`" not in text] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_draws_its_figures(path, monkeypatch):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    monkeypatch.setenv("TORCHID_SMALL", "1")
    monkeypatch.chdir(path.parent)
    monkeypatch.syspath_prepend(path.parent)
    pyplot.close("all")
    pyplot.switch_backend("agg")
    monkeypatch.setattr(pyplot, "show", lambda: None)
    names, drawn = {}, 0
    with matplotlib.rc_context():
        for cell in (cell for cell in cells if cell["cell_type"] == "code"):
            exec(compile("".join(cell["source"]), path.name, "exec"), names)
            drawn += len([pyplot.figure(number).canvas.draw() for number in pyplot.get_fignums()])
            pyplot.close("all")
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    assert drawn == sum("image/png" in output.get("data", {}) for output in outputs) > 0
