"""`tst-jax train`, from a checkout: python launch/main.py --config=configs/pm25.py"""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from tst_jax.cli.main import main

    sys.exit(main(["train", *sys.argv[1:]]))
