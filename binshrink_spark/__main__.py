import sys

from binshrink_spark.cli import main

sys.exit(main())
