"""Shifts every seed by SEED_SHIFT, in the tests and in each process that they start."""

import os
import sys
from importlib.machinery import PathFinder

SHIFT = int(os.environ["SEED_SHIFT"])


def _shifted(seed):
    if isinstance(seed, list | tuple):
        return [*seed, SHIFT]
    return seed + SHIFT if hasattr(seed, "__index__") else seed


def _shift_numpy(random):
    plain = random.default_rng
    random.default_rng = lambda seed=None: plain(_shifted(seed))


def _shift_nutpie(nutpie):
    plain = nutpie.sample
    nutpie.sample = lambda *args, seed=None, **options: plain(*args, seed=_shifted(seed), **options)


PATCHES = {"numpy.random": _shift_numpy, "nutpie": _shift_nutpie}


class _Finder:
    """Patches a module as it is imported, so that nothing loads sooner than it otherwise would."""

    def find_spec(self, name, path, target=None):
        if name not in PATCHES:
            return None
        spec = PathFinder.find_spec(name, path)
        run = spec.loader.exec_module
        spec.loader.exec_module = lambda module: (run(module), PATCHES[name](module))
        return spec


for _name in PATCHES.keys() & sys.modules.keys():
    PATCHES[_name](sys.modules[_name])
sys.meta_path.insert(0, _Finder())
