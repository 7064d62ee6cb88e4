"""Run one experiment: fit the paper's model and a standard GP, print their scores, and save the figure."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # to run as a file, from any folder

from scripts.arguments import brief_errors, experiment_parser


def main() -> None:
    parser = experiment_parser(__doc__)
    parser.add_argument("config", type=Path, help="a TOML file, such as configs/smooth.toml")
    arguments = parser.parse_args()
    with brief_errors():
        from scripts.experiments.display import seed_table
        from scripts.experiments.runner import run_experiment

        print(seed_table(run_experiment(arguments.config, arguments.out, arguments.device, arguments.data)))
    print(f"The table and the figure are in {arguments.out / arguments.config.stem}.md and .png")


if __name__ == "__main__":
    main()
