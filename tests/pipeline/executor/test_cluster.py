"""Against a real `dask scheduler` and two `dask worker` processes."""

import json
import os
import pickle
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from dataclasses import replace
from functools import partial
from importlib import metadata, resources

import numpy as np
import psutil
import pytest

from benchmarks.loopback import loopback_cluster
from optimization.aggregator import AggregatorSettings, optimize
from optimization.aggregator.day import Day
from optimization.batteries.pricing import Prices, sum_plans
from optimization.twostage import NoPlanError
from pipeline.executor import ExecutorError, open_mapper, open_pricer
from pipeline.executor.cluster import Cluster
from pipeline.parameters import ExecutorSettings, Parameters
from pipeline.sweeps.points import solve_points
from scenarios import InputError, read_set

PATIENT = ExecutorSettings(wait_s=120)
DECOMPOSED = AggregatorSettings(solver={"method": "decomposition"})


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with loopback_cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture
def cluster(running):
    running.fill_up(2)
    return running


@pytest.fixture(scope="module")
def fleets(cases):
    return Day.of(read_set(cases / "thousand_cars"), DECOMPOSED, None).fleets


def random_prices(seed, fleets):
    random, shape = np.random.default_rng(seed), (len(fleets), fleets.batteries.periods)
    node = random.uniform(0, 0.01, (shape[0], fleets.nodes, shape[1]))
    price = random.uniform(-0.02, 0.3, shape)
    return Prices(price, -0.9 * price, node, random.uniform(0.5, 1, shape[0]))


def kill_at_work(worker):
    """Frozen first, so that it dies with the next task in its hands."""
    worker.send_signal(signal.SIGSTOP)
    threading.Timer(1, worker.kill).start()


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_test_cluster_listens_on_loopback_alone(cluster):
    for process in (cluster.scheduler, *cluster.workers):
        assert {each.laddr.ip for each in psutil.Process(process.pid).net_connections()} == {
            "127.0.0.1"
        }


def test_both_workers_share_a_map_which_keeps_its_order(cluster):
    def slow(number, word):
        time.sleep(0.3 if number == 0 else 0.02)
        return (number, word), os.getpid()

    # Dask would take the second word for a task of its own.
    words = ["a", (len, "abc"), {"c": [1]}] * 4
    with open_mapper(ExecutorSettings(scheduler=cluster.address)) as mapper:
        results, pids = zip(*mapper(slow, range(100), words), strict=True)
    assert list(results) == list(enumerate(words))
    assert set(pids) == {worker.pid for worker in cluster.workers}


@pytest.mark.parametrize("kind", [InputError, NoPlanError, ConnectionError, ImportError])
def test_an_error_arrives_unchanged(cluster, kind):
    def fail(row):
        raise kind(f"row {row}: bad")

    with pytest.raises(kind) as caught, open_mapper(PATIENT, cluster.address) as mapper:
        list(mapper(fail, [3, 4]))
    assert (type(caught.value), str(caught.value)) == (kind, "row 3: bad")


def test_a_worker_with_another_release_is_refused(cluster, monkeypatch):
    theirs, version = metadata.version("fleetbid"), metadata.version
    monkeypatch.setattr(
        metadata, "version", lambda name: "9.9" if name == "fleetbid" else version(name)
    )
    refused = pytest.raises(InputError, match=f"needs fleetbid 9.9, .* has fleetbid {theirs}")
    with refused, open_mapper(PATIENT, cluster.address) as mapper:
        list(mapper(abs, [1]))


def test_sums_are_the_local_ones_to_the_last_bit(cluster, fleets):
    jobs, random = fleets.jobs, np.random.default_rng(0)
    overlapping = np.array([[0, len(fleets.batteries), 3], [5, 5, 0], [5, 900, 24]])
    with open_pricer(PATIENT, cluster.address) as pricer:
        answer = pricer(fleets.batteries)
        for seed, some in enumerate([jobs, random.permutation(jobs)[:30], jobs[:0], overlapping]):
            prices = random_prices(seed, fleets)
            spread, local = answer(some, prices), sum_plans(fleets.batteries, some, prices)
            np.testing.assert_equal(vars(spread), vars(local))


def test_sessions_travel_once_and_each_worker_keeps_a_share(cluster, fleets, monkeypatch):
    from distributed import Client

    sent, start = [], Cluster._start

    def counting(self, function, payload, *held, worker):
        sent[-1] += len(payload)
        return start(self, function, payload, *held, worker=worker)

    monkeypatch.setattr(Cluster, "_start", counting)
    prices, sessions = random_prices(0, fleets), len(pickle.dumps(fleets.batteries))
    with open_pricer(PATIENT, cluster.address) as pricer, Client(cluster.address) as client:
        answer = pricer(fleets.batteries)
        for _ in range(3):
            sent.append(0)
            answer(fleets.jobs, prices)
        kept = client.run(
            lambda dask_worker: sum(len(v) for k, v in dask_worker.data.items() if "loads" in k)
        )
    assert sent[1] == sent[2] < 2.1 * len(pickle.dumps(prices))
    assert sessions < sent[0] - sent[1] < 1.1 * sessions
    assert list(kept.values()) == pytest.approx([len(fleets.batteries) / 2] * 2, rel=0.1)


def test_the_commands_write_what_they_write_locally(cluster, fleetbid, cases, tmp_path):
    """The feeder lies in a folder that the workers cannot see."""
    shutil.copytree(resources.files("optimization.grid") / "ieee34", "mine")
    common = [cases / "twelve_cars", "--set=grid.feeder=mine", "--set=executor.workers=1"]
    for command, *options in (["optimize", "--set=solver.method=decomposition"], ["value"]):
        written = []
        for where in ([], ["--scheduler", cluster.address]):
            out = tmp_path / f"{command}{len(where)}"
            run = fleetbid(command, *common, *options, *where, "--out", out)
            assert run.status == 0, run.err
            summary = json.loads((out / "summary.json").read_text()) | {"seconds": 0}
            written.append(files(out) | {"summary.json": summary})
        assert written[0] == written[1]


def test_a_sweep_needs_no_file_on_the_workers(cluster, cases, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(resources.files("optimization.grid") / "ieee34", "mine")
    points = [{"fleet.wear_factor": 0}, {"fleet.wear_factor": 1}]
    sweep = partial(
        solve_points, read_set(cases / "one_car"), Parameters(grid={"feeder": "mine"}), points
    )
    with open_mapper(PATIENT, cluster.address) as mapper:
        assert sweep(mapper).equals(sweep(map))


def test_a_solve_survives_a_worker_killed_midway(cluster, cases):
    scenarios, doomed = read_set(cases / "twelve_cars"), cluster.workers[0]
    local, rounds = optimize(scenarios, DECOMPOSED), []

    def on_round(state):
        rounds.append(state)
        if state.number == 2:
            kill_at_work(doomed)

    with open_pricer(PATIENT, cluster.address) as pricer:
        spread = optimize(scenarios, DECOMPOSED, pricer=pricer, on_round=on_round)
    assert len(rounds) > 3
    assert doomed.wait() == -signal.SIGKILL
    assert spread.bids_kw.tolist() == local.bids_kw.tolist()
    assert replace(spread.outcome, seconds=0) == replace(local.outcome, seconds=0)


def test_a_map_survives_a_worker_killed_midway(cluster):
    doomed = cluster.workers[0]

    def square(number, pid=doomed.pid):
        time.sleep(0.05)
        if number > 3 and os.getpid() == pid:
            signal.raise_signal(signal.SIGKILL)
        return number**2

    with open_mapper(PATIENT, cluster.address) as mapper:
        assert list(mapper(square, range(20))) == [number**2 for number in range(20)]
    assert doomed.wait(60) == -signal.SIGKILL


def test_losing_the_last_worker_and_then_the_scheduler(tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")
    brief = ExecutorSettings(wait_s=3)
    with (
        loopback_cluster(tmp_path, workers=1) as cluster,
        open_mapper(brief, cluster.address) as mapper,
    ):
        with pytest.raises(ExecutorError, match="one Dask worker after another died"):
            list(mapper(signal.raise_signal, [signal.SIGKILL]))
        with pytest.raises(ExecutorError, match="has had no worker for 3 s"):
            list(mapper(abs, [1]))
        threading.Timer(0.5, cluster.scheduler.kill).start()
        with pytest.raises(ExecutorError, match="has stopped answering"):
            list(mapper(abs, [1]))


def test_no_scheduler_answers(cases, tmp_path):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        command = [sys.executable, "-m", "pipeline", "optimize", cases / "one_car", "--out", "out"]
        command += ["--scheduler", address, "--set", "executor.wait_s=0.5"]
        run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert run.returncode == 2
    assert run.stderr.startswith(f"Error: no Dask scheduler answered at {address} within 0.5 s.")
    assert run.stderr.count("\n") == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("reply", [None, b"HTTP/1.1 400 Bad Request\r\n\r\n"], ids=["mute", "web"])
def test_another_server_is_no_scheduler(reply):
    """The dashboard's port is easily mistaken for the scheduler's."""

    def serve():
        with server.accept()[0] as connection:
            connection.recv(4096)
            connection.sendall(reply)

    with socket.create_server(("127.0.0.1", 0)) as server:
        if reply:
            threading.Thread(target=serve, daemon=True).start()
        address = f"127.0.0.1:{server.getsockname()[1]}"
        with pytest.raises(InputError, match=f"no Dask scheduler answered at {address}"):
            open_mapper(ExecutorSettings(wait_s=0.5), address).__enter__()


@pytest.mark.parametrize("address", ["http://127.0.0.1:{}", "tcp://127.0.0.1:{}x", "127.0.0.1"])
def test_an_address_that_is_none(address):
    with socket.socket() as reserved, pytest.raises(InputError, match="such as tcp://HOST:8786"):
        reserved.bind(("127.0.0.1", 0))
        open_mapper(PATIENT, address.format(reserved.getsockname()[1])).__enter__()


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, "pipeline.executor.cluster")
    with pytest.raises(InputError, match=r"pip install .*\[cluster\]"):
        open_mapper(PATIENT, "unused://").__enter__()
