"""Every example runs as a user would run it, and prints what it should."""

import bz2
import gzip
import re
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from PIL import Image

EXAMPLES = Path(__file__).parents[2] / "examples"
WORDS_OF_DOCSTRINGS = (
    "return the a of file path loop event test log record message context operand archive tar "
    "self x y is if to for fail future socket directory level handler process descriptor"
)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(script, *options):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [script, *options])
        runpy.run_path(str(EXAMPLES / script), run_name="__main__")
        return capsys.readouterr().out

    return run


def number_after(words, printed):
    return float(re.findall(rf"{words}:? +(-?[\d.]+(?:e[-+]\d+)?)", printed)[-1])


def test_the_demo(run, tmp_path):
    printed = run("penalty_sweep.py", "--rows", "300")
    assert number_after("Best accuracy", printed) > 78 and number_after("LBFGS", printed) > 0
    assert list(tmp_path.glob("runs/sweep-*/events.*"))


@pytest.fixture
def images(tmp_path, monkeypatch):
    """Dark and light pictures as people store them, and an encoder that needs no download."""

    class Encoder(torch.nn.Module):
        def forward(self, pixel_values):
            return SimpleNamespace(pooler_output=pixel_values.mean((2, 3)))

    hub = SimpleNamespace(AutoModel=SimpleNamespace(from_pretrained=lambda name: Encoder()))
    monkeypatch.setitem(sys.modules, "transformers", hub)
    for name, level in ("dark", 40), ("très clair", 220):
        (folder := tmp_path / "images" / name / "more").mkdir(parents=True)
        for number, file in enumerate(["a.JPG", "b.png", "c.bmp", "more/d.webp"] * 2):
            Image.new("RGB", (30, 20), (level + number,) * 3).save(
                folder.parent / file.replace(".", f"{number}.")
            )
        Image.new("I;16", (9, 9), level * 256).save(folder / "deep.png")
        for junk in "._a.jpg", "Thumbs.db", "notes.pdf":
            (folder / junk).write_text("no image")
    return tmp_path / "images"


def test_encoder_probe(run, images):
    printed = run("encoder_probe.py", "--images", str(images), "--size", "8")
    assert "18 images, 3 features, 2 classes" in printed and printed.count("100.00%") == 2
    assert list(images.parent.glob("runs/probe-*/events.*"))


def test_few_shot(run, images, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    options = "--images", str(images), "--size", "8", "--ways", "2", "--episodes", "20"
    assert run("few_shot.py", *options, "--shots", "3").count("accuracy 100.0%") == 4
    with pytest.raises(SystemExit, match="Lower --ways or --shots"):
        run("few_shot.py", *options)


def test_encoder_probe_names_what_is_wrong(run, images):
    with pytest.raises(SystemExit, match="a subfolder for each"):
        run("encoder_probe.py", "--images", str(images / "dark"))
    (images / "dark" / "broken.png").write_text("no image")
    with pytest.raises(SystemExit, match=r"Cannot read .*broken\.png"):
        run("encoder_probe.py", "--images", str(images))


def test_logistic_regression(run, tmp_path):
    printed = run("logistic_regression.py")
    assert number_after("RegNewton", printed) == pytest.approx(0.0094782149)
    assert number_after("RegNewton", printed) <= number_after("LBFGS", printed)
    assert list(tmp_path.glob("runs/digits-*/events.*"))


@pytest.mark.parametrize(
    ("name", "opener", "encoding", "newline"),
    [
        ("rows", open, "ascii", "\n"),
        ("rows", open, "utf-8-sig", "\r"),
        ("rows", open, "utf-16", "\r\n"),
        ("rows.bz2", bz2.open, "ascii", "\n"),
        ("rows.gz", gzip.open, "ascii", "\n"),
    ],
)
def test_logistic_regression_on_a_libsvm_file(run, tmp_path, name, opener, encoding, newline):
    with opener(tmp_path / name, "wt", encoding=encoding, newline=newline) as file:
        file.write("-1 1:0.5 3:2\n+1 2:1\n+1 1:1 2:3\n-1 3:1\n")
    assert "4 rows, 3 features, 2 classes" in run("logistic_regression.py", "--data", name)


def test_logistic_regression_on_another_file(run, tmp_path):
    (tmp_path / "table").write_text("label,a\n1,2\n")
    for name in ("table", "missing"):
        with pytest.raises(SystemExit, match="LIBSVM format"):
            run("logistic_regression.py", "--data", name)


def test_fine_tune_head(run):
    printed = run("fine_tune_head.py")
    assert printed.startswith("converged")
    assert number_after("test accuracy", printed) > 97


def test_pinn(run, tmp_path):
    printed = run("pinn.py", "--target", "1e-5")
    assert number_after("loss", printed) <= 1e-5
    assert number_after("step", printed) <= 20 and "gauss-newton" in printed
    assert (tmp_path / "pinn.png").read_bytes().startswith(b"\x89PNG")
    assert number_after("unseen points", printed) < 0.01


def test_minibatch_training(run):
    assert number_after("test accuracy", run("minibatch_training.py")) > 90


def test_fine_tune_transformer(run, tmp_path):
    """With a tiny model from a folder, so that nothing is downloaded."""
    from transformers import BertConfig, BertModel, BertTokenizer

    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS_OF_DOCSTRINGS.split()]
    BertTokenizer({word: number for number, word in enumerate(words)}).save_pretrained(tmp_path)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 1}
    config = BertConfig(vocab_size=len(words), num_hidden_layers=1, initializer_range=0.25, **sizes)
    BertModel(config).save_pretrained(tmp_path)
    printed = run("fine_tune_transformer.py", "--model", str(tmp_path), "--epochs", "3")
    assert number_after("held-out accuracy", printed) > 30  # the largest class has a quarter


def test_distributed():
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone"]
    options = ["--local-addr", "127.0.0.1", "--nproc-per-node", "2", EXAMPLES / "distributed.py"]
    done = subprocess.run(torchrun + options, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    together, alone = (
        number_after(words, done.stdout) for words in ("processes: loss", "process: loss")
    )
    assert together == pytest.approx(alone, abs=1e-11)
    assert "ranks identical: True" in done.stdout


def test_no_example_is_forgotten():
    tests = "".join(
        path.read_text(encoding="utf-8") for path in Path(__file__).parents[1].rglob("test_*.py")
    )
    assert [path.name for path in EXAMPLES.glob("*.py") if path.name not in tests] == []
