"""Robust and distributionally robust optimization in JAX."""

from jaxdro import nn, plot, problems
from jaxdro._core.status import ConvergenceWarning, Status
from jaxdro._layers.barrier import barrier_solve
from jaxdro._layers.cones import Nonnegative, SecondOrder, Semidefinite
from jaxdro._layers.halfspace import project_simplex_halfspace
from jaxdro._layers.quadratic_program import QPSolution, solve_conic, solve_qp
from jaxdro._layers.recourse import BarrierSolution, recourse
from jaxdro._layers.reweighting.divergences import KL, Burg, Hellinger, NeymanChi2, PearsonChi2
from jaxdro._layers.reweighting.euclidean import L2
from jaxdro._layers.reweighting.functions import robust_mean, worst_case
from jaxdro._layers.reweighting.interface import Ambiguity
from jaxdro._layers.reweighting.layer import WorstCase
from jaxdro._layers.reweighting.mmd import MMD
from jaxdro._layers.reweighting.penalties import KLPenalty, PearsonPenalty
from jaxdro._layers.reweighting.phi import PhiDivergence
from jaxdro._layers.reweighting.polyhedral import L1, CVaR, LInf
from jaxdro._layers.reweighting.spectral_risk import Spectral
from jaxdro._layers.reweighting.wasserstein import Wasserstein
from jaxdro._layers.simplex import project_simplex
from jaxdro._layers.spectral.covariance import WorstCaseCovariance
from jaxdro._layers.spectral.functions import trust_region, worst_case_covariance
from jaxdro._layers.spectral.smoothing import Smoothing
from jaxdro._layers.spectral.trust_region import TrustRegion
from jaxdro._layers.support import Support
from jaxdro._models.bounds import concave_bound, linear_bound
from jaxdro._models.curvature import CurvatureEstimate, estimate_curvature
from jaxdro._models.monte_carlo import MonteCarlo, monte_carlo
from jaxdro._models.multistage import MultiStage, Stage
from jaxdro._models.region import Intersection, Region, support
from jaxdro._models.robustify import robustify
from jaxdro._models.second_stage import scenario_costs
from jaxdro._models.sets.box import Box
from jaxdro._models.sets.budget import Budget
from jaxdro._models.sets.convex_set import ConvexSet
from jaxdro._models.sets.ellipsoid import Ellipsoid
from jaxdro._models.sets.moments import Moments
from jaxdro._models.sets.polyhedron import Polyhedron
from jaxdro._models.sets.scenarios import Finite, Samples
from jaxdro._models.sets.second_moments import SecondMoments
from jaxdro._models.sets.sinkhorn_ball import SinkhornBall
from jaxdro._models.sets.wasserstein_ball import WassersteinBall
from jaxdro._models.two_stage import TwoStage
from jaxdro._models.uncertainty import Adversary, Uncertainty
from jaxdro._smps.reader import read_smps
from jaxdro._solvers.bilevel import SequentialBilevel
from jaxdro._solvers.counterpart.solver import Counterpart
from jaxdro._solvers.derivative_free.solver import DerivativeFree
from jaxdro._solvers.homotopy import Homotopy, homotopy
from jaxdro._solvers.minimize import minimize
from jaxdro._solvers.outer_approximation.solver import OuterApproximation
from jaxdro._solvers.outer_approximation.stationarity import stationarity
from jaxdro._solvers.solution import Solution
from jaxdro._solvers.solver import Solver
from jaxdro._solvers.tree.multistage import MultiStageSolution, solve_multistage
from jaxdro._solvers.two_stage.sampling import SamplingBounds, sampling_bounds
from jaxdro._solvers.two_stage.solution import TwoStageSolution
from jaxdro._solvers.two_stage.solve import solve_two_stage
from jaxdro._trace.forward_mode import forward_mode

__all__ = [
    "KL",
    "L1",
    "L2",
    "MMD",
    "Adversary",
    "Ambiguity",
    "BarrierSolution",
    "Box",
    "Budget",
    "Burg",
    "CVaR",
    "ConvergenceWarning",
    "ConvexSet",
    "Counterpart",
    "CurvatureEstimate",
    "DerivativeFree",
    "Ellipsoid",
    "Finite",
    "Hellinger",
    "Homotopy",
    "Intersection",
    "KLPenalty",
    "LInf",
    "Moments",
    "MonteCarlo",
    "MultiStage",
    "MultiStageSolution",
    "NeymanChi2",
    "Nonnegative",
    "OuterApproximation",
    "PearsonChi2",
    "PearsonPenalty",
    "PhiDivergence",
    "Polyhedron",
    "QPSolution",
    "Region",
    "Samples",
    "SamplingBounds",
    "SecondMoments",
    "SecondOrder",
    "Semidefinite",
    "SequentialBilevel",
    "SinkhornBall",
    "Smoothing",
    "Solution",
    "Solver",
    "Spectral",
    "Stage",
    "Status",
    "Support",
    "TrustRegion",
    "TwoStage",
    "TwoStageSolution",
    "Uncertainty",
    "Wasserstein",
    "WassersteinBall",
    "WorstCase",
    "WorstCaseCovariance",
    "barrier_solve",
    "concave_bound",
    "estimate_curvature",
    "forward_mode",
    "homotopy",
    "linear_bound",
    "minimize",
    "monte_carlo",
    "nn",
    "plot",
    "problems",
    "project_simplex",
    "project_simplex_halfspace",
    "read_smps",
    "recourse",
    "robust_mean",
    "robustify",
    "sampling_bounds",
    "scenario_costs",
    "solve_conic",
    "solve_multistage",
    "solve_qp",
    "solve_two_stage",
    "stationarity",
    "support",
    "trust_region",
    "worst_case",
    "worst_case_covariance",
]
