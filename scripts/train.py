"""Train the model as a TOML file says: on a table of your own, or in one of the paper's experiments."""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # to run as a file, from any folder

from scripts.arguments import brief_errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="docs/training.md lists the keys.")
    add = parser.add_argument
    add("config", type=Path, help="a TOML file, such as configs/tables/example.toml or configs/smooth.toml")
    add("--device", default="auto", help="cpu, cuda, cuda:1, ... or auto (default: %(default)s)")
    add("--out", type=Path, help="folder (default: results/trained, or results/paper for an experiment)")
    add("--data", type=Path, help="the table or recording, or its folder, in place of the config's")
    arguments = parser.parse_args()
    config, device, data = arguments.config, arguments.device, arguments.data
    with brief_errors():
        from scripts.experiments.display import seed_table
        from scripts.experiments.runner import run_experiment
        from scripts.experiments.table_config import names_a_table
        from scripts.experiments.table_runner import run_table

        if names_a_table(config):
            for text in run_table(config, arguments.out or Path("results/trained"), device, data):
                print(text, flush=True)
        else:
            out = arguments.out or Path("results/paper")
            print(seed_table(run_experiment(config, out, device, data)))
            print(f"The table and the figure are in {out / config.stem}.md and .png")


if __name__ == "__main__":
    main()
