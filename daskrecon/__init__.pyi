from .corrections.scatter import estimate_scatter as estimate_scatter
from .errors import DataWarning as DataWarning
from .errors import InputError as InputError
from .errors import JobError as JobError
from .geometry.collimator import PSF as PSF
from .geometry.custom import CustomGeometry as CustomGeometry
from .geometry.parallel import ParallelBeam as ParallelBeam
from .io.opening import open_scan as open_scan
from .io.result import Result as Result
from .io.result import Study as Study
from .io.result import open_result as open_result
from .jobs.dry_run import plan as plan
from .jobs.matrix import SystemMatrix as SystemMatrix
from .jobs.matrix import system_matrix as system_matrix
from .jobs.planner import Plan as Plan
from .jobs.reconstruct import reconstruct as reconstruct
from .jobs.replicates import replicate as replicate
from .scans.scan import Scan as Scan
from .scans.simulation import simulate_scan as simulate_scan
from .simulate.phantoms import Ellipsoid as Ellipsoid
from .simulate.phantoms import Phantom as Phantom
from .solvers.cgls import CGLS as CGLS
from .solvers.em import MLEM as MLEM
from .solvers.em import OSEM as OSEM
from .solvers.fbp import FBP as FBP
from .solvers.svrg import SVRG as SVRG

__version__: str
