from .errors import ConvergenceError as ConvergenceError
from .errors import EnsembleWarning as EnsembleWarning
from .errors import InputError as InputError
from .errors import RunError as RunError
from .paths.path import integrate as integrate
from .presentation.figures import plot as plot
from .presentation.reading.quflow import read_quflow as read_quflow
from .presentation.reading.studies import load_study as load_study
from .presentation.running import run as run
from .schemes.solver import Solver as Solver
from .studies.convergence.orders import fit_order as fit_order
from .studies.convergence.orders import step_for_error as step_for_error
from .studies.convergence.study import Convergence as Convergence
from .studies.replay import replay as replay
from .studies.trajectories.fields import energy_spectrum as energy_spectrum
from .studies.trajectories.fields import vorticity as vorticity
from .studies.trajectories.study import Trajectories as Trajectories
from .systems.lie_poisson import LiePoisson as LiePoisson
from .systems.lie_poisson import Linear as Linear
from .systems.lie_poisson import Quadratic as Quadratic
from .systems.sphere.functions import from_harmonics as from_harmonics
from .systems.sphere.functions import random_vorticity as random_vorticity
from .systems.sphere.zeitlin import Zeitlin as Zeitlin
from .systems.tops import Manakov as Manakov
from .systems.tops import RigidBody as RigidBody
from .systems.vortices import PointVortices as PointVortices

__version__: str
