"""The manual's code runs and prints what it shows, and its links lead somewhere.

Three tutorials take minutes, so the parts that run a model get less data and a tiny model, and what
those print is not compared. TORCHID_WHOLE=1 runs and compares everything as it is written.
"""

import doctest
import inspect
import json
import os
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
from torchid import data_selection, evaluation, lora, nn, scipy_compat
from torchid.cli.app import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
MODULES = (torchid, data_selection, evaluation, lora, nn, scipy_compat)
WHOLE = bool(os.environ.get("TORCHID_WHOLE"))
SLOW_MODELS = {
    "clean-a-data-set.md": "HuggingFaceTB/SmolLM2-135M-Instruct",
    "from-a-bad-answer.md": "distilbert/distilgpt2",
}
NUMBER = r"-?\d[\d,]*\.\d+|\d+(?=%)"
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


def download(name, shared_file, is_whole):
    if column := {"all.nl": "description", "all.cm": "command"}.get(name):
        rows = pandas.read_csv(shared_file("nl2bash/train.csv"))[:: 1 if is_whole else 40]
        Path(name).write_text("".join(f"{text}\n" for text in rows[column]), "utf-8")
    else:
        rows = pandas.read_csv(shared_file(f"banking77/{name}"))
        rows[:: 1 if is_whole else 30].to_csv(name, index=False)


def is_printed(shown, printed):
    """Three dots stand for any text. A measured figure may be off by a tenth, or by 0.02."""
    parts = [re.split(NUMBER, part) for part in shown.strip().split("...")]
    pattern = ".*?".join(f"({NUMBER})".join(map(re.escape, part)) for part in parts)
    found = re.fullmatch(pattern, printed.strip(), re.S)
    figures = [float(each.replace(",", "")) for each in re.findall(NUMBER, shown)]
    return bool(found) and figures == pytest.approx(
        [float(each.replace(",", "")) for each in found.groups()], rel=0.1, abs=0.02
    )


def test_the_comparison_of_output_can_fail():
    shown = "Wrote 20 rows (coverage 0.518).\n..."
    assert is_printed(shown, "Wrote 20 rows (coverage 0.52).\nMore")
    for printed in "Wrote 21 rows (coverage 0.518).\nMore", "Wrote 20 rows (coverage 0.4).\nMore":
        assert not is_printed(shown, printed)


def run_command(words):
    result = CliRunner().invoke(app, words)
    assert result.exit_code == 0, result.stderr
    if "--output" in words:
        assert Path(words[words.index("--output") + 1]).exists()
    return result.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links(page):
    for target in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text("utf-8")):
        file, _, anchor = target.partition("#")
        linked = page.parent / file if file else page
        assert linked.exists(), target
        headings = (
            re.findall(r"^#+ (.*)", linked.read_text("utf-8").lower(), re.M) if anchor else [""]
        )
        assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], target


@pytest.mark.usefixtures("user_files")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_a_pages_code(page, shared_file, capsys):
    text = page.read_text("utf-8")
    names, printed, is_whole = {}, "", True
    if page.name in SLOW_MODELS and not WHOLE:
        save_chat_model(models.byte_gpt2(), "tiny")
        text = text.replace(SLOW_MODELS[page.name], "tiny")
    if page.name == "from-a-bad-answer.md" and not WHOLE:
        text, is_whole = text.replace("bad = answer(model, prompt)", 'bad = " Calm down."'), False
    for language, block in re.findall(r"^```(python|sh|text)\n(.*?)^```", text, re.M | re.S):
        if language == "text":
            assert not is_whole or is_printed(block, printed), f"{block}\nPrinted:\n{printed}"
        elif language == "python":
            capsys.readouterr()
            exec(compile(block, page.name, "exec"), names)
            printed = capsys.readouterr().out
        for program, *words in map(shlex.split, block.splitlines() if language == "sh" else ()):
            if program == "curl":
                name = words[-1].rpartition("/")[2]
                is_whole = WHOLE or (page.name == "clean-a-data-set.md" and name.endswith(".csv"))
                download(name, shared_file, is_whole)
            elif program == "torchid":
                printed = run_command(words)


@pytest.mark.usefixtures("user_files")
@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.slow
def test_a_public_name_is_documented_and_its_example_runs(name):
    module, value = name.rpartition(".")[0], PUBLIC[name]
    assert f"::: {name}\n" in (ROOT / f"docs/api/{module.rpartition('.')[2]}.md").read_text("utf-8")
    text = inspect.getdoc(value)
    arguments = (each for each in inspect.signature(value).parameters if each[0] != "_")
    assert [each for each in arguments if not re.search(rf"\n    \**{each}: ", text)] == []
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
    names += nn.__all__
    assert [name for name in names if f"`{name}`" not in text] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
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
