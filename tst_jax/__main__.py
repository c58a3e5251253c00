import sys

from tst_jax.cli.main import main

sys.exit(main())
