"""Fit on a LocalCluster, kill a worker in mid-fit, and pickle what was found.

test_partitioned.py runs this as a process of its own, which it can end if the cluster stalls.
"""

import faulthandler
import multiprocessing
import os
import pickle
import sys
from pathlib import Path

SMOOTH, SETS = "case ~ s(x, 4) + z + g", "case ~ x + z + strata(set)"


def main(folder):
    import dask
    import dask.dataframe as dd
    import psutil
    from distributed import Client, LocalCluster
    from distributed.utils import get_mp_context

    import gamformula as gf
    from gamformula.solvers import distributed

    if "forkserver" in multiprocessing.get_all_start_methods():
        # The workers then share one import of the libraries.
        dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"})
        shared = ["distributed", "dask.dataframe", "pyarrow.dataset", "gamformula.models.linear"]
        get_mp_context().set_forkserver_preload(shared)
    dask.config.set({"distributed.comm.timeouts.connect": "10s"})
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=str(folder),
    )
    frame = dd.read_parquet(folder / "rows")
    passes, killed, run = [], [], distributed.run

    def run_and_kill(lazy):
        passes.append(1)
        if len(passes) == 3:
            held = client.has_what()
            busiest = max(held, key=lambda worker: len(held[worker]))
            killed.append(len(held[busiest]))
            psutil.Process(client.run(os.getpid)[busiest]).kill()
        return run(lazy)

    with Client(cluster) as client:
        found = {"sets": figures(gf.clogit(SETS, frame))}
        distributed.run = run_and_kill
        fit = gf.gam(SMOOTH, frame, family="binomial")
        found |= {"results lost": killed[0], "passes": len(passes), "smooth": figures(fit)}
        found["predicted"] = fit.predict(frame).compute()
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
