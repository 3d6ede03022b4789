"""The command line. Modules here import the numerics late, so that `--help` is quick."""
