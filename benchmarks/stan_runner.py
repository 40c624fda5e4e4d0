"""Sample the Stan baseline in PyStan's own environment: a JSON job in, an npz file out."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import time
from pathlib import Path

import numpy as np

HOME = Path(sys.prefix)
os.environ["XDG_CACHE_HOME"] = str(HOME / "cache")


def use_dense_metric() -> None:
    """Link models against a copy of httpstan's services that calls Stan's dense sampler.

    PyStan offers only the diagonal metric, but both of Stan's samplers take the same arguments.
    """
    import httpstan.models

    package, folder = httpstan.models.PACKAGE_DIR, HOME / "dense"
    if not (folder / "stan_services.o").exists():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        for name in ("include", "lib"):
            (folder / name).symlink_to(package / name)
        source = (package / "stan_services.cpp").read_text()
        for end in (".hpp", "("):
            source = source.replace(f"hmc_nuts_diag_e_adapt{end}", f"hmc_nuts_dense_e_adapt{end}")
        (folder / "stan_services.cpp").write_text(source)
        # Its writer waits for this line before it accepts draws.
        writer = (
            (package / "socket_writer.hpp").read_text().replace("Diagonal elements", "Elements")
        )
        (folder / "socket_writer.hpp").write_text(writer)
        macros = ["BOOST_DISABLE_ASSERTS", "BOOST_PHOENIX_NO_VARIADIC_EXPRESSION", "STAN_THREADS"]
        macros += ["_REENTRANT", "_GLIBCXX_USE_CXX11_ABI=0"]
        includes = [package, package / "include", sysconfig.get_path("include")]
        flags = [f"-D{macro}" for macro in macros] + [f"-I{path}" for path in includes]
        command = ["g++", "-c", "-w", "-O3", "-std=c++17", "-fPIC", *flags, "stan_services.cpp"]
        subprocess.run(command, cwd=folder, check=True)
    httpstan.models.PACKAGE_DIR = folder


def main() -> None:
    import stan

    job = json.load(sys.stdin)
    program = (Path(__file__).parent / "baselines" / "senbd.stan").read_text()
    if job["dense"]:
        use_dense_metric()
        program += "// dense metric\n"  # Compiled models are cached by their text.
    data = {"T": len(job["counts"]), "x": job["counts"]}
    model = stan.build(program, data=data, random_seed=job["seed"])
    model.sample(num_chains=2, num_warmup=150, num_samples=10)  # Starts the worker processes.
    # PyStan would answer a repeated seed from its cache.
    for fits in (HOME / "cache").glob("httpstan/*/models/*/fits"):
        shutil.rmtree(fits)
    start = time.perf_counter()
    fit = model.sample(num_chains=job["chains"], num_warmup=job["tune"], num_samples=job["draws"])
    seconds = time.perf_counter() - start
    draws = {name: fit[name].reshape(job["draws"], job["chains"]).T for name in model.param_names}
    np.savez(job["output"], seconds=seconds, **draws)


if __name__ == "__main__":
    main()
