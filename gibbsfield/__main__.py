"""The program: `gibbsfield`, or `python -m gibbsfield`."""

import sys


def main() -> None:
    """Run the command line. Ctrl-C gives one line during its imports too."""
    try:
        from gibbsfield.cli import app
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)
    app.main()


if __name__ == "__main__":
    main()
