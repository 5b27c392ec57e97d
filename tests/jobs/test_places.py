"""One region, mapped locally, on Dask and through a queue."""

import fnmatch
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cfnlint.decode import cfn_yaml
from distributed import Client, LocalCluster

import stacproc
from stacproc import InputError
from stacproc.jobs import serverless
from tests.support.aws import moto_server
from tests.support.file_server import HANG, FileServer, Reply
from tests.support.lambda_runtime import function
from tests.support.runs import wait_for
from tests.support.stac_schemas import checksums

ROOT = Path(__file__).parents[2]
TEMPLATE = ROOT / "infra" / "template.yaml"
REGION = {"tile": ["N53E010", "N52E010", "N52E011", "N55E003"], "year": 2020}  # the last is sea


@pytest.fixture(scope="module")
def local(inputs, tmp_path_factory):
    out = tmp_path_factory.mktemp("local")
    stacproc.run(inputs.profile, **REGION, out=out, workers=2)
    found = checksums(out)
    assert len({assets["agb"] for assets in found.values()}) == 3
    return found


@pytest.fixture(scope="module")
def aws():
    with moto_server() as server:
        yield server


@pytest.fixture
def bucket(aws, monkeypatch):
    for name, value in aws.environment("user").items():
        monkeypatch.setenv(name, value)
    # s3fs keeps a client for each set of options, and these differ from any other server's.
    monkeypatch.setenv("STACPROC_STORE_ENDPOINT_URL", aws.endpoint)
    return aws.new_bucket()


def download(aws, bucket, folder):
    s3 = aws.client("s3")
    for key in (found["Key"] for found in s3.list_objects_v2(Bucket=bucket)["Contents"]):
        (folder / key).parent.mkdir(parents=True, exist_ok=True)
        (folder / key).write_bytes(s3.get_object(Bucket=bucket, Key=key)["Body"].read())
    return folder / "biomass"


def receive(aws, queue):
    found = aws.client("sqs").receive_message(QueueUrl=queue, MaxNumberOfMessages=10)
    return [{"messageId": m["MessageId"], "body": m["Body"]} for m in found.get("Messages", ())]


def resources():
    return cfn_yaml.load(TEMPLATE)["Resources"]


def handler_of(name):
    return str(resources()[name]["Properties"]["ImageConfig"]["Command"][0])


def unpermitted(aws, bucket, role):
    """The S3 calls made as a role that the template's policy for it does not allow."""
    (policy,) = resources()[role]["Properties"]["Policies"]
    allowed = [
        (action, resource["Fn::Sub"].replace("${Bucket.Arn}/${Prefix}", f"/{bucket}/biomass"))
        for statement in policy["PolicyDocument"]["Statement"]
        for action in as_list(statement.get("Action", []))
        for resource in as_list(statement["Resource"])
        if "Fn::Sub" in resource
    ] + [("s3:GetObject", f"/{bucket}")]  # a listing
    actions = {"GET": "Get", "HEAD": "Get", "PUT": "Put", "DELETE": "Delete"}
    calls = [call for call in aws.calls if call.key == role and bucket in call.path]
    assert calls
    return [
        call
        for call in calls
        if not any(
            action == f"s3:{actions.get(call.method)}Object" and fnmatch.fnmatch(call.path, pattern)
            for action, pattern in allowed
        )
    ]


def as_list(value):
    return value if isinstance(value, list) else [value]


def test_dask_gives_the_same_files_though_a_worker_is_killed(inputs, local, tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        pids = client.run(os.getpid)
        running = pool.submit(
            stacproc.run, inputs.profile, **REGION, out=tmp_path, scheduler=client
        )
        wait_for(lambda: (tmp_path / "data").exists() or running.done())
        busy = next(worker for worker, tasks in client.processing().items() if tasks)
        os.kill(pids[busy], signal.SIGKILL)
        result = running.result()
        assert client.submit(abs, -1).result() == 1  # the user's client stays open
        sea = {"tile": "N55E003", "year": "2019-2019", "out": tmp_path / "sea"}
        by_address = stacproc.run(
            profile=inputs.profile, **sea, scheduler=cluster.scheduler_address
        )
        shutil.rmtree(sea["out"])
    assert [(row.tile, row.year) for row in by_address.empty] == [("N55E003", 2019)]
    assert (len(result.done), len(result.empty), result.failed) == (3, 1, ())
    assert checksums(tmp_path) == local


@pytest.fixture(params=["this environment", "the image's install step"])
def python(request, tmp_path):
    if request.param == "this environment":
        return sys.executable
    if not os.environ.get("STACPROC_TEST_INSTALL"):
        pytest.skip("downloads packages: set STACPROC_TEST_INSTALL=1")
    build, environment = tmp_path / "build", tmp_path / "venv"
    build.mkdir()
    subprocess.run([sys.executable, "-m", "venv", environment], check=True)
    for line in (ROOT / "infra" / "Dockerfile").read_text().splitlines():
        if line.startswith("COPY "):
            for name in line.split()[1:-1]:
                (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(
                    ROOT / name, build / name
                )
        elif line.startswith("RUN pip "):
            subprocess.run([environment / "bin/pip", *shlex.split(line)[2:]], cwd=build, check=True)
    shutil.rmtree(build)
    return environment / "bin/python"


def test_the_queue_gives_the_same_files(inputs, local, aws, bucket, python, tmp_path):
    out, queue = f"s3://{bucket}/biomass", aws.new_queue()
    assert len(stacproc.run(inputs.profile, **REGION, out=out, queue=queue).pending) == 4
    assert len(stacproc.status(out).pending) == 4
    records = receive(aws, queue)
    assert len(records) == 4 and all(len(record["body"]) < 8000 for record in records)

    newer = records[0]["body"].replace('"format":1', '"format":2')
    wrong = [{"messageId": "newer", "body": newer}, {"messageId": "other", "body": "hello"}]
    tiles = function(
        python, handler_of("TileFunction"), aws.environment("TileRole"), tmp_path / "a"
    )
    with tiles as runtime:
        hurried = runtime.invoke({"Records": records}, seconds=10)
        assert len(hurried["batchItemFailures"]) == 3
        assert ["time ran out" in row.cause for row in stacproc.status(out).failed] == [True] * 3
        answer = runtime.invoke({"Records": [*records[:2], *wrong, *records]})
    assert answer == {"batchItemFailures": [{"itemIdentifier": id} for id in ("newer", "other")]}
    status = stacproc.status(out)
    assert (len(status.done), len(status.empty), status.failed, status.pending) == (3, 1, (), ())

    handler, role = handler_of("RebuildFunction"), aws.environment("RebuildRole")
    with function(python, handler, role, tmp_path / "b") as runtime:
        assert runtime.invoke({"product": out}) == {"maps": 3, "changes": 0}
    assert checksums(download(aws, bucket, tmp_path)) == local
    assert unpermitted(aws, bucket, "TileRole") == unpermitted(aws, bucket, "RebuildRole") == []

    assert stacproc.run(inputs.profile, **REGION, out=out, queue=queue).skipped == 4
    assert receive(aws, queue) == []


class Context:
    def __init__(self, seconds):
        self.get_remaining_time_in_millis = lambda: 1000 * seconds


def sent(profile, aws, bucket):
    """The event of one job, and its product."""
    out, queue = f"s3://{bucket}/biomass", aws.new_queue()
    stacproc.run(profile, tile="N52E010", year=2020, out=out, queue=queue)
    return {"Records": receive(aws, queue)}, out


def test_a_queued_job_maps_only_the_years_that_the_fit_to_plots_has_not(profile, aws, bucket):
    out, queue = f"s3://{bucket}/biomass", aws.new_queue()
    plots = pd.DataFrame(
        {"lon": np.linspace(10.93, 10.99, 9), "lat": 51.96, "agb": 150, "year": 2019}
    )
    sent = stacproc.run(
        profile, tile="N52E010", year="2019-2020", out=out, queue=queue, plots=plots
    )
    assert [[row.year for row in rows] for rows in (sent.done, sent.pending)] == [[2019], [2020]]
    assert serverless.handler({"Records": receive(aws, queue)}, None) == {"batchItemFailures": []}
    rebuilt = stacproc.rebuild(out)
    assert (rebuilt.maps, rebuilt.changes) == (2, 1)


@pytest.mark.parametrize(("status", "retried"), [(404, False), (401, False), (503, True)])
def test_lambda_retries_only_what_may_pass(
    quick, aws, bucket, monkeypatch, tmp_path, status, retried
):
    dead = aws.new_queue()
    monkeypatch.setenv("STACPROC_DEAD_LETTERS", dead)
    with FileServer(tmp_path, fault_rate=1, faults=[status]) as server:
        source = {"stac": f"{server.url}/catalog.json", "access": {"backoff": 0}}
        event, out = sent(quick("down", l_band=source), aws, bucket)
        assert bool(serverless.handler(event, Context(900))["batchItemFailures"]) == retried
    assert f"HTTP {status}" in stacproc.status(out).failed[0].cause
    assert [m["body"] for m in receive(aws, dead)] == [event["Records"][0]["body"]] * (not retried)


def test_a_job_that_is_killed_has_a_cause_once_its_time_is_up(quick, aws, bucket, tmp_path):
    with FileServer(tmp_path, fault_rate=1, faults=[HANG]) as server:
        event, out = sent(quick("silent", l_band={"stac": f"{server.url}/c.json"}), aws, bucket)
        for seconds, state in ((900, "pending"), (0, "failed")):
            server.reset()
            with subprocess.Popen(
                [sys.executable, "-c", HANDLE, json.dumps(event), str(seconds)]
            ) as job:
                wait_for(lambda: server.requests)
                job.kill()
            (row,) = getattr(stacproc.status(out), state)
    assert "lack of memory or time" in row.cause


HANDLE = """
import json, sys, types
from stacproc.jobs.serverless import handler
left = lambda: 1000 * int(sys.argv[2])
handler(json.loads(sys.argv[1]), types.SimpleNamespace(get_remaining_time_in_millis=left))
"""


def test_a_secret_becomes_the_jobs_variables(inputs, quick, aws, bucket, monkeypatch):
    made = aws.client("secretsmanager").create_secret(Name=bucket, SecretString='{"KEY": "sesame"}')
    monkeypatch.setenv("STACPROC_SECRET", made["ARN"])
    monkeypatch.setenv("KEY", "wrong")

    def guard(request):
        return None if request.headers["Authorization"] == "Bearer sesame" else Reply(401)

    with FileServer(inputs.folder, guard) as server:
        source = {"stac": f"{server.url}/catalog.json", "access": {"token_env": "KEY"}}
        event, out = sent(quick("locked", l_band=source), aws, bucket)
        assert serverless.handler(event, None) == {"batchItemFailures": []}
    assert len(stacproc.status(out).done) == 1


def test_the_images_context_holds_what_it_copies():
    lines = (ROOT / "infra" / "Dockerfile").read_text().splitlines()
    copied = {name for line in lines if line.startswith("COPY ") for name in line.split()[1:-1]}
    assert {n[1:] for n in (ROOT / ".dockerignore").read_text().split() if n[0] == "!"} == copied


def test_many_tiles_each_get_one_message(profile, aws, bucket):
    queue = aws.new_queue()
    stacproc.run(profile, bbox=(0, 0, 5, 5), year=[2019, 2020], out=f"s3://{bucket}", queue=queue)
    bodies = [record["body"] for _ in range(4) for record in receive(aws, queue)]
    assert len(bodies) == len(set(bodies)) == 25


def test_a_missing_queue_leaves_nothing_behind(profile, aws, bucket):
    with pytest.raises(InputError, match=r"Cannot use the queue.*Check --queue"):
        stacproc.run(profile, **REGION, out=f"s3://{bucket}", queue=aws.new_queue() + "-typo")
    assert "Contents" not in aws.client("s3").list_objects_v2(Bucket=bucket)


def test_s3_is_read_with_one_key_and_written_with_another(
    inputs, quick, clean, aws, bucket, monkeypatch, tmp_path
):
    source, s3 = aws.new_bucket(), aws.client("s3")
    needed = (*inputs.folder.rglob("*.json"), *inputs.folder.glob("alos*/**/*.tif"))
    for path in needed:
        s3.put_object(
            Bucket=source, Key=str(path.relative_to(inputs.folder)), Body=path.read_bytes()
        )
    for name, value in aws.store_environment("writer").items():
        monkeypatch.setenv(name, value)
    on_s3 = {"stac": f"s3://{source}/catalog.json", "access": {"endpoint": aws.endpoint}}
    aws.calls.clear()
    out = f"s3://{bucket}/biomass"
    stacproc.run(quick("on-s3", l_band=on_s3), tile="N52E010", year=[2019, 2020], out=out)
    assert {(c.path.split("/")[1], c.key) for c in aws.calls} == {
        (source, "user"),
        (bucket, "writer"),
    }
    copy = download(aws, bucket, tmp_path)
    assert checksums(copy) == {id: sums for id, sums in checksums(clean).items() if "E010" in id}
    texts = [path.read_text() for path in copy.rglob("*.json")]
    assert not any(word in text for text in texts for word in ("-secret", "Signature"))


def test_the_template_passes_cfn_lint():
    lint = Path(sys.executable).with_name("cfn-lint")
    done = subprocess.run([lint, TEMPLATE], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "")
