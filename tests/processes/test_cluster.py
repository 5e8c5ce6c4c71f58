"""Real spark-submit runs, with real executor processes."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pyspark

from spark_topk import cli
from tests.helpers import ROOT, ids, sparks_answer

SUBMIT = Path(pyspark.__file__).parent / "bin/spark-submit"


def submit(folder, master, properties, settings, *arguments, path=""):
    settings = {"spark.ui.enabled": "false", "spark.executor.memory": "1g", **settings}
    settings["spark.executor.extraJavaOptions"] = "-XX:TieredStopAtLevel=1"
    command = [SUBMIT, "--master", master, "--properties-file", ROOT / "conf" / properties]
    command += [word for pair in settings.items() for word in ("--conf", "=".join(pair))]
    env = {k: v for k, v in os.environ.items() if not k.startswith("SPARK_LOCAL_HOST")}
    env |= {"PATH": f"{path}:{Path(sys.executable).parent}:{env['PATH']}"}
    done = subprocess.run(
        list(map(str, [*command, *arguments])),
        cwd=folder,
        env=env,
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]


def test_the_command_runs_on_a_cluster_with_a_scorer_from_py_files(
    spark, index, listings, tmp_path
):
    (tmp_path / "elsewhere").mkdir()
    # Named like one of the package's own folders, which must not hide it.
    (tmp_path / "elsewhere/scorers.py").write_text(
        "import psutil\n"
        "def value(frame):\n"
        "    commands = [' '.join(p.cmdline()) for p in psutil.Process().parents()]\n"
        "    assert any('CoarseGrainedExecutorBackend' in command for command in commands)\n"
        "    return frame.x + frame.y\n"
    )
    submit(
        *(
            tmp_path,
            "local-cluster[2,1,1024]",
            "cpu-cluster.properties",
            {"spark.executor.cores": "1"},
        ),
        *("--py-files", "elsewhere/scorers.py", cli.__file__, "query", index.path, "-k", 5),
        *("--scorer", "scorers:value", "--inputs", "x,y", "--max-rows", 128, "--output", "best"),
    )
    assert ids(spark.read.parquet(str(tmp_path / "best"))) == ids(
        sparks_answer(listings, "x + y", 5)
    )


def test_tasks_get_their_gpu_and_lost_tasks_and_executors_change_nothing(index, tmp_path):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 5\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    settings = {
        "spark.executor.cores": "1",
        "spark.task.cpus": "1",
        "spark.worker.resource.gpu.amount": "1",
        "spark.worker.resource.gpu.discoveryScript": str(ROOT / "conf/discover-gpus.sh"),
    }
    job = ROOT / "tests/processes/cluster_job.py"
    submit(
        ROOT,
        "local-cluster[2,1,1024]",
        "gpu-cluster.properties",
        settings,
        job,
        index.path,
        tmp_path,
        path=tmp_path,
    )
    undisturbed = index.top_k("x", 10, max_rows=128)
    found = json.loads((tmp_path / "found.json").read_text())
    assert found == {"devices": ["5 cuda:1 cpu"], "ids": ids(undisturbed.df), "scored": 128}
    assert (tmp_path / "killed").exists()
