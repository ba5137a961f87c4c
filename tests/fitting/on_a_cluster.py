"""Fit on a LocalCluster, kill a worker in mid-fit, and pickle what was found.

test_partitioned.py runs this as a process of its own, which it can end if the cluster stalls.
"""

import faulthandler
import multiprocessing
import os
import pickle
import sys
import time
from pathlib import Path

SMOOTH, SETS = "case ~ s(x, 4) + z + g", "case ~ x + z + strata(set)"

# The pass of each job before which a worker is killed.
FATAL_PASS = {"errors": 11, "cox": 7, "ordered": 5, "lmer": 5, "glmer": 16, "curves": 2, "rows": 9}


def jobs(gf):
    """Functions from a frame, on Dask or in memory, to numbers."""

    def errors(d):
        fit = gf.lm("y ~ z", d, weights="share")
        survey = fit.robust(strata="k", cluster="site", fpc="frame")
        return [*fit.robust(cluster=["site", "set"]).se, *survey.se]

    def rows(d):
        fit = gf.survreg("Surv(time, case) ~ z + g", d)
        averaged = fit.effects("z", at=[0, 1], average=True).to_numpy().ravel()
        lazy = fit.residuals("deviance") + fit.fitted
        return [*averaged, *(lazy.compute() if hasattr(lazy, "compute") else lazy)]

    def curves(d):
        tables = [gf.survfit(f"Surv(time, {e}) ~ g", d).table for e in ("case", "factor(cause)")]
        return [x for table in tables for x in table.select_dtypes("number").to_numpy().ravel()]

    return {
        "errors": errors,
        "cox": lambda d: figures(gf.coxph("Surv(entry, time, case) ~ z + cluster(site)", d)),
        "ordered": lambda d: figures(gf.polr("ordered(grade) ~ z + g", d)),
        "lmer": lambda d: figures(gf.lmer("varied ~ z + (1 | site)", d)),
        "glmer": lambda d: figures(
            gf.glmer("I(varied > 0) ~ z + (1 | site)", d, family="binomial")
        ),
        "curves": curves,
        "rows": rows,
    }


def main(folder):
    import dask
    import dask.dataframe as dd
    import psutil
    from distributed import Client, LocalCluster
    from distributed.utils import get_mp_context

    import gamformula as gf
    from gamformula.design.passes import free_memory

    if "forkserver" in multiprocessing.get_all_start_methods():
        # The workers then share one import of the libraries.
        dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"})
        shared = ["distributed", "dask.dataframe", "pyarrow.dataset", "gamformula.models.linear"]
        get_mp_context().set_forkserver_preload(shared)
    dask.config.set({"distributed.comm.timeouts.connect": "10s"})
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit=0,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=str(folder),
    )
    frame = dd.read_parquet(folder / "rows")
    passes, killed, fatal, compute = [], [], [0], dask.base.compute

    def kill_and_compute(*lazy, **options):
        passes.append(1)
        if len(passes) == fatal[0]:
            held = client.has_what()
            busiest = max(held, key=lambda worker: len(held[worker]))
            killed.append(len(held[busiest]))
            psutil.Process(pids[busiest]).kill()
        return compute(*lazy, **options)

    def kill_in_pass(number):
        """Of the next job. The worker that was last killed must first have been replaced."""
        while len(alive := client.run(os.getpid, on_error="ignore")) < 2:
            time.sleep(0.05)
        pids.update(alive)
        passes.clear(), killed.clear()
        fatal[0] = number

    pids, dask.base.compute = {}, kill_and_compute
    with Client(cluster) as client:
        found = {"sets": figures(gf.clogit(SETS, frame)), "room": free_memory()}
        for name, job in jobs(gf).items():
            kill_in_pass(FATAL_PASS[name])
            found[name] = job(frame)
            found["kills", name] = len(killed)
        kill_in_pass(3)
        fit = gf.gam(SMOOTH, frame, family="binomial")
        found |= {"results lost": killed[0], "passes": len(passes), "smooth": figures(fit)}
        found["predicted"] = fit.predict(frame).compute()
        client.restart()
        found["restarted"] = fit.anova().to_numpy()
    # The client has closed, and the local scheduler takes over.
    found["drop1"] = fit.drop1().to_numpy()
    (folder / "part").write_bytes(pickle.dumps(found))
    (folder / "part").rename(folder / "found")


def figures(fit):
    return [*fit.coef, *fit.se, fit.deviance, fit.loglik, fit.edf, fit.nobs]


if __name__ == "__main__":
    faulthandler.dump_traceback_later(float(sys.argv[2]))
    main(Path(sys.argv[1]))
    # Closing a cluster can stall while a worker restarts, so the test ends the processes itself.
    sys.stdin.read()
