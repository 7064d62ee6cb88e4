"""Measure the error and coverage of recover on known truths, beside other methods."""

import argparse
import os
import sys
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # to run as a file, from any folder

from scripts.arguments import brief_errors


def main() -> None:
    parser = _parser()
    arguments = parser.parse_args()
    if arguments.every < 1:
        parser.error("--every must be at least 1.")
    if arguments.scores and (arguments.cases or arguments.save_scores or arguments.run_peers):
        parser.error("--scores shows a finished run. It goes only with --only and --plot.")
    with brief_errors():
        from gpmm_torch.analysis.figures import check_figure_path, save_figure
        from gpmm_torch.files import check_writable
        from scripts.benchmarks.corpus_plot import draw_scores

        if arguments.plot:
            check_figure_path(arguments.plot)
        if arguments.save_scores:
            check_writable(arguments.save_scores)
        scores = _show_saved(parser, arguments) if arguments.scores else _run(parser, arguments)
        if arguments.plot:
            save_figure(draw_scores(scores), arguments.plot, dpi=110)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="Real data is read from $GPMM_DATA, and the corpus from $GPMM_CORPUS."
    )
    add = parser.add_argument
    add(
        "cases",
        nargs="*",
        metavar="CASE",
        help="a case; or corpus, held-out, development, or a group, job or problem in it (default: all)",
    )
    add("--no-baselines", action="store_true", help="leave out the other methods")
    add("--every", type=int, default=1, metavar="K", help="take every K-th problem of a case")
    add("--only", choices=("told", "untold"), help="score the corpus in this way alone")
    add("--run-peers", action="store_true", help="compute the errors of the corpus's peers afresh")
    add("--plot", type=Path, metavar="FILE", help="draw each corpus problem's error against its best peer's")
    add("--save-scores", type=Path, metavar="FILE", help="keep the corpus's scores, as CSV")
    add("--scores", type=Path, metavar="FILE", help="print and draw those saved scores, and fit nothing")
    return parser


def _show_saved(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> Any:
    from scripts.benchmarks import corpus

    scores = corpus.read_scores(arguments.scores)
    scores = scores[scores["mode"] == arguments.only] if arguments.only else scores
    if scores.empty:
        parser.error(f"{arguments.scores} has no {arguments.only or 'saved'} scores.")
    print(*corpus.report(scores), sep="\n")
    return scores


def _run(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> Any:
    """Prints each table as it is finished. Returns the corpus's scores, if it was run."""
    import pandas as pd

    from scripts.benchmarks import accuracy, corpus

    data, folder = (Path(p) if (p := os.environ.get(name)) else None for name in ("GPMM_DATA", "GPMM_CORPUS"))
    problems = corpus.load(folder) if folder else {}
    words = arguments.cases or [*accuracy.CASES, "corpus"]
    cases, others = ([w for w in words if (w in accuracy.CASES) == known] for known in (True, False))
    if unknown := [word for word in others if word != "corpus" and not corpus.choose(problems, [word])]:
        more = "the corpus's groups, jobs and problems" if folder else "set GPMM_CORPUS for the corpus"
        parser.error(f"there is no case {unknown[0]!r}. Choose from {', '.join(accuracy.CASES)}, or {more}.")
    if (arguments.plot or arguments.save_scores) and not (others and folder):
        parser.error("--plot and --save-scores are of the corpus. Name some of it, and set GPMM_CORPUS.")
    for text in accuracy.report(cases, data, not arguments.no_baselines, arguments.every) if cases else ():
        print(text, flush=True)
    if others and not folder:
        print("The corpus: skipped, as it needs the folder that GPMM_CORPUS names")
    if not (others and folder):
        return None
    chosen = dict(list(corpus.choose(problems, others).items())[:: arguments.every])
    if arguments.run_peers:
        chosen = {name: corpus.with_peers_run(problem) for name, problem in chosen.items()}
    runs = []
    for mode in [arguments.only] if arguments.only else ["told", "untold"]:
        runs.append(corpus.scored(chosen, mode))
        print(*corpus.report(runs[-1]), flush=True)
        if arguments.save_scores:  # after each mode, as a run is long
            corpus.save_scores(pd.concat(runs), arguments.save_scores)
    return pd.concat(runs, ignore_index=True)


if __name__ == "__main__":
    main()
