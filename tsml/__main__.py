import sys

from tsml.cli import main

sys.exit(main())
