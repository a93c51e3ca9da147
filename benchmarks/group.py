"""The group level: a planted difference, the error rate of its tests, and its time."""

import argparse
import io
import resource
import subprocess
import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
from markupsafe import Markup

from benchmarks.tables import table

MODEL = "group + age + sex"
MEASURES = tuple(
    f"{quantity}_{summary}_{unit}"
    for quantity, unit in (("chi", "ppm"), ("r2star", "per_s"), ("para", "ppm"), ("dia", "ppm"))
    for summary in ("mean", "median", "sd")
)
NULL_STUDIES = 2000
PAIRS = 32  # about the size of MASSP20
_WITH_MATPLOTLIB = (
    "import benchmarks.group, qsmprep.cli, qsmprep.group.page as page;"
    "page.plot_strips = benchmarks.group.matplotlib_strips; qsmprep.cli.run_and_exit()"
)


def command(*arguments: object, start: tuple[str, ...] = ("-m", "qsmprep")) -> tuple[float, float]:
    """Wall and CPU seconds."""
    before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    subprocess.run([sys.executable, *start, *map(str, arguments)], check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.perf_counter() - began, sum(after[:2]) - sum(before[:2])


def simulated_tables(root: Path, subjects: int, **options: object) -> tuple[Path, Path]:
    from tests.support.cohort import simulate_tables

    return beside_dataset(simulate_tables(root / "raw", subjects, **options))


def beside_dataset(simulated: Path) -> tuple[Path, Path]:
    """The dataset, and its output folder moved out of it and marked as the command's own."""
    out = simulated.rename(simulated.parents[1] / "out")
    (out / "dataset_description.json").write_text('{"GeneratedBy": [{"Name": "qsmprep"}]}')
    return simulated.parent, out


def planted(folder: Path) -> Iterator[str]:
    """Scans in, effects out: 10 ppb more in the patients' nuclei, and none in white matter."""
    from tests.support.cohort import PLANTED_PPM, group_table, simulate_scans

    raw, labels = simulate_scans(folder, 20)
    out = folder / "out"
    command(raw, out, "participant", "-d", labels, "--atlas", "deep", "--nprocs", 1, "--no-reports")
    command(raw, out, "group", "--model", "group + age")
    rows = [
        [row["name"], 1000 * PLANTED_PPM * ("nucleus" in row["name"])]
        + [f"{1000 * float(row[key]):.1f}" for key in ("estimate", "ci_low", "ci_high")]
        + [f"{float(row['p_fdr']):.1g}"]
        for row in group_table(out, "effects")
        if (row["measure"], row["term"]) == ("chi_mean_ppm", "group[patient]")
    ]
    yield table("Region | Planted, ppb | Estimate | 95% interval from | to | p, FDR", rows)


def errors(folder: Path) -> Iterator[str]:
    """How often a test is significant where nothing differs, through the command."""
    from tests.support.cohort import group_table

    rows = []
    for subjects, sessions in ((8, 1), (8, 3), (20, 1), (20, 3), (100, 3)):
        options = {"pairs": 50, "most_sessions": sessions, "measures": MEASURES}
        root, out = simulated_tables(folder / f"{subjects}-{sessions}", subjects, **options)
        command(root, out, "group", "--model", MODEL, "--no-reports")
        fits = [row for row in group_table(out, "effects") if row["hemisphere"] != "both"]
        null = [r for r in fits if r["term"] == "group[patient]" and r["name"][-2:] != "-0"]
        slopes = [r for r in fits if r["term"] == "age" and r["measure"] != "volume_mm3"]
        p, t = (np.array([float(row[key]) for row in null]) for key in ("p", "t"))
        held = [float(row["ci_low"]) < 0.0005 < float(row["ci_high"]) for row in slopes]
        shares = (np.mean(p < 0.05), np.mean(np.abs(t) > 1.96), np.mean(held))
        each = "1" if sessions == 1 else f"1 to {sessions}"
        rows.append([subjects, each, len(null), *(f"{share:.1%}" for share in shares)])
    header = "Subjects | Sessions | Tests | p < 0.05 | By a z-test | Intervals that hold the slope"
    yield table(header, rows)


def null_rates(folder: Path, model: str, **study: object) -> list[str]:
    """The false positives of group, of the model's other terms, and of their interactions."""
    from tests.support.cohort import false_positives, simulate_null

    shares = defaultdict(list)
    with TemporaryDirectory(dir=folder) as own:
        root, out = beside_dataset(simulate_null(Path(own) / "raw", NULL_STUDIES, **study))
        command(root, out, "group", "--model", model, "--no-reports")
        for term, share in false_positives(out).items():
            shares["group" in term, ":" in term].append(f"{100 * share:.1f}")
    return [", ".join(shares[kind]) for kind in ((True, False), (False, False), (True, True))]


def repeats(folder: Path) -> Iterator[str]:
    """How often a test is significant where visits have several scans, through the command."""
    from tests.support.cohort import RUNS

    one, two, three = ((own,) for own in RUNS)
    recs, acqs = ("rec-a rec-b",), ("acq-a acq-b", "acq-a_run-1 acq-a_run-2 acq-b", "acq-a")
    both = ("rec-a_run-1 rec-b_run-1 rec-a_run-2 rec-b_run-2", *recs)
    once, twice, mixed = ((own, own) for own in ((1,), (2,), (1, 2, 3)))
    by_visit = "group * session_id"
    designs = [  # with the subjects, the visits and the scans of controls and of patients
        ("1 run", by_visit, (12, 12), twice, (one, one)),
        ("2 runs", by_visit, (12, 12), twice, (two, two)),
        ("3 runs", by_visit, (12, 12), twice, (three, three)),
        ("2 reconstructions", by_visit, (12, 12), twice, (recs, recs)),
        ("1 to 3 runs", by_visit, (18, 9), mixed, (RUNS, RUNS)),
        ("1 to 3 runs", by_visit, (4, 4), mixed, (RUNS, RUNS)),
        ("1 to 3 runs", by_visit, (18, 6), ((1, 3), (3,)), (RUNS, RUNS)),
        ("3 runs; 1 run", by_visit, (18, 6), twice, (three, one)),
        ("1 run; 3 runs", by_visit, (18, 6), twice, (one, three)),
        ("3 runs; 2 reconstructions", by_visit, (18, 6), twice, (three, recs)),
        ("3 runs; 1 run", "group", (18, 6), once, (three, one)),
        ("1 to 3 runs", "group * snr", (12, 8), mixed, (RUNS, RUNS)),
        ("2 runs", "group * run", (12, 8), mixed, (two, two)),
        ("1 to 3 of 2 acquisitions", "group * acq", (12, 8), mixed, (acqs, acqs)),
        ("1 or 2 runs, reconstructed twice", "group * rec", (12, 8), mixed, (both, both)),
    ]
    header = "Subjects | Visits | Scans a visit | Model | Group | Other term | Interaction"
    for sd_ppb in ((5, 3, 1), (2, 1, 3)):
        rows = []
        for seed, (name, model, subjects, visits, scans) in enumerate(designs):
            study = {"subjects": subjects, "visits": visits, "scans": scans, "sd_ppb": sd_ppb}
            counts = "; ".join(", ".join(map(str, own)) for own in dict.fromkeys(visits))
            rates = null_rates(folder, model, **study, seed=seed)
            rows.append(["{}; {}".format(*subjects), counts, name, f"`{model}`", *rates])
        yield "Subjects scatter by {} ppb, visits by {} and runs by {}:".format(*sd_ppb)
        yield table(header, rows)
    rates = null_rates(folder, by_visit, visits=((3,), (3,)), slope_sd_ppb=3)
    yield f"Where subjects' changes differ by 3 ppb a visit, over three visits: {'; '.join(rates)}"


def mixedlm(folder: Path) -> Iterator[str]:
    """The random-intercept fit beside statsmodels' MixedLM, on the same values."""
    from statsmodels.regression.mixed_linear_model import MixedLM

    from qsmprep.group.design import Coefficient
    from qsmprep.group.regression import Regression
    from qsmprep.group.visits import Nesting

    rng, rows = np.random.default_rng(0), []
    for count in (20, 1000):
        subjects = np.repeat(np.arange(count), 1 + np.arange(count) % 3)
        age = rng.uniform(50, 80, count)[subjects] + rng.uniform(0, 4, len(subjects))
        matrix = np.column_stack([np.ones(len(age)), subjects % 2, age])
        visits = [{"sub": str(subject), "ses": str(n)} for n, subject in enumerate(subjects)]
        regression = Regression(matrix, [Coefficient("", "", None)] * 2, Nesting.of(visits, {}))
        ours, theirs, gaps = [], [], []
        for _ in range(10):
            values = rng.normal(0, 5, count)[subjects] + rng.normal(0, 3, len(age)) + 0.5 * age
            began = time.process_time()
            fit = regression.fit(values)
            between = time.process_time()
            with warnings.catch_warnings(action="ignore"):
                other = MixedLM(values, matrix, subjects).fit()
            ours.append(between - began)
            theirs.append(time.process_time() - between)
            gaps.append(np.max(np.abs(fit.estimate - other.fe_params[1:]) / fit.se))
        rows.append([count, f"{max(gaps):.0e}", f"{median(theirs) / median(ours):.0f}"])
    yield table(
        "Subjects | Largest difference, in standard errors | MixedLM's time over ours", rows
    )


def speed(folder: Path) -> Iterator[str]:
    """The whole command, with its model and its page, but no mean maps."""
    from tests.support.cohort import group_table

    rows = []
    for sessions in (1, 3):
        options = {"pairs": PAIRS, "most_sessions": sessions, "measures": MEASURES}
        root, out = simulated_tables(folder / str(sessions), 1000, **options)
        wall_s, cpu_s = command(root, out, "group", "--model", MODEL)
        sizes = len(group_table(out, "quality")), len(group_table(out, "effects")) // 3
        page_mb = (out / "group.html").stat().st_size / 1e6
        rows.append([1000, *sizes, f"{wall_s:.0f} s", f"{cpu_s:.0f} s", f"{page_mb:.0f} MB"])
    yield table("Subjects | Scans | Fits | Time | CPU time | Page", rows)


def plots(folder: Path) -> Iterator[str]:
    """The whole command with its own strip plots, and with Matplotlib's in their place."""
    rows = []
    for subjects in (20, 200):
        options = {"pairs": PAIRS, "measures": MEASURES[:6]}
        root, out = simulated_tables(folder / str(subjects), subjects, **options)
        arguments = (root, out, "group", "--model", MODEL)
        times = [
            (command(*arguments)[1], command(*arguments, start=("-c", _WITH_MATPLOTLIB))[1])
            for _ in range(3)
        ]
        own_s, library_s = np.median(times, axis=0)
        rows.append([subjects, f"{1 - own_s / library_s:.0%}"])
    yield table("Subjects | CPU time of the whole command saved by its own strip plots", rows)


def matplotlib_strips(strips, links, members, *, one_axis: bool) -> Markup:
    """The same picture in as few artists as will do, and without the dots' names and links."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure = Figure((10, 0.4 * len(strips) + 0.5))
    panels = [strips] if one_axis else [[strip] for strip in strips]
    for axes, own in zip(figure.subplots(len(panels), squeeze=False)[:, 0], panels, strict=True):
        for place, (colour, names) in enumerate(members.items()):
            values = [[v for name, v in strip.values.items() if name in names] for strip in own]
            heights = np.arange(len(own)) + 0.4 * place
            low, middle, high = np.transpose([np.percentile(v, [25, 50, 75]) for v in values])
            ys = np.repeat(heights, list(map(len, values)))
            axes.hlines(heights, low, high, colour, linewidth=8, alpha=0.2)
            axes.plot(
                np.concatenate(values), ys + np.arange(len(ys)) * 0.618 % 1 / 4, ".", c=colour
            )
            axes.vlines(middle, heights - 0.2, heights + 0.2, "black")
        axes.set_yticks(range(len(own)), [strip.label for strip in own])
    with rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg := io.StringIO(), format="svg")
    return Markup(svg.getvalue()[svg.getvalue().index("<svg") :])


def main() -> None:
    parts = {part.__name__: part for part in (planted, errors, repeats, mixedlm, speed, plots)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.group", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().parts:
        with TemporaryDirectory() as folder:
            print(*parts[name](Path(folder)), sep="\n\n", end="\n\n", flush=True)


if __name__ == "__main__":
    main()
