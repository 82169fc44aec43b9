"""``python -m ietdmfc``."""

import sys

from ietdmfc.cli.app import main

if __name__ == "__main__":
    sys.exit(main())
