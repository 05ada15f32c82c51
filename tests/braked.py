"""A short study that a test can hold in mid-run, however fast the machine is.

While the file `brake` exists, each worker does a twentieth of the samples and then waits.
"""

import xarray as xr

import ensemble

SOURCE = """
import os, socket, threading, time
import numpy as np
import ensemble

FOLDER, SAMPLES, LEVELS = os.path.dirname(os.path.abspath(__file__)), 40_000, [7, 8, 9]

def height(states):
    thread = threading.current_thread()
    if thread is not threading.main_thread():
        open(f"{FOLDER}/worker-{socket.gethostname()}-{os.getpid()}", "w").close()
        done = getattr(thread, "samples_done", 0)
        thread.samples_done = done + len(states) / (len(LEVELS) + 1)
        while done > SAMPLES / 20 and os.path.exists(f"{FOLDER}/brake"):
            time.sleep(0.05)
    return np.sin(states[:, 2])

study = ensemble.Convergence(
    ensemble.RigidBody(noise=0.1), t_end=0.1, levels=LEVELS, reference=15, samples=SAMPLES,
    observables={"height": height},
)
"""


class Braked:
    def __init__(self, folder):
        self.folder, self.name = folder, f"{folder}/braked.py:study"
        (folder / "braked.py").write_text(SOURCE)
        self.hold()

    def hold(self):
        (self.folder / "brake").touch()

    def release(self):
        (self.folder / "brake").unlink(missing_ok=True)

    def workers(self, host="*"):
        """The processes that have computed a block."""
        return len(list(self.folder.glob(f"worker-{host}-*")))

    def assert_local_bits(self, store):
        self.release()
        xr.testing.assert_identical(xr.open_zarr(store).load(), ensemble.run(ensemble.load_study(self.name)))
