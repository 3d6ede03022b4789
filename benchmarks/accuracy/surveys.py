"""`interpolate` on surveys as they are really made, with defaults but for the names of columns."""

import lzma
import warnings

import numpy as np
from scipy import ndimage, stats
from scipy.interpolate import griddata

import gibbsfield
from benchmarks.harness import Row, data_folder, in_fresh_process, require_agreement, timed

DEGREES = "EPSG:4326"


def halves(name):
    files = (data_folder() / "surveys" / f"{name}_{half}.csv" for half in ("train", "test"))
    return [np.genfromtxt(file, delimiter=",", names=True) for file in files]


def at_places(train, test, value, **options):
    warnings.simplefilter("ignore")  # outliers are named
    x, y = train.dtype.names[:2]
    crs = DEGREES if x == "lon" else None
    data = train[x], train[y], train[value]
    found = gibbsfield.interpolate(data, at=(test[x], test[y]), crs=crs, **options)
    return found.mean - test[value], found.std


def in_voids(name):
    folder = data_folder() / "surveys"
    holes, true = (
        gibbsfield.formats.read_raster(folder / f"{name}_{part}.tif") for part in ("holes", "true")
    )
    found, scored = gibbsfield.interpolate(holes), np.isnan(holes.values) & ~np.isnan(true.values)
    return (found.mean - true.values)[scored], found.std[scored], true, scored


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


def coverage(errors, stds):
    return np.mean(abs(errors) < 1.96 * stds)


def crps(errors, stds):
    z = errors / stds
    return np.mean(stds * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5))


def bench_flight_lines():
    with lzma.open(data_folder() / "surveys" / "rio-magnetic.csv.xz", "rt") as file:
        rows = np.genfromtxt(file, delimiter=",", names=True, dtype=None, encoding=None)
    rows.dtype.names = "lon", "lat", "anomaly", "height", "kind", "line"
    is_line = rows["kind"] == "LINE"
    for turn in range(5):
        withheld = is_line & np.isin(rows["line"], np.unique(rows["line"][is_line])[turn::5])
        train, test = rows[~withheld], rows[withheld]
        errors, stds = at_places(train, test, "anomaly")
        plane = [np.c_[part["lon"] * np.cos(np.radians(22)), part["lat"]] for part in (train, test)]
        theirs = griddata(plane[0], train["anomaly"], plane[1]) - test["anomaly"]
        both = ~np.isnan(theirs)
        yield Row(
            f"Rio, every fifth line from line {turn + 1}",
            "RMSE over linear interpolation's",
            rmse(errors[both]) / rmse(theirs[both]),
            at_most=1.05,
            detail=f"{rmse(errors):.3g} nT, coverage {coverage(errors, stds):.3f}",
        )


def bench_colorado():
    train, test = halves("co_tmax")
    yield Row("Colorado", "RMSE", rmse(at_places(train, test, "tmax")[0]))
    errors, _ = at_places(train, test, "tmax", covariates={"elev": (train["elev"], test["elev"])})
    yield Row("Colorado with elevation", "RMSE", rmse(errors), at_most=0.8)
    scores = []
    for row in range(0, len(train), 15):
        slipped = train.copy()
        slipped["tmax"][row] *= 10
        scores.append(rmse(at_places(slipped, test, "tmax")[0]))
    yield Row("Colorado with one value times ten", "worst RMSE of ten", max(scores), at_most=2)


def by_thirds(job, errors, stds, relief, stationary):
    thirds = np.array_split(np.argsort(relief), 3)
    for name, some in (("smoothest", thirds[0]), ("roughest", thirds[2])):
        yield Row(job, f"coverage, {name} third", coverage(errors[some], stds[some]), 0.9, 0.985)
    detail = f"RMSE {rmse(errors):.4g}"
    yield Row(job, "CRPS", crps(errors, stds), at_most=0.94 * stationary, detail=detail)


def bench_rockies():
    errors, stds, true, scored = in_voids("rockies")
    mean, square = (ndimage.uniform_filter(true.values.astype(float) ** k, 9) for k in (1, 2))
    relief = square - mean**2
    yield from by_thirds("Rockies, voids", errors, stds, relief[scored], 87.7)
    train, test = halves("rockies_pts")
    cells = true.grid.to_sites(test["lon"], test["lat"]).round().astype(int)
    errors, stds = at_places(train, test, "elev")
    yield from by_thirds("Rockies, points", errors, stds, relief[*cells.T], 76.5)


def bench_argo():
    train, test = halves("argo")
    yield Row("Argo", "RMSE", rmse(at_places(train, test, "temp100")[0]), at_most=1.2)
    errors, _ = at_places(train, test, "temp100", time=(train["day"], test["day"]))
    yield Row("Argo with time", "RMSE", rmse(errors), at_most=1.0)


def argo_by_us():
    train, test = halves("argo")
    at_places(train[::20], test[::20], "temp100")
    return timed(lambda: rmse(at_places(train, test, "temp100")[0]), 1)


def argo_by_gpboost():
    import gpboost

    def chords(part):
        lon, lat = np.radians([part["lon"], part["lat"]])
        return np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]

    def run():
        model = gpboost.GPModel(
            gp_coords=chords(train), cov_function="exponential", gp_approx="vecchia",
            num_neighbors=20,
        )  # fmt: skip
        model.fit(np.array(train["temp100"]), X=np.ones((len(train), 1)))
        found = model.predict(
            gp_coords_pred=chords(test), X_pred=np.ones((len(test), 1)), predict_var=True
        )
        return rmse(found["mu"] - test["temp100"])

    train, test = halves("argo")
    return timed(run, 1)


def bench_argo_cost():
    (ours, error), peak = in_fresh_process(argo_by_us)
    (theirs, their_error), their_peak = in_fresh_process(argo_by_gpboost)
    require_agreement(error, their_error, 0.1, "the RMSE")
    detail = f"{ours:.1f} s and {theirs:.1f} s; RMSE {error:.3f} and {their_error:.3f}"
    yield Row("Argo", "time over GPBoost's", ours / theirs, at_most=1 / 3, detail=detail)
    yield Row("Argo", "peak GB", peak / 1e9, at_most=0.6, detail=f"GPBoost {their_peak / 1e9:.2f}")


def bench_contours():
    errors, stds = at_places(*halves("glacier"), "z")
    yield Row("glacier", "RMSE", rmse(errors), at_most=5.16)
    yield Row("glacier", "coverage", coverage(errors, stds), 0.9, 0.985)


def bench_boreholes():
    train, test = halves("babbitt")
    errors, _ = at_places(train, test, "cu", z=(train["z"], test["z"]))
    yield Row("Babbitt with depth", "RMSE", rmse(errors), at_most=0.242)


def bench_heaton():
    errors, stds, *_ = in_voids("heaton")
    detail = f"MAE {abs(errors).mean():.3g}, coverage {coverage(errors, stds):.3f}"
    yield Row("Heaton", "RMSE", rmse(errors), at_most=1.4, detail=detail)
    yield Row("Heaton", "CRPS", crps(errors, stds), at_most=0.74)
