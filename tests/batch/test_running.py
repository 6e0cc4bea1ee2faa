"""Long runs give the same results on devices and workers, and across crashes."""

import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from scipy.stats import chi2

import jaxmsm as jm
from jaxmsm.batch import _checkpoint, _devices, _remote, without_cache
from jaxmsm.cli import _cache, _json, _running, main
from tests.support import cohort, jobs
from tests.support.jobs import JOBS, assert_same
from tests.test_docs import ROOT


@pytest.fixture(scope="module")
def plain():
    return {name: job() for name, job in JOBS.items()}


@pytest.fixture
def computed(monkeypatch):
    """The blocks that this process computes."""
    blocks, run = [], _devices.Devices.__call__
    monkeypatch.setattr(_devices.Devices, "__call__", lambda d, b: (blocks.append(b), run(d, b))[1])
    return blocks


def finished(folder):
    return sorted(folder.glob("*.npz"))


def wait_for(folder, count):
    for _ in range(12_000):
        if len(finished(folder)) >= count:
            return
        time.sleep(0.01)
    raise AssertionError("No block was finished.")


@pytest.mark.slow
def test_four_devices(plain, tmp_path):
    command = [
        sys.executable,
        "-c",
        "import tests.conftest, runpy; runpy.run_module('tests.support.jobs', run_name='__main__')",
    ]
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    subprocess.run([*command, tmp_path / "out"], cwd=ROOT, env=settings, check=True)
    found = json.loads((tmp_path / "out").read_text())
    assert found["devices"] == 4
    np.testing.assert_allclose(found["numbers"], jobs.numbers(plain.values()), 1e-10, 1e-12)


def held():
    return len(_remote._held)


def listen(dask_worker):
    """In a worker. It keeps the name of each program that is compiled from now on."""
    seen = dask_worker.compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **about: "backend_compile" in event and seen.append(about["fun_name"])
    )


def compiled_lately(dask_worker):
    names = dask_worker.compiled.copy()
    dask_worker.compiled.clear()
    return names


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(plain, tmp_path, computed, monkeypatch, capsys):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setattr(_cache, "enable", lambda: None)
    others = {end: jobs.screen(jobs.BED.with_name(end)) for end in ("calls.bgen", "spread.vcf.gz")}
    computed.clear()
    # A program that a worker loaded from disk would not be counted as compiled.
    with without_cache(), _running.Running(workers=2).options() as how:
        client = how["executor"]
        assert isinstance(client, Client)
        assert client.scheduler.address.startswith("tcp://127.0.0.1")
        client.run(listen)
        for name, job in JOBS.items():
            assert_same(job(**how), plain[name])
            each = client.run(compiled_lately).values()
            assert any(each)
            assert all(len(set(names)) == len(names) for names in each), each
        assert max(client.run(held).values()) == min(len(JOBS), _remote._KEPT)
        shares = client.run(os.getenv, "PJRT_NPROC").values()
        assert sum(map(int, shares)) <= max(os.cpu_count(), 2)
        for end, expected in others.items():
            assert_same(jobs.screen(jobs.BED.with_name(end), **how), expected)

        victim = min(client.run(os.getpid).values())
        killer = threading.Thread(
            target=lambda: (wait_for(tmp_path / "c", 3), os.kill(victim, signal.SIGKILL))
        )
        killer.start()
        survived = jobs.replicate(10_000, checkpoint=tmp_path / "c", **how)
        killer.join()
        client.wait_for_workers(2, timeout=120)
        assert victim not in client.run(os.getpid).values()

        study = tmp_path / "study.toml"
        study.write_text(
            '[model]\ntransitions = ["0->1"]\n[study]\ntruth = { "0->1" = 0 }\n'
            "protocol = { visits = 1, end = 1 }"
        )
        command = ["simulate", str(study), "--n", "50", "--replicates", "9"]
        assert main([*command, "--scheduler", client.scheduler.address]) == 0
        assert "9 replicates" in capsys.readouterr().out
        assert main([*command, "--scheduler", "x", "--workers", "2"]) == 2
    assert not computed
    assert_same(survived, jobs.replicate(10_000))


@pytest.mark.slow
@pytest.mark.parametrize("command", ["fit", "screen"])
def test_a_command_starts_its_own_workers(tmp_path, command):
    (tmp_path / "model.toml").write_text(
        '[data]\nsubject = "id"\ntime = "time"\nstate = "state"\n'
        '[model]\ntransitions = ["0->1", "1->0"]\n'
    )
    jobs.rows().to_csv(tmp_path / "rows.csv", index=False)
    own = {
        "fit": ["--bootstrap", "40", "--json"],
        "screen": [jobs.BED, "--on", "0->1", "--test", "observed", "--out", "hits.tsv"],
    }
    line = [sys.executable, "-m", "jaxmsm", command, "model.toml", "rows.csv", *own[command]]
    done = subprocess.run(
        [*line, "--workers", "2", "--checkpoint", "kept"],
        cwd=tmp_path,
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert finished(tmp_path / "kept")
    if command == "fit":
        expected = json.loads(_json.of_fit(jobs.fit(), jobs.fit().bootstrap(40)))["bootstrap"]
        found = json.loads(done.stdout)["bootstrap"]
        pd.testing.assert_frame_equal(*(pd.DataFrame(x["summary"]) for x in (found, expected)))
    else:
        found = pd.read_csv(tmp_path / "hits.tsv", sep="\t")
        np.testing.assert_allclose(found["p_value"], jobs.screen()["p_value"], 1e-8)


def test_pools(plain, monkeypatch):
    with ThreadPoolExecutor(3) as pool:
        assert_same(jobs.permute(executor=pool), plain["permute"])
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        sent, submit = [], pool.submit
        monkeypatch.setattr(pool, "submit", lambda *a: (sent.append(a[1].content), submit(*a))[1])
        assert_same(jobs.replicate(executor=pool), plain["replicate"])
        assert len(sent) > 3
        assert sum(map(bool, sent)) == 1
    forked = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with forked, pytest.raises(jm.InputError, match="spawn"):
        jobs.bootstrap(executor=forked)


def test_a_run_killed_outright_goes_on(tmp_path, computed):
    code = "import tests.conftest; from tests.support import jobs; "
    code += f"jobs.replicate(10**7, checkpoint={str(tmp_path)!r})"
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT) as process:
        try:
            wait_for(tmp_path, 4)
        finally:
            process.kill()
    done = int(finished(tmp_path)[-1].stem.split("-")[1])
    (tmp_path / ".000000001-000000002.npz.1.2.part").write_text("half")
    resumed = jobs.replicate(done + 50, checkpoint=tmp_path)
    assert min(block.start for block in computed[1:]) == done
    assert not list(tmp_path.glob(".*"))
    assert_same(resumed, jobs.replicate(done + 50))


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_an_interrupted_write_keeps_the_finished_blocks(
    plain, tmp_path, monkeypatch, computed, name, fault
):
    def failing(file, **arrays):
        if finished(tmp_path):
            file.write(b"half")
            raise fault
        save(file, **arrays)

    save = np.savez
    with monkeypatch.context() as patch:
        patch.setattr(_checkpoint.np, "savez", failing)
        with pytest.raises((KeyboardInterrupt, jm.InputError)):
            JOBS[name](checkpoint=tmp_path)
    assert len(list(tmp_path.iterdir())) == 2
    assert_same(JOBS[name](checkpoint=tmp_path, memory="1GB"), plain[name])
    computed.clear()
    assert_same(JOBS[name](checkpoint=tmp_path), plain[name])
    assert len(computed) == (name == "replicate")  # which checks its own function
    finished(tmp_path)[-1].write_bytes(finished(tmp_path)[-1].read_bytes()[:-30])
    with pytest.warns(jm.DataWarning, match="damaged"):
        assert_same(JOBS[name](checkpoint=tmp_path), plain[name])


@pytest.mark.parametrize("name", JOBS)
def test_version_1_opens(plain, tmp_path, computed, name):
    folder = shutil.copytree(cohort.FOLDER / "saved" / f"{name}.v1", tmp_path / "copy")
    found = JOBS[name](checkpoint=folder)
    assert len(computed) == (name == "replicate")
    expected = plain[name].drop(columns=["info", "n_informative"], errors="ignore")
    if name == "sets":  # its blocks keep their own p-values, whose tail is not stratified
        expected = pd.read_csv(cohort.FOLDER / "saved" / "sets.v1.expected", na_filter=False)
    np.testing.assert_allclose(jobs.numbers([found]), jobs.numbers([expected]), 1e-7, 1e-9)


def test_version_1_of_a_grid_opens(tmp_path, computed):
    folder = shutil.copytree(cohort.FOLDER / "saved" / "grid.v1", tmp_path / "copy")
    found = jobs.grid(checkpoint=folder)
    assert len(computed) == 2  # each scenario checks its own function
    pd.testing.assert_frame_equal(found, jobs.grid(), rtol=1e-7)


def test_a_screen_begun_without_adjustment_goes_on_without(tmp_path, computed):
    """unadjusted.v1 and its table were written by commit 86d7ecf. The last block has a hit."""
    folder = shutil.copytree(cohort.FOLDER / "saved" / "unadjusted.v1", tmp_path / "copy")
    expected = pd.read_csv(cohort.FOLDER / "saved" / "unadjusted.v1.expected").select_dtypes(float)
    finished(folder)[-1].unlink()
    with pytest.warns(jm.DataWarning, match="goes on as it began"):
        found = jobs.joint(checkpoint=folder)
    assert len(computed) == 1
    columns = expected.dropna(axis=1).columns
    pd.testing.assert_frame_equal(found[columns], expected[columns], rtol=1e-6)
    z = expected["beta[2->3]"] / expected["standard_error[2->3]"]
    np.testing.assert_allclose(found["p_value[2->3]"], chi2.sf(z**2, 1), rtol=1e-4)
    with pytest.raises(jm.InputError, match="begun without adjust_for"):
        jobs.joint(checkpoint=folder, adjust_for="2->1")


def test_the_folder_of_another_job_is_refused(tmp_path):
    for name in ("bootstrap", "replicate", "screen"):
        JOBS[name](checkpoint=tmp_path / name)
    other = shutil.copytree(jobs.BED.parent, tmp_path / "files") / jobs.BED.name
    other.write_bytes(other.read_bytes()[:5] + b"\0" + other.read_bytes()[6:])
    fewer = jm.fit(jobs.fit().model, cohort.panel(jobs.fit()._fitted.bound.panel.frame[2:]))
    for name, run, what in (
        ("bootstrap", lambda c: jobs.bootstrap(seed=1, checkpoint=c), "in seed"),
        ("bootstrap", lambda c: fewer.bootstrap(9, checkpoint=c), "in data, estimates"),
        ("bootstrap", lambda c: jobs.replicate(checkpoint=c), "in kind"),
        ("replicate", lambda c: jobs.STUDY.replicate(61, 9, checkpoint=c), "in n"),
        ("replicate", lambda c: jobs.study(0.6).replicate(60, 9, checkpoint=c), "a function"),
        ("screen", lambda c: jobs.screen(min_count=3, checkpoint=c), "in filters"),
        ("screen", lambda c: jm.screen(jobs.fit(), other, on="0->1", checkpoint=c), "genotypes"),
        ("files", lambda c: jobs.screen(checkpoint=c), "holds other files"),
    ):
        with pytest.raises(jm.InputError, match=what):
            run(tmp_path / name)


def test_a_spread_and_a_statistic_count_also_past_a_damaged_block(tmp_path):
    def run(sd=0.01, name="loglik"):
        model, truth = jm.Markov(["0->1"], covariates="x"), {"0->1": 0, "0->1:x": 0}
        study = jm.Study(
            model, truth=truth, protocol=jm.Protocol(1, end=1), population={"x": jm.Normal(0, sd)}
        )
        study.replicate(20, 40, statistic=lambda _, fit: fit[name], checkpoint=tmp_path)

    run()
    with pytest.raises(jm.InputError, match="in population"):
        run(sd=0.0101)
    finished(tmp_path)[0].write_text("")
    with pytest.warns(jm.DataWarning), pytest.raises(jm.InputError, match="a function"):
        run(name="status")


@pytest.mark.parametrize("name", ["bootstrap", "screen"])
def test_blocks_shrink_when_memory_runs_out(plain, monkeypatch, name):
    from jaxmsm.fitting.resampling import _bootstrap
    from jaxmsm.screens import _scan

    module, program, at = (_scan, "tested", 2) if name == "screen" else (_bootstrap, "refit", 5)
    real, most = getattr(module, program), [4]

    def cramped(*arguments, **static):
        if arguments[at].shape[-2] > most[0]:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return real(*arguments, **static)

    monkeypatch.setattr(module, program, cramped)
    assert_same(JOBS[name](memory="1GB"), plain[name])
    most[0] = 0
    with pytest.raises(jm.InputError, match="Memory ran out"):
        JOBS[name]()


def test_a_budget_for_one_marker_at_a_time(plain):
    assert_same(jobs.screen(memory="128kB"), plain["screen"])


@pytest.mark.parametrize("options", [{"executor": 2}, {"memory": "lots"}, {"checkpoint": 3}])
def test_bad_options(options):
    with pytest.raises(jm.InputError, match=f"{next(iter(options))} must be"):
        jobs.bootstrap(**options)
