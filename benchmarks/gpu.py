"""``python -m benchmarks.gpu`` is another name for ``python -m benchmarks gpu``."""

import sys

from benchmarks.studies.speed.gpu import main

if __name__ == "__main__":
    main(sys.argv[1:])
