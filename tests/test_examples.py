"""Every example runs as a user would run it, and prints what it should."""

import bz2
import gzip
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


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
def test_the_demo_on_a_libsvm_file(run, tmp_path, name, opener, encoding, newline):
    with opener(tmp_path / name, "wt", encoding=encoding, newline=newline) as file:
        file.write("-1 1:0.5 3:2\n+1 2:1\n+1 1:1 2:3\n-1 3:1\n")
    assert "4 rows, 3 features, 2 classes" in run("logistic_regression.py", "--data", name)


def test_the_demo_on_another_file(run, tmp_path):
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
        path.read_text(encoding="utf-8") for path in Path(__file__).parent.rglob("test_*.py")
    )
    assert [path.name for path in EXAMPLES.glob("*.py") if path.name not in tests] == []
