"""Measure the error and coverage of recover on known truths, beside other methods."""

import argparse
import os
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # to run as a file, from any folder

from scripts.arguments import brief_errors


def main() -> None:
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
    add("--no-baselines", action="store_true", help="only what the targets need")
    add("--every", type=int, default=1, metavar="K", help="take every K-th problem of a case")
    add("--only", choices=("told", "untold"), help="score the corpus in this way alone")
    add("--run-peers", action="store_true", help="compute the errors of the corpus's peers afresh")
    arguments = parser.parse_args()
    with brief_errors():
        from scripts.benchmarks import accuracy, corpus

        data, folder = (
            Path(p) if (p := os.environ.get(name)) else None for name in ("GPMM_DATA", "GPMM_CORPUS")
        )
        problems = corpus.load(folder) if folder else {}
        words = arguments.cases or [*accuracy.CASES, "corpus"]
        cases, others = ([w for w in words if (w in accuracy.CASES) == known] for known in (True, False))
        if unknown := [word for word in others if word != "corpus" and not corpus.choose(problems, [word])]:
            more = "the corpus's groups, jobs and problems" if folder else "set GPMM_CORPUS for the corpus"
            parser.error(
                f"there is no case {unknown[0]!r}. Choose from {', '.join(accuracy.CASES)}, or {more}."
            )
        if arguments.every < 1:
            parser.error("--every must be at least 1.")
        for text in (
            accuracy.report(cases, data, not arguments.no_baselines, arguments.every) if cases else ()
        ):
            print(text, flush=True)
        if others and not folder:
            print("The corpus: skipped, as it needs the folder that GPMM_CORPUS names")
        elif others:
            chosen = dict(list(corpus.choose(problems, others).items())[:: arguments.every])
            if arguments.run_peers:
                chosen = {name: corpus.with_peers_run(problem) for name, problem in chosen.items()}
            for text in corpus.report(chosen, [arguments.only] if arguments.only else ["told", "untold"]):
                print(text, flush=True)


if __name__ == "__main__":
    main()
