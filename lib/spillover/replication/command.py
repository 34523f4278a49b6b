"""``spillover reproduce``: rerun the paper's Monte Carlo study, and show it beside the paper's."""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING

from spillover.atomic import check_writable, write_atomically

if TYPE_CHECKING:
    import pandas as pd

CONFIGURATION_NAMES = {1: "no spillovers", 2: "spatial", 3: "network", 4: "spatial and network"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    add = parser.add_argument
    add("--replications", type=int, default=1000, help="samples in each configuration (1000)")
    add("--n", type=int, default=500, help="units in a sample (500)")
    add("--seed", type=int, default=2025, help="seed of the whole study (2025, as in the book)")
    add(
        "--configurations",
        type=int,
        nargs="+",
        default=list(CONFIGURATION_NAMES),
        metavar="K",
        help="1: no spillovers, 2: spatial, 3: network, 4: both (all four)",
    )
    add("--noise", type=float, default=0.05, help="standard deviation of the error (0.05)")
    add(
        "--printed-scale",
        action="store_true",
        help="scale the source so that the direct effect is the paper's printed 0.1, "
        "not the 0.46 of its equation",
    )
    add("--workers", type=int, help="local processes (every core)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    add("--checkpoints", metavar="FOLDER", help="keep finished replications here, and resume")
    add("--output", metavar="FILE", type=Path, help="write the full table to this CSV file")


def run(arguments: argparse.Namespace) -> int:
    """Run the study and print its table. Bad settings raise ValueError before any work."""
    from spillover.replication.design import Design
    from spillover.replication.monte_carlo import Study, summarise
    from spillover.replication.runner import run_replications

    design = Design(n=arguments.n, noise=arguments.noise)
    study = Study(design, arguments.seed, arguments.configurations, arguments.printed_scale)
    if arguments.output:
        _check_output(arguments.output)
    draws = run_replications(
        study,
        arguments.replications,
        workers=arguments.workers,
        scheduler=arguments.scheduler,
        checkpoints=arguments.checkpoints,
    )
    table = summarise(draws)
    if arguments.output:
        write_atomically(arguments.output, table.to_csv(index=False, lineterminator="\n"))
    scale = (
        "The source is scaled to the paper's printed direct effect of 0.1."
        if study.printed_scale
        else "The source is as the paper states it; --printed-scale gives its tables' effect, 0.1."
    )
    print(
        f"{arguments.replications:,} replications of {design.n:,} units, "
        f"noise {design.noise:g}, seed {study.seed}.\n{scale}\n"
        "Bias and RMSE are in per cent of the truth; Monte Carlo errors are in brackets.\n"
        "The paper's figures are for 500 units and noise 0.05, in per cent of its own truths."
    )
    print(_comparison(table))
    for (estimator, reason), count in draws.groupby(["estimator", "failure"]).size().items():
        print(f"{estimator} failed in {count} of the samples: {reason}")
    return 0


def _check_output(path: Path) -> None:
    check_writable(path)
    named = os.environ.get("SPILLOVER_TABLES")
    if (path.parent / "FORMAT").is_file() or (
        named and path.parent.resolve() == Path(named).resolve()
    ):
        raise ValueError(
            f"{path.parent} holds the book's saved tables, which only `make reproduce` rewrites; "
            "choose another folder"
        )


def _comparison(table: "pd.DataFrame") -> str:
    from spillover.replication.monte_carlo import LABELS
    from spillover.replication.printed import beside_printed

    lines = []
    both = beside_printed(table).reset_index()
    for (number, estimand), part in both.groupby(["configuration", "estimand"], sort=False):
        truth, printed = part[["truth", "truth_paper"]].iloc[0]
        lines += [
            f"\nConfiguration {number} ({CONFIGURATION_NAMES[number]}), {estimand} effect: "
            f"truth {truth:.3f}, printed {printed:.3f}",
            f"{'':10}{'bias':>8}{'':7}{'paper':>6}{'RMSE':>8}{'paper':>6}"
            f"{'coverage':>10}{'':8}{'paper':>6}{'failed':>8}",
        ]
        lines += [
            f"{LABELS[row.estimator]:10}{row.bias:8.1f}{f' ({row.bias_mcse:.1f})':7}"
            f"{row.bias_paper:6.0f}{row.rmse:8.1f}{row.rmse_paper:6.0f}"
            f"{row.coverage:10.3f} ({row.coverage_mcse:.3f}){row.coverage_paper:6.2f}"
            f"{row.failures:8d}"
            for row in part.itertuples()
        ]
        # Only the GMM is far from normal, so only its means need these beside them.
        lines += [
            f"GMM: median bias {row.median_bias:z.1f}, median absolute error "
            f"{row.median_error:.1f}, {row.unbounded_share:.1%} of intervals unbounded"
            for row in part[part["estimator"] == "gmm"].itertuples()
        ]
    return "\n".join(lines)
