"""The examples of the README and the manual, and the notebooks, run."""

import re
import shlex
import subprocess
import sys

import nbformat
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, results
from lakes import needs_delta
from nbclient import NotebookClient

README = (ROOT / "README.md").read_text()
PYTHON = re.findall(r"```python\n(.*?)```", README, re.DOTALL)
JOBS = {"jobs/cluster.py": "fit", "jobs/add.py": "add"}


@pytest.fixture
def follow(run, tmp_path, monkeypatch, capsys):
    """Run a page's code in order, check what it prints, and return the number of those checks.

    A job runs as the same command in this process, unless `submit` is set.
    """
    monkeypatch.chdir(tmp_path)

    def follow_page(name, submit=False):
        page, names, checks = (ROOT / f"docs/{name}.md").read_text().replace("\\\n", ""), {}, 0
        for language, code in re.findall(r"```(python|sh)\n(.*?)```", page, re.DOTALL):
            if language == "python":
                # The session's JVM has kept the folder in which it was started.
                exec(code.replace('parquet("germany', f'parquet("{tmp_path}/germany'), names)
                expected = re.findall(r"print\(.*\)  # (.*)", code)
                assert capsys.readouterr().out.splitlines() == expected
                checks += len(expected)
                continue
            for program, *args in map(shlex.split, code.splitlines()):
                if program == "capclust":
                    run(*args)
                elif program == "spark-submit" and not submit:
                    run(JOBS[args[0]], *args[1:])
                elif program != "pip":
                    path = sys.executable if program == "python" else program
                    subprocess.run([path, ROOT / args[0], *args[1:]], check=True)
        return checks

    return follow_page


@pytest.mark.parametrize(
    "code",
    [
        pytest.param(code, marks=[pytest.mark.spark] * ("spark" in code), id=str(j))
        for j, code in enumerate(PYTHON)
    ],
)
def test_python_in_the_readme_prints_what_it_says(code, request, capsys):
    if "spark" in code:
        request.getfixturevalue("spark")
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", code)


@pytest.mark.parametrize("name", ["python", "objectives", "limits"])
def test_python_on_a_page_prints_what_it_says(name, follow):
    assert follow(name)


def test_commands_in_the_readme_run(run, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    shops = pd.DataFrame(
        {
            "lat": rng.uniform(50, 54, 300),
            "lon": rng.uniform(6, 14, 300),
            "revenue": rng.integers(1, 90, 300),
        }
    )
    monkeypatch.chdir(tmp_path)
    shops.to_csv("shops.csv", index=False)
    commands = re.findall(r"^capclust (.* --.*)", README.replace("\\\n", ""), re.MULTILINE)
    for command in commands:
        run(*shlex.split(command, comments=True))
    assert commands and results(tmp_path / "out").summary["limits_hold"]


@pytest.mark.slow
def test_the_tutorial_on_territories_runs_from_top_to_bottom(follow, tmp_path):
    follow("territories")
    before, after = (results(tmp_path / name).labels for name in ("plan", "realigned"))
    moved = (before.cluster_name != after.cluster_name).sum()
    assert pd.read_csv("changes/results.csv").moved_rows[1] == moved
    assert results(tmp_path / "realigned").summary["moved_rows"] == moved
    for name in ("territories", "plan", "realigned", "areas"):
        assert set(pd.read_csv(f"{name}/clusters.csv").pieces) == {1}


@pytest.mark.spark
@pytest.mark.parametrize("submit", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_tutorial_on_spark_runs_from_top_to_bottom(submit, spark, follow, tmp_path):
    follow("spark-job", submit)
    zones, today = results(tmp_path / "zones").summary, results(tmp_path / "today").summary
    assert zones["k"] == 11 and zones["moved_rows"] < zones["rows"] / 5
    assert today["rows"] == zones["rows"] - 500


def test_links_between_documents_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for link, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
            target = page.parent / link if link else page
            assert target.exists(), (page.name, link)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", one).replace(" ", "-") for one in headings]
                assert anchor in anchors, (page.name, link, anchor)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("territories", marks=pytest.mark.slow),
        pytest.param("spark_pipeline", marks=[pytest.mark.spark, pytest.mark.slow]),
        pytest.param("stream_with_deletes", marks=pytest.mark.slow),
        pytest.param("groups", marks=pytest.mark.slow),
        "shards",
        pytest.param("follow_delta", marks=[needs_delta, pytest.mark.slow]),
    ],
)
def test_the_notebook_runs_and_draws(name, java, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(ROOT / f"notebooks/{name}.ipynb", 4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert has_picture(notebook)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_the_notebook_shows_its_outputs_without_being_run(path):
    notebook = nbformat.read(path, 4)
    assert has_picture(notebook), "Run `make notebooks`."
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")


def has_picture(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return any("image/png" in output.get("data", {}) for output in outputs)
