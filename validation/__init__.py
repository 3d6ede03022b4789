"""Exact answers, error measures, and checks of any filter or sampler."""

from validation import edge_scenes, measures, problems, studies
from validation.comparing.comparison import Comparison, compare
from validation.comparing.tuning import Choice, choose_method
from validation.filter_checks.consistency import check_consistency
from validation.filter_checks.dense_problem import Problem
from validation.filter_checks.filter_check import assert_filter, check_filter
from validation.filter_checks.logs.log_check import check_log
from validation.filter_checks.logs.log_report import LogReport
from validation.filter_checks.nonlinear.jacobians import check_jacobian
from validation.filter_checks.nonlinear.problem import NonlinearProblem
from validation.filter_checks.processes.program import Program
from validation.filter_checks.report import FilterReport
from validation.filter_checks.stress import StressReport, stress_filter
from validation.measures.distances import errors_between
from validation.oracles.discrete import ExactDiscrete
from validation.oracles.dispatch import exact
from validation.oracles.gaussian import ExactGaussian
from validation.oracles.mixed import ExactMixed
from validation.oracles.state_space import ExactFrames, ExactTrack
from validation.sampler_checks.sampler_check import assert_sampler, check_sampler
from validation.table import Table
from validation.verdict import Verdict

__all__ = [
    "Choice",
    "Comparison",
    "ExactDiscrete",
    "ExactFrames",
    "ExactGaussian",
    "ExactMixed",
    "ExactTrack",
    "FilterReport",
    "LogReport",
    "NonlinearProblem",
    "Problem",
    "Program",
    "StressReport",
    "Table",
    "Verdict",
    "assert_filter",
    "assert_sampler",
    "check_consistency",
    "check_filter",
    "check_jacobian",
    "check_log",
    "check_sampler",
    "choose_method",
    "compare",
    "edge_scenes",
    "errors_between",
    "exact",
    "measures",
    "problems",
    "stress_filter",
    "studies",
]
