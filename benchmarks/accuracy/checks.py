"""How often the checks fail a right filter or sampler, and whether they miss a wrong one."""

import ast
import copy
import inspect
import warnings
from collections import Counter
from functools import partial

import numpy as np
from numpy.linalg import inv

import samplers
import validation
from benchmarks.harness import Row
from tests.validation.filter_checks.other_filters import OTHERS
from tests.validation.filter_checks.right_filters import FORMS, kalman, log_density, rts

MAIN_FORMS = ("covariance", "Joseph", "information", "square root")


def _false_alarms(job, runs, seeds):
    failed = Counter()
    for seed in seeds:
        for name, (run, options) in runs.items():
            if not (report := validation.check_filter(run, rng=seed, **options)):
                failed[f"{name}, seed {seed}: {report.message}"] += 1
    detail = f"{len(runs)} filters, {len(seeds)} seeds. {'; '.join(failed)}"
    return Row(job, "false alarms", failed.total(), at_most=0, detail=detail)


def bench_main_forms():
    runs = {name: (kalman(*FORMS[name]), {}) for name in MAIN_FORMS}
    yield _false_alarms(", ".join(MAIN_FORMS), runs, range(50))


def bench_other_forms():
    runs = {name: (kalman(*steps), {}) for name, steps in FORMS.items()} | OTHERS
    for name in MAIN_FORMS:
        runs[f"{name}, float32"] = kalman(*FORMS[name], dtype=np.float32), {}
        rich = dict.fromkeys(("smoother", "likelihood", "missing", "offsets"), True)
        runs[f"{name}, every option"] = kalman(*FORMS[name], rts, log_density), rich
    yield _false_alarms("other right filters and smoothers", runs, range(50, 53))


def textbook(p, smoother, dtype):
    """The filter and smoother that are mutated."""
    A, Q, C, R, y = (array.astype(dtype) for array in (p.A, p.Q, p.C, p.R, p.y))
    x, P, states = p.initial_mean.astype(dtype), p.initial_cov.astype(dtype), []
    for t in range(len(y)):
        if t:
            x = A[t - 1] @ x
            P = A[t - 1] @ P @ A[t - 1].T + Q[t - 1]
        K = P @ C[t].T @ inv(C[t] @ P @ C[t].T + R[t])
        kept = np.eye(len(x), dtype=dtype) - K @ C[t]
        x = x + K @ (y[t] - C[t] @ x)
        P = kept @ P @ kept.T + K @ R[t] @ K.T
        states.append((x, P))
    for t in range(len(y) - 2, -1, -1) if smoother else ():
        now, now_cov = states[t]
        ahead_cov = A[t] @ now_cov @ A[t].T + Q[t]
        G = now_cov @ A[t].T @ inv(ahead_cov)
        x = now + G @ (x - A[t] @ now)
        P = now_cov + G @ (P - ahead_cov) @ G.T
        states[t] = x, P
    return tuple(zip(*states, strict=True))


# Each changes the value of whatever it wraps, on some problem. X stands for the wrapped value.
WRAPPINGS = ("1.001 * X", "abs(X)", "X + 1e-9", "np.clip(X, -1e6, 1e6)", "np.round(X, 10)")
OPERANDS = (ast.BinOp, ast.Subscript)


def mutants():
    """The source of `textbook` with one change each, and whether that lies in the smoother."""
    tree = ast.parse(inspect.getsource(textbook))
    _, _, _, forward, backward, _ = tree.body[0].body
    for loop in (forward, backward):
        inside = [n for statement in loop.body for n in ast.walk(statement)]
        indices = {id(n.slice) for n in inside if isinstance(n, ast.Subscript)}
        for node in inside:
            text = ast.unparse(node)
            if not isinstance(node, OPERANDS) or id(node) in indices or text.startswith("states"):
                continue
            changes = [wrapping.replace("X", f"({text})") for wrapping in WRAPPINGS]
            if isinstance(node, ast.Subscript):
                changes += [f"{text[:-1]} - 1]", f"{ast.unparse(node.value)}[0]"]
            elif not isinstance(node.op, ast.MatMult):
                left, right = ast.unparse(node.left), ast.unparse(node.right)
                changes += [
                    left,
                    f"{left} {'-' if isinstance(node.op, ast.Add) else '+'} ({right})",
                ]
            for change in changes:
                swap = {id(node): ast.parse(change, mode="eval").body}
                label = f"line {node.lineno}: {text} -> {change}"
                yield label, ast.unparse(copy.deepcopy(tree, swap)), loop is backward


def bench_mutants():
    warnings.simplefilter("ignore")
    for dtype in (np.float64, np.float32):
        tried, missed = 0, []
        for label, source, smoother in mutants():
            if dtype is np.float64 or "-> 1.001" in label:
                names = {"np": np, "inv": inv}
                exec(source, names)
                run, tried = partial(names["textbook"], smoother=smoother, dtype=dtype), tried + 1
                missed += [label] * validation.check_filter(run, smoother=smoother).passed
        job = f"{tried} machine-made mutants in {dtype.__name__}"
        yield Row(job, "missed", len(missed), at_most=0, detail="; ".join(missed))


def bench_sampler_false_alarms():
    """At a rate of 0.1, so that a few runs can show an excess."""
    for sampler, kind in (
        (samplers.direct, "gaussian"),
        (samplers.gibbs, "gaussian"),
        (samplers.gibbs, "discrete"),
        (samplers.metropolis, "discrete"),
    ):
        check = partial(validation.check_sampler, sampler, kind, draws=1000, false_alarm=0.1)
        share = np.mean([not check(rng=seed) for seed in range(50)])
        yield Row(f"{sampler.__name__}, {kind}, 50 seeds", "share failed", share, at_most=0.1)
