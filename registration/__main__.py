import sys

from registration.cli.main import main

sys.exit(main())
