# The public names. Type checkers read this file, and so does lazy_loader.
from .analysis.budget.run import budget as budget
from .analysis.checking.present import Check as Check
from .analysis.checking.run import check as check
from .analysis.checking.sweeping import sweep as sweep
from .analysis.fitting.run import fit as fit
from .analysis.icer.present import Ranking as Ranking
from .analysis.icer.ranking import rank as rank
from .analysis.icer.run import icer as icer
from .analysis.ranking.present import Study as Study
from .analysis.ranking.run import run as run
from .analysis.ranking.stored import load_results as load_results
from .analysis.reproduction.run import r0 as r0
from .analysis.robust.run import robust as robust
from .analysis.scan.run import scan as scan
from .analysis.single.programs import pyomo_model as pyomo_model
from .analysis.single.programs import solve_pyomo as solve_pyomo
from .analysis.single.programs import transcribe as transcribe
from .analysis.single.run import simulate as simulate
from .analysis.single.run import solve as solve
from .analysis.symbolic.present import derive as derive
from .analysis.uncertainty.run import uncertainty as uncertainty
from .errors import InputError as InputError
from .errors import NotApplicableError as NotApplicableError
from .errors import OcpError as OcpError
from .model.loading import load as load
from .model.loading import loads as loads
from .model.model import Model as Model
from .results.solution import Simulation as Simulation
from .results.solution import Solution as Solution
from .results.solution import SolveError as SolveError
from .schedules.files import read_schedule as read_schedule

__version__: str
