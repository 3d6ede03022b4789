"""Check FilterPy's KalmanFilter against the exact answer, and draw the digits that it loses as
problems grow ill-conditioned. `run` is the whole adapter, so
`gibbsfield verify examples/verify_filterpy.py:run` works too."""

from filterpy.kalman import KalmanFilter

import validation


def run(problem):
    kf = KalmanFilter(problem.states, problem.measurements)
    kf.x, kf.P = problem.initial_mean, problem.initial_cov
    means, covariances = [], []
    for t in range(problem.frames):
        if t:  # the initial belief is about frame 0, so nothing is predicted before it
            kf.predict(F=problem.A[t - 1], Q=problem.Q[t - 1])
        kf.update(problem.y[t], R=problem.R[t], H=problem.C[t])
        means.append(kf.x)
        covariances.append(kf.P)
    return means, covariances


if __name__ == "__main__":
    validation.assert_filter(run)
    stress = validation.stress_filter(run)
    print(stress)
    stress.plot().figure.savefig("verify_filterpy.png")
