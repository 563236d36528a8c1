"""How soon `feira --help` answers, beside a typer program with one command: python -m benchmarks.start_up"""

import statistics
import sys

from benchmarks.bench import print_table, run, verdict

COMMANDS = {
    "Python, doing nothing": ["-c", "pass"],
    "The help of an empty typer program": ["-c", "import typer; typer.run(lambda: None)", "--help"],
    "`feira --help`": ["-m", "feira", "--help"],
}


def main() -> None:
    trials = [[run(sys.executable, *command).seconds for command in COMMANDS.values()] for _ in range(7)]
    medians = [statistics.median(seconds) for seconds in zip(*trials, strict=True)]
    targets = ["", "", verdict("under 0.3 s", medians[-1] < 0.3)]
    rows = zip(COMMANDS, (f"{seconds:.2f} s" for seconds in medians), targets, strict=True)
    print_table(["Whole process", "Median time", "Target"], rows)


if __name__ == "__main__":
    main()
