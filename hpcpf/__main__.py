"""``python -m hpcpf``."""

import sys

from hpcpf.cli.main import main

sys.exit(main())
