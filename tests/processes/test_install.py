import os
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT

JOB = """
import sys, spark_topk
from spark_topk import cli
assert spark_topk.__file__.startswith(sys.argv[1]), spark_topk.__file__
from spark_topk.command.launch import spark_session
with spark_session(None, {"spark.ui.enabled": "false"}):
    cli.main(["build", "cars.csv", "index"])
    cli.main(["query", "index", "-k", "1", "--score", "price * 2"])
"""


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def files_in(folder):
    return {file.relative_to(folder): file.read_bytes() for file in folder.rglob("*.py")}


def test_a_wheel_and_a_git_url_install_the_same_working_package(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "spark_topk", source / "spark_topk")
    for name in ("pyproject.toml", "setup.py", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, source)
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.com"]
    for step in (["init"], ["add", "."], ["commit", "-m", "Add the package"]):
        run(*git, *step)
    pip = [sys.executable, "-m", "pip"]
    run(*pip, "wheel", "--no-deps", "-w", tmp_path, source)
    run(*pip, "install", "--no-deps", "-t", tmp_path / "wheel", next(tmp_path.glob("*.whl")))
    run(*pip, "install", "--no-deps", "-t", tmp_path / "git", f"git+{source.as_uri()}")
    for target in ("wheel", "git"):
        assert files_in(tmp_path / target / "spark_topk") == files_in(ROOT / "spark_topk")
        assert (tmp_path / target / "bin/spark-topk").exists()

    (tmp_path / "cars.csv").write_text("make,price\nKia,3\nVolvo,21\n")
    env = os.environ | {"PYTHONPATH": str(tmp_path / "wheel")}
    assert "|Volvo|   21|   42|" in run(sys.executable, "-c", JOB, tmp_path, cwd=tmp_path, env=env)


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_a_missing_java_gets_the_install_command(tmp_path):
    env = os.environ | {"JAVA_HOME": str(tmp_path)}
    done = subprocess.run(["make", "java"], cwd=ROOT, env=env, capture_output=True, text=True)
    assert done.returncode != 0
    assert "apt-get install openjdk-17" in done.stderr
