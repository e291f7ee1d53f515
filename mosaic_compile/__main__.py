import sys

from mosaic_compile.cli.main import main

sys.exit(main())
