"""Lets `python -m botorch_nested` stand for the `botorch-nested` command."""

import sys

from botorch_nested.cli import main

sys.exit(main())
