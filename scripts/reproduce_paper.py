"""Run every experiment in configs/, and print each one's scores and a summary."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # to run as a file, from any folder

from scripts.arguments import brief_errors, experiment_parser

CONFIGS = Path(__file__).resolve().parents[1] / "configs"


def main() -> None:
    arguments = experiment_parser(__doc__).parse_args()
    with brief_errors():
        from scripts.experiments.runner import run_experiments

        paths = sorted(CONFIGS.glob("*.toml"))
        for table in run_experiments(paths, arguments.out, arguments.device, arguments.data):
            print(table, flush=True)
    print(f"The tables and figures are in {arguments.out}")


if __name__ == "__main__":
    main()
