"""Score the corpus without each rule of recover in turn, to show what the rule earns."""

import argparse
import os
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # to run as a file, from any folder

from scripts.arguments import brief_errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="The corpus is read from $GPMM_CORPUS.")
    add = parser.add_argument
    add("rules", nargs="*", metavar="RULE", help="the rules to leave out in turn (default: all)")
    add("--on", nargs="+", default=["development"], metavar="WORD", help="groups, jobs or problems")
    add("--untold", action="store_true", help="give recover only the windows, y and weights")
    arguments = parser.parse_args()
    if not (folder := os.environ.get("GPMM_CORPUS")):
        parser.error("set GPMM_CORPUS to the folder of the corpus.")
    with brief_errors():
        from scripts.benchmarks import ablation, corpus

        if unknown := [rule for rule in arguments.rules if rule not in ablation.RULES]:
            parser.error(f"there is no rule {unknown[0]!r}. Choose from {', '.join(ablation.RULES)}.")
        if not (problems := corpus.choose(corpus.load(Path(folder)), arguments.on)):
            parser.error("--on matches no group, job or problem of the corpus.")
        for row in ablation.earnings(problems, not arguments.untold, arguments.rules or ablation.RULES):
            name = row.pop("rule")
            print(f"{name:<16}", ", ".join(f"{key} {value:.3g}" for key, value in row.items()), flush=True)


if __name__ == "__main__":
    main()
