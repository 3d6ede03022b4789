"""Check the Kalman filter of statsmodels, and draw the digits that it loses as problems grow
ill-conditioned. It keeps time on the last axis, and wants a transition after the last frame."""

import numpy as np
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import validation


def state_space(problem, **options):
    def by_time(stack):
        padding = np.zeros((problem.frames - len(stack), *stack.shape[1:]))
        return np.moveaxis(np.concatenate([stack, padding]), 0, -1)

    model = KalmanSmoother(problem.measurements, problem.states, **options)
    model.bind(problem.y)
    model.initialize_known(problem.initial_mean, problem.initial_cov)
    model["selection"] = np.eye(problem.states)
    model["transition"], model["state_cov"] = by_time(problem.A), by_time(problem.Q)
    model["design"], model["obs_cov"] = by_time(problem.C), by_time(problem.R)
    model["state_intercept"] = by_time(problem.state_offset)
    model["obs_intercept"] = by_time(problem.observation_offset)
    return model


def run(problem):
    result = state_space(problem).filter()
    return result.filtered_state.T, np.moveaxis(result.filtered_state_cov, -1, 0), result.llf


if __name__ == "__main__":
    print(validation.check_filter(run))
    validation.stress_filter(run).plot().figure.savefig("verify_statsmodels.png")
