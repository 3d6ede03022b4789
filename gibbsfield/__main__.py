"""`python -m gibbsfield`."""

from gibbsfield.cli.app import main

main()
