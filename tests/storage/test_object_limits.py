"""The limits, rights and settings of real object stores."""

import os

import pandas as pd
import pytest
from lakes import needs_delta
from obstore import exceptions
from obstore.store import LocalStore

from capclust._storage import objects
from capclust._storage.aws import resolve_aws
from capclust._storage.objects import ObjectStore

ROWS = pd.DataFrame({"x": range(60)})


@pytest.fixture
def fit_into(run, table):
    source = table(ROWS[["x"]].to_numpy())

    def command(output, *more, source=source, status=0):
        given = "fit", source, "--k", 2, "--engine", "local", "--output", output, "--overwrite"
        return run(*given, *more, status=status)

    return command


def test_a_file_too_large_for_the_store_to_copy_is_published(s3, fit_into):
    s3.fault = lambda request: 400 if "x-amz-copy-source" in request.headers else None
    fit_into(f"{s3.uri}/out", "--format", "csv")
    assert s3.read("out/labels/labels.csv").count(b"\n") == 61


def test_a_large_object_is_read_in_ranges_that_are_each_retried(s3, monkeypatch, tmp_path):
    monkeypatch.setattr(objects, "RANGE_BYTES", 1000)
    content, ranges = bytes(range(250)) * 18, []
    path = s3.put("large.csv", content)

    def fail_once(request):
        ranges.append(request.headers.get("Range"))
        return 503 if ranges[-1] and ranges.count(ranges[-1]) == 1 else None

    s3.fault = fail_once
    assert ObjectStore(path).fetch(path, tmp_path).read_bytes() == content
    assert len(set(filter(None, ranges))) == 5 and ObjectStore(path).read(path) == content


class WithDirectories:
    """The rules of ADLS Gen2: a directory outlives its files, and goes only when it is empty."""

    def __init__(self, root):
        self.root, self.files = root, LocalStore(root)

    def __getattr__(self, name):
        return getattr(self.files, name)

    def delete(self, keys):
        for path in (self.root / key for key in ([keys] if isinstance(keys, str) else keys)):
            if path.is_dir() and any(path.iterdir()):
                raise exceptions.GenericError("409 DirectoryNotEmpty")
            path.rmdir() if path.is_dir() else path.unlink()


def test_overwriting_leaves_no_directories_where_they_are_real(fit_into, monkeypatch, tmp_path):
    (lake := tmp_path / "lake").mkdir()
    monkeypatch.setattr(objects, "_get_client", lambda *_: WithDirectories(lake))
    for _ in range(4):
        fit_into("abfss://lake@account.dfs.core.windows.net/out")
    assert len([*lake.glob("out/_commits/*")]) == 2 and [*lake.iterdir()] == [lake / "out"]


def test_an_odd_key_beside_the_input_and_the_output_does_no_harm(s3, fit_into):
    s3.put("b//other.csv", b"x\n1\n")
    fit_into(f"{s3.uri}/b/out", source=s3.put("b/in.parquet", ROWS))
    assert s3.read("b/out/clusters.csv").count(b"\n") == 3


def test_files_are_read_without_the_right_to_list(s3, fit_into, tmp_path):
    fit_into(tmp_path / "first", source=s3.put("data/in.parquet", ROWS))
    model = s3.put("data/model/model.json", (tmp_path / "first/model/model.json").read_bytes())
    csv, centers = s3.put("data/in.csv", ROWS.to_csv(index=False)), s3.put("data/c.csv", "x\n1\n9")
    readable = {f"/{s3.bucket}/{key}" for key in s3.sizes()}
    s3.fault = lambda request: None if request.path in readable else 403
    fit_into(tmp_path / "out", "--init", model, source=f"{s3.uri}/data/in.parquet")
    assert "60 rows" in fit_into(tmp_path / "out", "--centers", centers, source=csv)


@pytest.fixture
def profile(s3, monkeypatch, tmp_path):
    """Only a config file says how to reach the server. Returns the signatures that it sees."""
    keys = "aws_access_key_id=own\naws_secret_access_key=dummy\nregion=eu-north-1\n"
    keys += f"endpoint_url={s3.client.meta.endpoint_url}\n"
    (tmp_path / "config").write_text(
        f"[default]\n{keys}[profile job]\n{keys.replace('own', 'job')}"
    )
    for name in ("ACCESS_KEY_ID", "SECRET_ACCESS_KEY", "REGION", "DEFAULT_REGION", "ENDPOINT_URL"):
        monkeypatch.delenv(f"AWS_{name}", raising=False)
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "none"))
    signatures = set()

    def note(request):
        key, _, region, *_ = request.headers["Authorization"].split("Credential=")[1].split("/")
        signatures.add((key, region))

    s3.fault = note
    return signatures


@pytest.mark.parametrize("form", ["parquet", pytest.param("delta", marks=needs_delta)])
@pytest.mark.parametrize(
    ("variables", "signature"),
    [
        ({}, ("own", "eu-north-1")),
        ({"AWS_PROFILE": "job"}, ("job", "eu-north-1")),
        ({"AWS_PROFILE": "job", "AWS_REGION": "us-west-2"}, ("job", "us-west-2")),
        ({"AWS_ACCESS_KEY_ID": "env", "AWS_SECRET_ACCESS_KEY": "dummy"}, ("env", "eu-north-1")),
    ],
)
def test_profiles_count_as_they_do_for_aws_tools(
    variables, signature, form, profile, s3, fit_into, monkeypatch
):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert resolve_aws(os.environ).config["endpoint"].startswith("http://127.0.0.1:")
    fit_into(f"{s3.uri}/out", "--format", form)
    assert profile == {signature}


def test_a_mistyped_profile_is_named(profile, s3, fit_into, monkeypatch):
    monkeypatch.setenv("AWS_PROFILE", "jbo")
    logged = fit_into(f"{s3.uri}/out", status=2)
    assert "jbo" in logged and "AWS_PROFILE" in logged
