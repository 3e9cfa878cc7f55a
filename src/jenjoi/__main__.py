import sys

from jenjoi.cli import main

sys.exit(main())
