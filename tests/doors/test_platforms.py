"""Installations that differ from ours, and the end of a process."""

import os
import subprocess
import sys
import zipfile

import pytest

import capclust
from capclust._compat import spark_internals
from capclust._engine.spark import shipping
from capclust._engine.spark.files import SparkRunner
from capclust._storage.objects import ObjectStore
from capclust._storage.publish import Staging
from capclust._storage.store import LocalStore
from capclust._support.progress import Progress


def python(code, cwd, **variables):
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, env=environment, cwd=cwd, capture_output=True, text=True, timeout=200
    )


# The interrupt comes while a library runs, and that call returns just as Python shuts down.
INTERRUPTED = """
import signal, sys, numpy as np
from scipy import optimize
from capclust._solve.general import box_step, relaxation

def slow(program):
    signal.raise_signal(signal.SIGINT)
    while True:
        optimize.linprog(program.cost, bounds=(0, 1))

box_step.solve_linear_program = slow
relaxation.solve_as_flow = lambda *_: None  # so that a linear program is solved
"""


@pytest.mark.parametrize("door", ["command", "script"])
def test_ctrl_c_inside_a_library_ends_with_status_130(door, table, tmp_path):
    source = table([[at**2] for at in range(40)])
    start = {
        "command": f"sys.argv[1:] = 'fit {source} --k 4 --max-distance 400 --output o'.split()\n"
        "import capclust.__main__",
        "script": "from capclust import CapacitatedKMeans\n"
        "CapacitatedKMeans(4, max_distance=400).fit(np.arange(40)[:, None] ** 2)",
    }
    done = python(INTERRUPTED + start[door], tmp_path)
    assert done.returncode == 130, done.stderr


@pytest.mark.parametrize(
    "code",
    [
        "from capclust import CapacitatedKMeans",
        "import capclust.spark",
        "from capclust.cli import main; raise SystemExit(main('fit a --output b'.split()))",
    ],
)
def test_a_pyarrow_that_needs_a_newer_numpy_is_named_with_the_fix(code, tmp_path):
    refusal = "pyarrow requires NumPy 2.0 or newer, found 1.26.4"
    (tmp_path / "pyarrow.py").write_text(f"raise ImportError({refusal!r})")
    done = python(code, tmp_path)
    assert done.returncode and refusal in done.stderr and "pip install -U numpy" in done.stderr


@pytest.mark.parametrize(
    "change",
    [
        "import types; other = sys.modules['numba.core.compiler'] = types.ModuleType('other'); "
        "vars(other).update(vars(numba.core.compiler), CompileResult=object)",
        "numba.core.dispatcher.Dispatcher._cache = property(lambda self: self.kept if "
        "sys._getframe(1).f_globals['__name__'].startswith('numba') else self.gone, "
        "lambda self, value: setattr(self, 'kept', value))",
    ],
    ids=["no _rebuild", "no _cache"],
)
def test_the_solver_runs_on_a_numba_without_the_internals_that_we_use(change, tmp_path):
    code = f"import sys, numba, numpy; {change}\n"
    code += "from capclust._solve.order import sort_spatially\n"
    code += "x = numpy.arange(3.0)[:, None].repeat(2, 1)\n"
    code += "print(sorted(map(int, sort_spatially(x.__getitem__, x.shape))))"
    done = python(code, tmp_path, NUMBA_CACHE_DIR=tmp_path)
    assert done.stdout == "[0, 1, 2]\n", done.stderr
    assert list(tmp_path.rglob("*.nbi"))  # Numba's own cache has served


def test_kernels_compile_without_numbas_options_and_intrinsics(tmp_path):
    code = """
import numba.core.cpu, numba.extending, numpy
kept = numba.extending.intrinsic, numba.core.cpu.CPUTargetOptions
numba.extending.intrinsic = numba.core.cpu.CPUTargetOptions = None
from capclust._compat.numba_internals import get_uncounted_options, prefetch, smaller
from capclust._solve.local_search.moves import update_members
from capclust._solve.transport.tags import find_least
print(get_uncounted_options(), smaller is min)
numba.extending.intrinsic, numba.core.cpu.CPUTargetOptions = kept
count = numpy.zeros(1, int)
update_members(numpy.zeros((1, 1), int), count.copy(), count, 0, 0, 1)
print(prefetch(0), find_least(numpy.array([3.0, 1.0, 2.0])), count)
"""
    done = python(code, tmp_path, NUMBA_CACHE_DIR=tmp_path)
    assert done.stdout == "{'inline': 'always'} True\nNone 1 [1]\n", done.stderr


@pytest.mark.spark
def test_the_job_runs_in_a_session_that_hides_its_jvm(spark, settings, table, fit, monkeypatch):
    if spark_internals.is_connect(spark):
        pytest.skip("Every other test on Connect does.")

    class Restricted:
        def __init__(self, session):
            self._session = session

        def __getattr__(self, name):
            if name in ("cloneSession", "sessionState"):
                raise PermissionError(f"{name} is not on the allowed list")
            return getattr(self._session, name)

    settings({"spark.sql.session.timeZone": "Asia/Tokyo"})
    with monkeypatch.context() as patch:
        patch.setattr(spark, "_jsparkSession", Restricted(spark._jsparkSession))
        patch.setitem(vars(spark), "conf", spark.conf)
        assert spark_internals.find_hadoop(spark) is None
        assert (
            spark_internals.copy_session(spark).conf.get("spark.sql.session.timeZone")
            == "Asia/Tokyo"
        )
        result = fit(table([[j] for j in range(90)]), "--k", 3, "--engine", "spark")
    assert result.labels.cluster.value_counts().tolist() == [30] * 3
    assert spark.conf.get("spark.sql.session.timeZone") == "Asia/Tokyo"


def test_the_zip_for_executors_gives_way_only_to_the_same_code(tmp_path):
    code = "import capclust._support.errors as found; print(found.__file__)"
    same, other = shipping._build_archive(), tmp_path / "other.zip"
    assert python(code, tmp_path, PYTHONPATH=same).stdout.startswith(capclust.__path__[0])
    other.write_bytes(same.read_bytes())
    with zipfile.ZipFile(other, "a") as archive:
        archive.writestr("capclust/_newer.py", "")
    assert python(code, tmp_path, PYTHONPATH=other).stdout.startswith(str(other))


@pytest.mark.spark
def test_executors_use_an_installed_capclust_in_place(spark):
    shipping.ship(spark)

    def where(batches):
        import pyarrow as pa

        from capclust._solve import prebuilt

        yield pa.record_batch([[str(prebuilt.PACKAGE)]], ["path"])

    [(path,)] = spark.range(0, 1, 1, 1).mapInArrow(where, "path string").collect()
    assert path == capclust.__path__[0]


@pytest.mark.spark
def test_an_output_that_executors_cannot_see_is_refused(spark, tmp_path):
    stage = Staging(LocalStore(), f"{tmp_path}/out", f"{tmp_path}/only-on-the-driver")
    with pytest.raises(
        capclust.StorageError, match=r"executors cannot write beside .*shared mount"
    ):
        SparkRunner(spark, Progress()).check_output(stage)


def test_a_library_that_an_executor_lacks_is_named_with_the_place(s3, monkeypatch):
    monkeypatch.setitem(sys.modules, "obstore.store", None)
    monkeypatch.setenv("PYTHON_WORKER_FACTORY_SECRET", "as on an executor")
    with pytest.raises(capclust.InputError, match=r"on Spark's executors.*hadoop-aws.*s3a://"):
        ObjectStore(s3.uri)
