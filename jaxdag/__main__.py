"""`python -m jaxdag`."""

import sys

from jaxdag._cli import main

sys.exit(main())
