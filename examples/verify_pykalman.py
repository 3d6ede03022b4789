"""Check pykalman's KalmanFilter, which passes, and then an adapter with a slip in it: the
transitions are handed over a step late. The report names the slip, and the picture shows both
answers on the smallest problem that tells them apart."""

import numpy as np
from matplotlib import pyplot
from pykalman import KalmanFilter

import validation


def run(problem, delay=0):
    return KalmanFilter(
        transition_matrices=np.roll(problem.A, delay, axis=0),
        transition_covariance=problem.Q,
        observation_matrices=problem.C,
        observation_covariance=problem.R,
        initial_state_mean=problem.initial_mean,
        initial_state_covariance=problem.initial_cov,
    ).filter(problem.y)


if __name__ == "__main__":
    validation.assert_filter(run)
    report = validation.check_filter(lambda problem: run(problem, delay=1))
    print(report)
    ax = pyplot.subplots(figsize=(5, 3.2), layout="constrained")[1]
    for delay, label in enumerate(["right", "A a step late"]):
        ax.plot(run(report.counterexample, delay)[1][:, 0, 0], marker="o", label=label)
    ax.set(xlabel="frame", ylabel="filtered variance", title="The shrunk counterexample")
    ax.set_xticks(range(report.counterexample.frames))
    ax.legend()
    ax.figure.savefig("verify_pykalman.png")
