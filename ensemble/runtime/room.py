"""Whether a study fits into the memory that its driver and its workers may use."""

from ..errors import InputError
from ..operating_system.memory import Allowance, allowances, gigabytes
from ..studies.base import Study
from .sites import Site

_RUN_BYTES = 10**8  # for Dask, zarr and LLVM
_THREAD_ADDRESSES = 5 * 10**7  # a thread's stack and its buffer in BLAS, which are reserved and little used
_AXIS_COPIES = 4  # of a coordinate, while a result is published


def require_memory(study: Study, site: Site, in_memory: bool) -> None:
    """Refuse a study that cannot fit. `in_memory` is whether its result has no store to go to."""
    arrays, block = study.large_arrays().values(), study.forecast().worker_bytes
    axes = {dim: length for array in arrays for dim, length in zip(array.dims, array.shape, strict=True)}
    coordinates = 8 * _AXIS_COPIES * sum(axes.values())
    result = sum(array.nbytes for array in arrays) if in_memory else 0
    site.require_memory(block)
    for allowance in allowances():
        if allowance.is_whole_machine and result > allowance.total // 2:
            raise InputError(
                f"the result takes {gigabytes(result)}, above the limit of half this machine's memory "
                f"({gigabytes(allowance.total // 2)}). Write it to a store with out, or save less."
            )
        threads, blocks = _at_once(study, site, allowance)
        workers = blocks * block + (threads * _THREAD_ADDRESSES if allowance.of_addresses else 0)
        if (needed := _RUN_BYTES + result + coordinates + workers) <= allowance.left:
            continue
        if result >= max(workers, coordinates):
            size, remedy = f"the result takes {gigabytes(result)}", "Write it to a store with out, or save less"
        elif coordinates > workers:
            size, remedy = f"its coordinates take {gigabytes(coordinates)}", "Ask for fewer samples or saves"
        else:
            fewer = "fewer workers, " if blocks > 1 or workers > 2 * block else ""
            size, remedy = f"the workers take {gigabytes(workers)}", f"Use {fewer}fewer levels or a smaller system"
        raise InputError(
            f"the study needs about {gigabytes(needed)}, above the limit of {allowance}: {size}. "
            f"{remedy}{'' if allowance.is_whole_machine else ', or allow more memory'}."
        )


def _at_once(study: Study, site: Site, allowance: Allowance) -> tuple[int, int]:
    """How many threads and how many blocks count against an allowance."""
    cores = site.local_blocks()
    if study.holds_gil and allowance.of_addresses:  # each worker process has an allowance of its own
        return min(1, cores), min(1, cores)
    return cores, min(1, cores) if study.threaded else cores
