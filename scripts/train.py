"""Run one experiment: fit the paper's model and a standard GP, print their scores, and save the figure."""

from pathlib import Path

from gpmm_torch.experiments.arguments import brief_errors, experiment_parser


def main() -> None:
    parser = experiment_parser(__doc__)
    parser.add_argument("config", type=Path, help="a TOML file, such as configs/smooth.toml")
    arguments = parser.parse_args()
    with brief_errors():
        from gpmm_torch.experiments.display import seed_table
        from gpmm_torch.experiments.runner import run_experiment

        print(seed_table(run_experiment(arguments.config, arguments.out, arguments.device, arguments.data)))
    print(f"The table and the figure are in {arguments.out / arguments.config.stem}.md and .png")


if __name__ == "__main__":
    main()
