"""`python -m olecache`"""

import sys

from olecache.cli import main

sys.exit(main())
